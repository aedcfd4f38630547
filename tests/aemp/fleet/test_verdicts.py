"""What acknowledgements and readings prove. The grace is 60 s, and the tolerance 100 W."""

import pytest

from smgwkit.aemp.fleet.site import REMEMBERED_ORDERS
from support.fleet_stage import START_S, at

A = {"sites": ["a"]}
T0 = START_S + 100


def delivered(stage, phase="red", *times_s, **terms):
    number = stage.order(phase, *times_s, **A, **terms)
    stage.talk("a")
    return number


def read(stage, after_s, power_w, **more):
    """A reading under the state that the site has last taken on. Return whether the site then shows as obeying."""
    stage.wait(after_s)
    stage.report("a", power_w, **{"grid_id": stage.held["a"].id} | more)
    return stage.view().obeys


def test_obeyed_needs_the_acknowledgement_and_a_reading_after_it(stage):
    red = stage.order("red", **A)
    assert stage.delivery(red).state == "pending"
    state = stage.send("a")
    assert (read(stage, 1, 0, grid_id=state.id), stage.delivery(red).state) == (None, "sent")
    stage.wait(1)
    stage.talk("a")
    assert stage.delivery(red).state == "acknowledged"
    assert read(stage, 1, 1100) is True
    read(stage, 1, 0)
    delivery = stage.delivery(red)
    assert (delivery.sent_at, delivery.delivered_at, delivery.acknowledged_at) == (at(T0), at(T0 + 1), at(T0 + 2))
    assert (delivery.state, delivery.obeyed_at, delivery.obeyed_w) == ("obeyed", at(T0 + 3), 1100)


@pytest.mark.parametrize("start_s", [None, 10])
def test_a_reading_from_before_the_command_does_not_count_as_obeyed(stage, start_s):
    red = delivered(stage, "red", start_s)
    stage.wait(20)
    assert stage.report("a", 0, ago_s=21 - (start_s or 0)) == ("green", None)
    assert (stage.delivery(red).state, stage.view().obeys) == ("acknowledged", None)


def test_a_reading_under_an_older_state_does_not_count_as_obeyed(stage):
    older = stage.held["a"].id
    red = delivered(stage)
    assert (read(stage, 1, 0, grid_id=older), stage.delivery(red).state) == (None, "acknowledged")


@pytest.mark.parametrize(("acknowledged_s", "state"), [(4, "obeyed"), (5, "obeyed"), (6, "acknowledged")])
def test_a_reading_may_overtake_the_acknowledgement(stage, acknowledged_s, state):
    red = stage.order("red", **A)
    sent = stage.send("a")
    read(stage, 5, 0, grid_id=sent.id)
    stage.wait(5)
    stage.acknowledge("a", sent.id, at=at(T0 + acknowledged_s))
    assert stage.delivery(red).state == state


def test_each_verdict_names_its_earliest_reading(stage):
    red = delivered(stage)
    stage.wait(200)
    for power_w, ago_s in [(500, 170), (600, 180), (700, 160)]:
        stage.report("a", power_w, ago_s)
    for power_w, ago_s in [(9000, 20), (8000, 10)]:
        stage.report("a", power_w, ago_s)
    delivery = stage.delivery(red)
    assert (delivery.obeyed_at, delivery.obeyed_w) == (at(T0 + 20), 600)
    assert (delivery.state, delivery.violated_at, delivery.violated_w) == ("violated", at(T0 + 180), 9000)


def test_an_excess_is_a_violation_once_the_grace_is_over(stage):
    red = delivered(stage)
    assert (read(stage, 59, 1101), stage.delivery(red).state) == (None, "acknowledged")
    assert (read(stage, 1, 1101), stage.delivery(red).state) == (False, "violated")


def test_the_grace_ends_once_the_site_has_come_down_also_over_a_restart(stage):
    red = delivered(stage)
    assert read(stage, 0, 0) is True
    stage.restart(down_s=10)
    assert (read(stage, 1, 11_000), stage.delivery(red).state) == (False, "violated")


def test_too_little_is_a_violation_too(stage):
    delivered(stage, "yellow", min_w=2000)
    assert [read(stage, 60, 1900), read(stage, 1, 1899)] == [True, False]


