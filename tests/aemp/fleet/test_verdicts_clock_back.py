"""A reading that is dated too early was queued, or the site's clock has been set back."""

from tempfile import TemporaryDirectory

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.fleet_stage import GRACE_S, Stage, at


@pytest.mark.parametrize("start_s", [None, 1190], ids=["for now", "announced"])
@pytest.mark.parametrize("powers_w", [(11_000, 0), (0, 0, 11_000)])
def test_an_excess_after_the_clock_was_set_back_is_a_violation_at_its_true_time(stage, start_s, powers_w):
    red = stage.deliver("red", start_s)
    stage.read((start_s or 0) + 10, 0)
    for power_w in powers_w:
        stage.read(15, power_w, ago_s=1200)
        if power_w:
            excess_s = stage.now_s
    assert (stage.delivery(red).state, stage.delivery(red).violated_at) == ("violated", at(excess_s))


def test_an_excess_of_unknown_time_leaves_no_verdict(stage):
    red = stage.deliver()
    stage.read(10, 0)
    stage.read(100, 11_000, ago_s=1200)
    stage.read(10, 0)
    assert stage.delivery(red).state == "acknowledged"
    later = stage.deliver("yellow")
    stage.read(10, 0)
    assert stage.delivery(later).state == "obeyed"


def test_an_excess_that_turns_out_to_be_from_the_grace_is_forgiven(stage):
    red = stage.deliver()
    stage.read(10, 11_000, ago_s=1200)
    stage.read(10, 0, ago_s=1200)
    assert stage.delivery(red).state == "obeyed"


def test_a_reading_from_the_grace_that_was_queued_before_the_clock_was_set_back_is_forgiven(stage):
    red = stage.deliver()
    for _ in range(2):
        stage.read(100, 0, ago_s=1200)
    stage.read(0, 11_000, ago_s=190)
    assert stage.delivery(red).state == "obeyed"


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.sampled_from([0, 11_000]), st.booleans()), min_size=1, max_size=7),
    st.integers(0, 7),
    st.sampled_from([(0, 0), (0, 1200), (1200, 0)]),
)
def test_no_verdict_is_false_whenever_the_clock_is_set_and_whatever_is_queued(readings, set_at, lags_s):
    """The queue is sent newest first, as our EMS does."""
    with TemporaryDirectory() as folder:
        stage = Stage(folder, {"a": "t1"})
        red = stage.order("red")
        state, due_s = stage.send("a"), stage.now_s
        stage.acknowledge("a", state.id, at=at(due_s - lags_s[0]))
        queue, has_come_down, is_broken = [], False, False
        for number, (power_w, is_heard) in enumerate([*readings, (0, True)]):
            stage.wait(14)
            is_broken |= bool(power_w) and (has_come_down or stage.now_s >= due_s + GRACE_S)
            has_come_down |= not power_w
            queue.append((stage.now_s - lags_s[number >= set_at], power_w))
            while is_heard and queue:
                stamp_s, power_w = queue.pop()
                stage.report("a", power_w, ago_s=stage.now_s - stamp_s, grid_id=state.id)
        verdict = stage.delivery(red).state
        stage.stop()
    assert verdict != ("obeyed" if is_broken else "violated")
