"""What acknowledgements and readings prove. The grace is 60 s, and the tolerance 100 W."""

import pytest

from support.fleet_stage import START_S, at

A = {"sites": ["a"]}
T0 = START_S + 100


def test_obeyed_needs_the_acknowledgement_and_a_reading_after_it(stage):
    red = stage.order("red", **A)
    assert stage.delivery(red).state == "pending"
    state = stage.send("a")
    assert (stage.read(1, 0, grid_id=state.id), stage.delivery(red).state) == (None, "sent")
    stage.wait(1)
    stage.talk("a")
    assert stage.delivery(red).state == "acknowledged"
    assert stage.read(1, 1100) is True
    stage.read(1, 0)
    delivery = stage.delivery(red)
    assert (delivery.sent_at, delivery.delivered_at, delivery.acknowledged_at) == (at(T0), at(T0 + 1), at(T0 + 2))
    assert (delivery.state, delivery.obeyed_at, delivery.obeyed_w) == ("obeyed", at(T0 + 3), 1100)


@pytest.mark.parametrize("start_s", [None, 10])
def test_a_reading_from_before_the_command_does_not_count_as_obeyed(stage, start_s):
    red = stage.deliver("red", start_s)
    stage.wait(20)
    assert stage.report("a", 0, ago_s=21 - (start_s or 0)) == ("green", None)
    assert (stage.delivery(red).state, stage.view().obeys) == ("acknowledged", None)


def test_a_reading_under_an_older_state_does_not_count_as_obeyed(stage):
    older = stage.held["a"].id
    red = stage.deliver()
    assert (stage.read(1, 0, grid_id=older), stage.delivery(red).state) == (None, "acknowledged")


@pytest.mark.parametrize(("acknowledged_s", "state"), [(4, "obeyed"), (5, "obeyed"), (6, "acknowledged")])
def test_a_reading_may_overtake_the_acknowledgement(stage, acknowledged_s, state):
    red = stage.order("red", **A)
    sent = stage.send("a")
    stage.read(5, 0, grid_id=sent.id)
    stage.wait(5)
    stage.acknowledge("a", sent.id, at=at(T0 + acknowledged_s))
    assert stage.delivery(red).state == state


def test_each_verdict_names_its_earliest_reading(stage):
    red = stage.deliver()
    stage.wait(200)
    for power_w, ago_s in [(500, 170), (600, 180), (700, 160)]:
        stage.report("a", power_w, ago_s)
    for power_w, ago_s in [(9000, 20), (8000, 10)]:
        stage.report("a", power_w, ago_s)
    delivery = stage.delivery(red)
    assert (delivery.obeyed_at, delivery.obeyed_w) == (at(T0 + 20), 600)
    assert (delivery.state, delivery.violated_at, delivery.violated_w) == ("violated", at(T0 + 180), 9000)


def test_an_excess_is_a_violation_once_the_grace_is_over(stage):
    red = stage.deliver()
    assert (stage.read(59, 1101), stage.delivery(red).state) == (None, "acknowledged")
    assert (stage.read(1, 1101), stage.delivery(red).state) == (False, "violated")


def test_the_grace_ends_once_the_site_has_come_down_also_over_a_restart(stage):
    red = stage.deliver()
    assert stage.read(0, 0) is True
    stage.restart(down_s=10)
    assert (stage.read(1, 11_000), stage.delivery(red).state) == (False, "violated")


def test_too_little_is_a_violation_too(stage):
    stage.deliver("yellow", min_w=2000)
    assert [stage.read(60, 1900), stage.read(1, 1899)] == [True, False]


def test_a_bought_quota_counts_at_the_time_of_the_reading(stage):
    stage.fleet.judge.shift_w = lambda name, at_s: 2000 * (name == "a" and at_s < T0 + 100)
    stage.deliver("yellow")
    assert [stage.read(70, 8100), stage.read(1, 8101), stage.read(50, 8000)] == [True, False, False]


def test_green_is_obeyed_by_any_measurement(stage):
    assert [stage.read(1, 22_000), stage.read(1, None)] == [True, None]
    stage.deliver("green")
    assert [stage.read(1, 22_000), stage.read(1, None, least_w=22_000)] == [True, None]