def test_a_bought_quota_counts_at_the_time_of_the_reading(stage):
    stage.fleet.judge.shift_w = lambda name, at_s: 2000 * (name == "a" and at_s < T0 + 100)
    delivered(stage, "yellow")
    assert [read(stage, 70, 8100), read(stage, 1, 8101), read(stage, 50, 8000)] == [True, False, False]


def test_green_is_obeyed_by_any_measurement(stage):
    assert [read(stage, 1, 22_000), read(stage, 1, None)] == [True, None]
    delivered(stage, "green")
    assert [read(stage, 1, 22_000), read(stage, 1, None, least_w=22_000)] == [True, None]


@pytest.mark.parametrize(("delay_s", "late_s"), [(60, None), (61, 61), (180, 180)])
def test_the_grace_counts_from_delivery_and_late_delivery_is_shown_as_that(stage, delay_s, late_s):
    red = stage.order("red", **A)
    stage.send("a")
    assert read(stage, delay_s, 11_000) is None
    stage.talk("a")
    assert [read(stage, 59, 11_000), read(stage, 0.5, 0)] == [None, True]
    assert (stage.delivery(red).state, stage.delivery(red).late_seconds) == ("obeyed", late_s)


def test_the_grace_of_an_announced_command_counts_from_its_start(stage):
    red = delivered(stage, "red", 100)
    assert [read(stage, 159, 11_000), read(stage, 1, 11_000)] == [None, False]
    assert stage.delivery(red).late_seconds is None


def test_a_late_acknowledgement_tells_when_the_command_came_and_so_convicts(stage):
    red = stage.order("red", **A)
    state = stage.send("a")
    assert read(stage, 70, 11_000, grid_id=None) is None
    stage.wait(30)
    stage.acknowledge("a", state.id, received_at=at(T0 + 5))
    delivery = stage.delivery(red)
    assert (delivery.delivered_at, delivery.late_seconds, delivery.violated_at) == (at(T0 + 5), None, at(T0 + 70))


def test_no_answer_dates_a_delivery_before_the_sending_or_after_now(stage):
    red = stage.order("red", sites=["a", "b"])
    stage.acknowledge("a", stage.send("a").id, at=at(T0 - 1), received_at=at(T0 - 500))
    stage.acknowledge("b", stage.send("b").id, at=at(T0 + 1), received_at=at(T0 + 500))
    assert {(each.delivered_at, each.acknowledged_at) for each in stage.command(red).deliveries} == {(at(T0), at(T0))}


def test_an_answer_counts_only_for_the_commands_that_were_sent_in_that_state(stage):
    first = stage.order("yellow", **A)
    first_state = stage.send("a")
    second = stage.order("yellow", max_w=3000, **A)
    stage.send("a")
    third = stage.order("red", **A)
    last_state = stage.send("a")
    stage.acknowledge("a", last_state.id + 1)
    stage.report("a", None, grid_id=last_state.id + 1)
    stage.acknowledge("a", first_state.id)
    assert (stage.delivery(third).delivered_at, stage.view().acknowledged) == (None, False)
    stage.talk("a")
    assert [stage.delivery(each).state for each in (first, second, third)] == ["acknowledged", "sent", "acknowledged"]
    assert [stage.delivery(each).undelivered for each in (first, second, third)] == [False, True, False]


def test_a_command_that_ended_unheard_is_not_delivered_by_a_later_state(stage):
    red = stage.order("red", end_s=10, **A)
    stage.send("a")
    stage.wait(20)
    stage.talk("a")
    assert (stage.delivery(red).state, stage.delivery(red).undelivered) == ("sent", True)


def test_an_estimate_proves_nothing_but_the_measured_part_can_prove_a_violation(stage):
    red = stage.order("red", min_w=500, **A)
    stage.send("a")
    read(stage, 1, None, grid_id=None)
    assert not stage.delivery(red).unmeasured
    stage.talk("a")
    assert (read(stage, 0, None, estimated_w=900), stage.delivery(red).unmeasured) == (None, True)
    assert [read(stage, 60, None, least_w=least_w) for least_w in (0, 1100)] == [None, None]
    assert (stage.delivery(red).state, read(stage, 1, None, least_w=1101)) == ("acknowledged", False)
    assert stage.delivery(red).violated_w == 1101


