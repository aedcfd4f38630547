"""The house's meter and the devices' are not read at one instant, so a change may be either's."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smgwkit.ems.control.reading import Reading
from support.control import Site, car, pv, watts


def running(device, base_w=400):
    """Its base load is known, and nothing has been asked yet."""
    site = Site(device)
    for _ in range(2):
        tell(site, base_w + device.reading.known_w)
        answer(site, device.reading.known_w)
    device.asked_in_s.clear()
    return site, site.sharing.house


def tell(site, house_w, after_s=9):
    site.now_s += after_s
    site.meter(house_w).shares()


def answer(site, power_w):
    site.sharing.devices[0].reading = watts(power_w, site.now_s + 1)
    site.shares(1)


def test_a_real_fall_is_measured_once_the_device_has_answered_and_handed_out_after_the_next_reading():
    site, house = running(one := car("a", 6000))
    tell(site, 3000)
    assert (one.asked_in_s, house.base.is_measured, house.most_base_w) == ([0], False, 400)
    answer(site, 6000)
    assert (house.base, house.most_base_w, site.count().power_w) == (watts(-3000, 29), 400, 3000)
    tell(site, 3000)
    assert (one.asked_in_s, house.base, house.most_base_w) == ([0], watts(-3000, 39), -3000)


@pytest.mark.parametrize(("device", "after_w"), [(lambda: car("a", 6000), 0), (lambda: pv(-1000), -7000)])
def test_a_device_that_has_come_down_unseen_is_no_surplus(device, after_w):
    site, house = running(device())
    for _ in range(4):
        tell(site, 400 + after_w)
        assert (house.most_base_w, house.base.is_measured) == (400, False)
    answer(site, after_w)
    assert (house.base_w, house.most_base_w, house.base.is_measured) == (400, 400, False)
    tell(site, 400 + after_w)
    assert (house.base_w, house.most_base_w, house.base.is_measured) == (400, 400, True)


def test_a_device_that_cannot_be_asked_holds_a_fall_back_for_40_s():
    site, house = running(car("a", 2000))
    tell(site, 1000)
    tell(site, 1000, 39)
    assert house.most_base_w == 400
    tell(site, 1000, 1)
    assert house.most_base_w == -1000


def test_a_fall_from_before_the_meter_was_lost_proves_no_later_one():
    site, house = running(car("a", 6000))
    tell(site, 400)
    site.shares(120)
    tell(site, 400)
    assert house.most_base_w == 400


def test_small_steps_do_not_add_up_to_an_unchecked_fall():
    site, house = running(one := car("a", 6000))
    for house_w in (6350, 6300):
        tell(site, house_w)
    assert (house.most_base_w, one.asked_in_s) == (300, [])
    tell(site, 6299)
    assert (house.most_base_w, one.asked_in_s) == (300, [0])


def test_a_fall_counts_at_once_while_no_device_could_explain_it():
    site, house = running(one := car("a", 100))
    tell(site, -3000)
    assert (house.most_base_w, house.base.is_measured, one.asked_in_s) == (-3100, True, [])


def test_a_device_that_is_settling_is_asked_when_the_house_shows_a_fall():
    site, house = running(one := car("a", 6000))
    one.is_steady = False
    tell(site, 6300)
    tell(site, 3000)
    assert (house.most_base_w, one.asked_in_s) == (400, [0])


def test_a_car_that_has_started_unseen_does_not_hide_the_surplus_that_it_runs_on():
    site, house = running(car("a"), -5000)
    site.limit(6000)
    tell(site, 6000)
    answer(site, 11_000)
    assert (house.base, house.most_base_w) == (Reading.estimated(-5000, 29), 6000)
    assert (site.count().is_measured, site.count().least_w) == (False, 6000)


def test_a_fall_that_is_not_proved_is_not_taken_off_the_devices_power():
    site, _ = running(car("a", 6000))
    tell(site.limit(0), 3000)
    assert (site.count().power_w, site.count().is_measured) == (6000, False)


def test_small_steps_count_from_the_last_proved_fall():
    site, house = running(car("a", 6000))
    tell(site, 3000)
    answer(site, 6000)
    for house_w in (3000, 2900):
        tell(site, house_w)
    assert (house.most_base_w, house.base.is_measured) == (-3100, True)


@pytest.mark.parametrize(
    ("house_w", "car_w", "base_w", "is_measured"),
    [
        pytest.param(6500, 9000, 500, True, id="a small rise is not checked"),
        pytest.param(6501, 9000, 400, False, id="no more than the rise is taken back"),
        pytest.param(9400, 7000, 2400, False, id="a part of the rise"),
        pytest.param(9400, 3000, 3400, True, id="the car went the other way"),
        pytest.param(6100, 5900, 100, True, id="the car has hardly moved"),
        pytest.param(6100, 5899, 201, False, id="a part of the fall"),
    ],
)
def test_the_devices_next_reading_shows_how_much_of_a_change_was_its_own(house_w, car_w, base_w, is_measured):
    site, house = running(car("a", 6000))
    tell(site, house_w)
    answer(site, car_w)
    assert (house.base_w, house.base.is_measured) == (base_w, is_measured)


@pytest.mark.parametrize("house_w", [3000, 9400])
def test_a_devices_estimate_never_makes_a_change_measured(house_w):
    site, house = running(one := car("a", 6000))
    one.reading = Reading.estimated(6000, site.now_s)
    tell(site, house_w)
    one.reading = Reading.estimated(6000, site.now_s + 1)
    site.shares(1)
    assert house.base == Reading.estimated(house_w - 6000, 29)


def test_a_generator_that_answers_again_is_not_counted_twice_while_a_fall_is_held_back():
    site = Site(car("a", 6000), roof := pv(0, reading=Reading()))
    house = site.sharing.house
    for house_w in (9000, 7000):
        tell(site, house_w)
    assert (house.base_w, house.most_base_w) == (1000, 3000)
    roof.reading = watts(-2000, site.now_s)
    site.shares()
    assert (house.base_w, house.most_base_w) == (3000, 5000)


@settings(max_examples=60)
@given(st.lists(st.tuples(st.sampled_from([-4000, 400, 3000]), st.sampled_from([0, 2000, 6000]), st.booleans())))
def test_no_more_is_handed_out_than_the_house_has_really_had(steps):
    """The car changes by itself before a reading of the house. Its box answers, at the latest when asked twice."""
    site, house = running(one := car("a", 6000))
    lowest_w = 400
    for base_w, car_w, answers in steps:
        lowest_w = min(lowest_w, base_w)
        tell(site, base_w + car_w)
        assert house.most_base_w >= lowest_w
        if answers or len(one.asked_in_s) > 1:
            one.asked_in_s.clear()
            answer(site, car_w)
            assert house.most_base_w >= lowest_w
    for _ in range(3):
        answer(site, 6000)
        tell(site, 5000)
    assert house.most_base_w == -1000