@pytest.mark.parametrize(("delay_s", "late_s"), [(60, None), (61, 61), (180, 180)])
def test_the_grace_counts_from_delivery_and_late_delivery_is_shown_as_that(stage, delay_s, late_s):
    red = stage.order("red", **A)
    stage.send("a")
    assert stage.read(delay_s, 11_000) is None
    stage.talk("a")
    assert [stage.read(59, 11_000), stage.read(0.5, 0)] == [None, True]
    assert (stage.delivery(red).state, stage.delivery(red).late_seconds) == ("obeyed", late_s)


def test_the_grace_of_an_announced_command_counts_from_its_start(stage):
    red = stage.deliver("red", 100)
    assert [stage.read(159, 11_000), stage.read(1, 11_000)] == [None, False]
    assert stage.delivery(red).late_seconds is None


def test_a_late_acknowledgement_tells_when_the_command_came_and_so_convicts(stage):
    red = stage.order("red", **A)
    state = stage.send("a")
    stage.save()
    assert stage.read(70, 11_000, grid_id=None) is None
    stage.restart(down_s=30)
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
    stage.read(1, None, grid_id=None)
    assert not stage.delivery(red).unmeasured
    stage.talk("a")
    assert (stage.read(0, None, estimated_w=900), stage.delivery(red).unmeasured) == (None, True)
    assert [stage.read(60, None, least_w=least_w) for least_w in (0, 1100)] == [None, None]
    assert (stage.delivery(red).state, stage.read(1, None, least_w=1101)) == ("acknowledged", False)
    assert stage.delivery(red).violated_w == 1101


def test_a_site_that_refuses_a_command_is_not_obeying_it(stage):
    stage.fleet.judge.shift_w = lambda _, at_s: 2000 * (at_s < T0 + 2)
    yellow = stage.deliver("yellow", 500)
    red = stage.order("red", **A)
    stage.send("a")
    unsent = stage.order("yellow", 900, **A)
    stage.fleet.judge.refuse(stage.fleet.sites["a"], "it is too old")
    assert [stage.read(1, 3000), stage.read(1, 3000)] == [None, False]
    assert [stage.delivery(each).refusal for each in (yellow, red, unsent)] == [None, "it is too old", None]
    assert stage.delivery(red).state == "refused"
    stage.talk("a")
    assert stage.read(1, 11_000) is None


def test_a_cut_that_has_not_arrived_is_no_excuse_for_breaking_the_limit_before_it(stage):
    yellow = stage.deliver("yellow")
    stage.wait(100)
    red = stage.order("red", **A)
    stage.read(10, 5000)
    assert stage.delivery(yellow).state == "obeyed"
    stage.read(10, 11_000)
    assert (stage.delivery(yellow).state, stage.delivery(red).state) == ("violated", "pending")


@pytest.mark.parametrize(("max_w", "state"), [(6000, "violated"), (6001, "acknowledged")])
def test_a_limit_that_was_raised_is_not_broken_by_a_site_that_has_not_heard(stage, max_w, state):
    yellow = stage.deliver("yellow")
    stage.wait(100)
    stage.order("yellow", max_w=max_w, **A)
    stage.read(10, 11_000)
    assert stage.delivery(yellow).state == state


@pytest.mark.parametrize("how", ["cancelled", "ended"])
def test_a_limit_that_is_over_is_not_broken_while_the_next_has_not_arrived(stage, how):
    yellow = stage.deliver("yellow", None, 100 if how == "ended" else None)
    stage.wait(90)
    if how == "cancelled":
        stage.cancel(yellow)
    stage.order("red", **A)
    stage.read(20, 11_000)
    assert stage.delivery(yellow).state == "acknowledged"


def test_a_limit_that_was_lifted_unheard_is_not_broken_while_the_next_has_not_arrived(stage):
    red = stage.deliver()
    stage.wait(100)
    stage.cancel(stage.order("green", **A))
    stage.wait(10)
    stage.order("red", max_w=0, **A)
    stage.read(10, 11_000)
    assert stage.delivery(red).state == "acknowledged"


def test_a_measured_part_of_nothing_is_an_excess_where_more_than_the_quota_was_sold(stage):
    stage.fleet.judge.shift_w = lambda _name, _at_s: -2000
    red = stage.deliver()
    stage.read(60, None, least_w=0)
    assert stage.delivery(red).violated_w == 0