def test_a_site_that_refuses_a_command_is_not_obeying_it(stage):
    yellow = delivered(stage, "yellow", 500)
    red = stage.order("red", **A)
    stage.send("a")
    unsent = stage.order("yellow", 900, **A)
    stage.fleet.judge.refuse(stage.fleet.sites["a"], "it is too old")
    assert [read(stage, 1, 0), read(stage, 1, 11_000)] == [None, False]
    assert [stage.delivery(each).refusal for each in (yellow, red, unsent)] == [None, "it is too old", None]
    assert stage.delivery(red).state == "refused"
    stage.talk("a")
    assert read(stage, 1, 11_000) is None


def test_a_cut_that_has_not_arrived_is_no_excuse_for_breaking_the_limit_before_it(stage):
    yellow = delivered(stage, "yellow")
    stage.wait(100)
    red = stage.order("red", **A)
    read(stage, 10, 5000)
    assert stage.delivery(yellow).state == "obeyed"
    read(stage, 10, 11_000)
    assert (stage.delivery(yellow).state, stage.delivery(red).state) == ("violated", "pending")


@pytest.mark.parametrize(("max_w", "state"), [(6000, "violated"), (6001, "acknowledged")])
def test_a_limit_that_was_raised_is_not_broken_by_a_site_that_has_not_heard(stage, max_w, state):
    yellow = delivered(stage, "yellow")
    stage.wait(100)
    stage.order("yellow", max_w=max_w, **A)
    read(stage, 10, 11_000)
    assert stage.delivery(yellow).state == state


@pytest.mark.parametrize("how", ["cancelled", "ended"])
def test_a_limit_that_is_over_is_not_broken_while_the_next_has_not_arrived(stage, how):
    yellow = delivered(stage, "yellow", None, 100 if how == "ended" else None)
    stage.wait(90)
    if how == "cancelled":
        stage.cancel(yellow)
    stage.order("red", **A)
    read(stage, 20, 11_000)
    assert stage.delivery(yellow).state == "acknowledged"


def test_a_limit_that_returns_after_an_interruption_has_a_grace_of_its_own(stage):
    yellow = delivered(stage, "yellow")
    read(stage, 10, 0)
    delivered(stage, "green", None, 100)
    assert [read(stage, 50, 11_000), read(stage, 109, 11_000)] == [True, None]
    assert stage.delivery(yellow).state == "obeyed"
    assert read(stage, 1, 11_000) is False


def test_a_late_reading_from_before_an_interruption_does_not_end_the_new_grace(stage):
    yellow = delivered(stage, "yellow")
    delivered(stage, "green", 100, 200)
    read(stage, 210, 11_000)
    stage.report("a", 0, ago_s=200)
    assert stage.delivery(yellow).state == "obeyed"
    stage.report("a", 9000, ago_s=140)
    assert stage.delivery(yellow).violated_w == 9000


@pytest.mark.parametrize("start_s", [None, 50])
def test_a_cancelled_interruption_counts_from_when_the_site_hears_of_it(stage, start_s):
    yellow = delivered(stage, "yellow")
    green = delivered(stage, "green", start_s, 1000)
    stage.wait(10)
    stage.cancel(green)
    assert read(stage, 200, 11_000) is None
    stage.talk("a")
    assert (read(stage, 59, 11_000), stage.delivery(yellow).state) == (None, "acknowledged")
    assert read(stage, 1, 11_000) is False


def test_an_interruption_whose_cancellation_never_arrives_counts_until_its_own_end(stage):
    delivered(stage, "yellow")
    stage.cancel(delivered(stage, "green", None, 100))
    assert [read(stage, 159, 11_000), read(stage, 1, 11_000)] == [None, False]


def test_a_cancelled_announcement_excuses_nothing_before_its_start(stage):
    delivered(stage, "yellow")
    stage.cancel(delivered(stage, "green", 100, 1000))
    assert [read(stage, 99, 11_000), read(stage, 1, 11_000)] == [False, None]


def test_a_cancellation_that_arrives_in_time_gives_no_new_grace(stage):
    delivered(stage, "yellow")
    stage.cancel(delivered(stage, "green", 100, 1000))
    stage.wait(100)
    stage.talk("a")
    assert read(stage, 1, 11_000) is False


def test_two_cancellations_that_have_not_arrived_excuse_from_the_earlier_start(stage):
    delivered(stage, "yellow")
    for green in [delivered(stage, "green", 100, 400), delivered(stage, "green", 500, 600)]:
        stage.cancel(green)
    assert read(stage, 300, 11_000) is None
    stage.talk("a")
    assert read(stage, 60, 11_000) is False


