"""What a real aEMP gets to see, and that its verdicts are those of the EMS's own record."""

from datetime import timedelta

import pytest
from pytest import approx

from smgwkit.ems.sources.aemp.outbox import Outbox
from smgwkit.ems.sources.aemp.trader import QuotaTrader
from support.house import FULL_W
from support.street import SITE


@pytest.fixture
def statuses(monkeypatch):
    """Each reading that the EMS hands to its outbox."""
    sent = []
    monkeypatch.setattr(
        Outbox, "put", lambda outbox, status, put=Outbox.put: (sent.append(status), put(outbox, status))
    )
    return sent


async def verdicts(house, aemp, command):
    [delivery], record = (await aemp.command(command.id)).deliveries, (await house.ems.recorder.read())[-1]
    return delivery, record


def same(moment):
    return approx(moment.timestamp(), abs=1e-3)


async def test_an_excess_after_coming_down_is_a_violation_in_both_records_by_the_same_reading(house, street):
    await house.add_box()
    await house.add_box()  # An idle box, whose readings are old.
    aemp = await street.open(wallbox={"poll_seconds": 10, "idle_poll_seconds": 900})
    command = await aemp.set_phase("red")
    await house.wait(15)
    delivery, record = await verdicts(house, aemp, command)
    assert (delivery.state, delivery.obeyed_w, record.obeyed, record.came_down_w) == ("obeyed", 0, True, 0)
    assert delivery.obeyed_at.timestamp() == same(record.came_down_at)

    house.box.reboot()
    await house.wait(40)
    delivery, record = await verdicts(house, aemp, command)
    assert (delivery.state, delivery.violated_w, record.obeyed, record.violated_w) == (
        "violated",
        FULL_W,
        False,
        FULL_W,
    )
    assert delivery.violated_at.timestamp() == same(record.violated_at)
    assert record.violated_at < record.due_at + timedelta(seconds=record.grace_seconds)


@pytest.mark.parametrize(("deaf_s", "is_obeyed"), [(30, True), (100, False)])
async def test_a_slow_box_has_the_aemps_grace_in_both_records(house, street, monkeypatch, deaf_s, is_obeyed):
    aemp = await street.open()
    monkeypatch.setattr(house.box, "_obey", lambda *_: True)
    command = await aemp.set_phase("red")
    await house.wait(deaf_s)
    monkeypatch.undo()
    await house.wait(60)
    delivery, record = await verdicts(house, aemp, command)
    assert (delivery.state, record.obeyed) == ("obeyed" if is_obeyed else "violated", is_obeyed)
    assert (record.peak_w, record.came_down_w) == (FULL_W, 0)


async def test_a_silent_box_makes_the_reading_an_estimate_that_still_proves_an_excess(house, street, statuses):
    boxes = [await house.add_box(), await house.add_box()]
    aemp = await street.open()
    boxes[1].silent = True
    command = await aemp.set_phase("red")
    await house.wait(70)
    delivery, record = await verdicts(house, aemp, command)
    assert (statuses[-1].power_w, statuses[-1].estimated_w, statuses[-1].least_w) == (None, FULL_W, 0)
    assert (delivery.obeyed_at, delivery.unmeasured, record.obeyed, record.unmeasured) == (None, True, None, True)

    boxes[0].reboot()
    house.ems.charge_point("a").measure_in(7)
    await house.wait(10)
    delivery, record = await verdicts(house, aemp, command)
    assert (delivery.state, delivery.violated_w, record.violated_w) == ("violated", FULL_W, FULL_W)


async def test_a_reading_bears_the_time_of_its_oldest_part(house, street, statuses):
    await street.open(scope="site", status_seconds=20)
    measured = house.clock.now()
    house.measure_house(12_000)
    await house.wait(110)
    assert [each.at for each in statuses if each.power_w is not None] == [measured]
    assert (statuses[-1].at > measured, statuses[-1].estimated_w) == (True, 12_000)


async def test_a_reading_follows_an_acknowledgement_that_came_late(house, street, statuses):
    aemp = await street.open(limited_status_seconds=900)
    await aemp.set_phase("red")
    await house.wait(30)
    before, asked = len(statuses), house.clock.now()
    for _ in range(3):
        house.ems.links["aemp"].reporter.report_soon()
    await house.wait(30)
    assert [(each.power_w, each.at > asked) for each in statuses[before:]] == [(0, True)]


async def test_a_car_that_starts_and_stops_in_green_shows_in_power_and_flexibility_alike(house, street):
    aemp = await street.open(share=["power", "flexibility"])
    assert (aemp.site(SITE).power_w, aemp.site(SITE).reducible_w) == (FULL_W, FULL_W)
    house.ems.stop_charge()
    await house.wait(15)
    assert (aemp.site(SITE).power_w, aemp.site(SITE).reducible_w) == (0, 0)


async def test_a_restless_house_sends_about_one_reading_a_minute(house, street, statuses):
    await street.open(scope="site")
    for step in range(120):
        house.measure_house(FULL_W + 3000 * (step % 2))
        await house.wait(5)
    assert 10 <= len(statuses) <= 18


@pytest.mark.parametrize("loss", ["deleted", "emptied"])
@pytest.mark.parametrize(("link", "power_w"), [({}, FULL_W), ({"first_contact_w": 4200}, 4200)], ids=str)
async def test_the_limit_of_an_ems_that_has_lost_its_database_and_has_no_link(house, street, loss, link, power_w):
    aemp = await street.open(**link)
    assert house.box.power_w == FULL_W
    await aemp.set_phase("yellow")
    await house.wait(20)
    await street.cut()
    await house.stop_ems()
    database = house.config.state / "ems.db"
    database.unlink() if loss == "deleted" else database.write_bytes(b"")
    for _ in range(2):  # The stand-in is not stored as if the aEMP had spoken.
        (await house.restart()).request_charge(30, None)
        await house.wait(60)
        assert house.box.power_w == approx(power_w, abs=1)
    await street.restart_gateway()
    await house.wait(40)
    assert house.box.power_w == approx(6000, abs=1)
    await street.cut()
    assert (await house.restart()).in_force.max_w == 6000


async def test_the_end_of_a_failsafe_does_not_lift_the_limit_until_first_contact(house, street):
    await street.open(first_contact_w=0, heartbeat={"hold_seconds": 60})
    await street.cut()
    await house.stop_ems()
    (house.config.state / "ems.db").unlink()
    ems = await house.restart()
    await house.wait(300)
    assert (ems.in_force.phase, ems.in_force.max_w) == ("red", 0)


async def test_what_a_silent_box_may_be_drawing_is_not_offered_for_sale(house, street, monkeypatch):
    needs_w = []
    monkeypatch.setattr(
        QuotaTrader, "update", lambda _trader, _command, _quota_w, _until, need_w: needs_w.append(need_w)
    )
    aemp = await street.open(trading={})
    await aemp.set_phase("yellow")
    await house.wait(30)
    house.box.silent = True
    await house.wait(100)
    assert needs_w[-1] == 6000
    await house.wait(400)
    assert needs_w[-1] == 0