def test_a_cancellation_that_has_arrived_does_not_lengthen_the_excuse_of_the_next(stage):
    delivered(stage, "yellow")
    first, second = delivered(stage, "green", None, 400), delivered(stage, "green", 500, 600)
    stage.cancel(first)
    stage.talk("a")
    stage.cancel(second)
    assert read(stage, 100, 11_000) is False


@pytest.mark.parametrize(("max_w", "obeys"), [(3000, None), (9000, False)])
def test_a_cancelled_rival_excuses_only_the_looser_command_that_it_had_hidden(stage, max_w, obeys):
    rival = delivered(stage, "yellow", 10, max_w=max_w)
    delivered(stage, "yellow")
    stage.wait(20)
    stage.cancel(rival)
    assert read(stage, 100, 11_000) is obeys


def test_a_late_reading_is_judged_by_the_command_of_its_own_time(stage):
    red = delivered(stage)
    stage.wait(100)
    delivered(stage, "green")
    read(stage, 10, 9000)
    assert stage.report("a", 11_000, ago_s=10) == ("green", None)
    assert stage.report("a", 11_000, ago_s=11) == ("red", 1000)
    assert (stage.delivery(red).state, stage.view().power_w, stage.view().obeys) == ("violated", 9000, True)


@pytest.mark.parametrize("end_s", [None, 5])
def test_a_reading_from_before_the_remembered_commands_has_no_phase(stage, end_s):
    def order():
        stage.order("yellow", end_s=end_s, **A)
        stage.wait(10)

    for _ in range(REMEMBERED_ORDERS - 1):
        order()
    assert stage.report("a", 0, ago_s=stage.now_s - T0 + 1) == ("green", None)
    for _ in range(3):
        order()
    assert stage.report("a", 0, ago_s=stage.now_s - T0 - 1) == (None, None)
    assert stage.report("a", 0, ago_s=stage.now_s - T0 - 21) == ("yellow", 6000)


def test_a_reading_of_a_site_in_doubt_has_no_phase(stage):
    stage.restore()
    assert (stage.report("a", 0), stage.fleet.sites["a"].obeys) == ((None, None), None)


@pytest.mark.parametrize("ahead_s", [-3600, -3, 3, 3600])
def test_the_times_of_a_site_whose_clock_is_off_are_taken_by_ours(stage, ahead_s):
    red = stage.order("red", **A)
    state = stage.send("a")
    stage.acknowledge("a", state.id, at=at(T0 + ahead_s))
    stage.wait(100)
    stage.report("a", 0, ago_s=90 - ahead_s)
    assert (stage.delivery(red).acknowledged_at, stage.delivery(red).obeyed_at) == (at(T0), at(T0 + 10))
    yellow = stage.order("yellow", **A)
    state = stage.send("a")
    stage.wait(50)
    stage.acknowledge("a", state.id, at=at(T0 + 120 + ahead_s), received_at=at(T0 + 110 + ahead_s))
    assert (stage.delivery(yellow).delivered_at, stage.delivery(yellow).acknowledged_at) == (at(T0 + 110), at(T0 + 120))


@pytest.mark.parametrize(
    ("known_s", "answered_s", "skew_s"),
    [(0, -52, 0), (0, -53, -53), (0, 2, 0), (0, 3, 3), (-10, -2, 0), (-10, -7, 0), (-10, -8, -10), (900, -20, 0)],
)
def test_a_clock_counts_as_off_only_if_a_slow_link_cannot_explain_the_answer(stage, known_s, answered_s, skew_s):
    stage.order("red", **A)
    state, site = stage.send("a"), stage.fleet.sites["a"]
    site.skew_s = known_s
    stage.wait(50)
    stage.acknowledge("a", state.id, at=at(stage.now_s + answered_s))
    assert site.skew_s == skew_s


@pytest.mark.parametrize(("ago_s", "taken_ago_s"), [(2, 2), (-2, 0), (3, 903)])
def test_a_reading_from_now_shows_that_the_sites_clock_has_been_set(stage, ago_s, taken_ago_s):
    stage.acknowledge("a", stage.send("a").id, at=at(stage.now_s + 900))
    stage.report("a", 0, ago_s)
    assert stage.view().power_at == at(stage.now_s - taken_ago_s)
