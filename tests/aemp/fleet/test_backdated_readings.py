"""Where a backdated reading begins to count as one, and when several of them show a clock that was set back."""

import pytest


@pytest.fixture
def red(stage):
    """Obeyed 10 s after it was sent."""
    stage.fleet.judge.shift_w = lambda _site, at_s: 0 * at_s
    number = stage.deliver()
    stage.read(10, 0)
    return number


@pytest.mark.parametrize(
    ("waits_and_ages_s", "skew_s"),
    [
        ([(0, 300), (5, 300)], -300),
        ([(0, 300), (4.5, 300)], 0),
        ([(0, 300), (5, 302)], -300),
        ([(0, 300), (5, 302.5)], 0),
        ([(0, 300), (1, 0), (4, 300)], 0),
        ([(0, 3), (5, 2)], 0),
        ([(1, 3), (5, 3)], 0),
        ([(1, 3.5), (5, 3.5)], -3.5),
    ],
)
def test_only_backdated_readings_that_keep_pace_correct_the_sites_clock(stage, red, waits_and_ages_s, skew_s):
    for wait_s, ago_s in waits_and_ages_s:
        stage.read(wait_s, 0, ago_s=ago_s)
    assert stage.fleet.sites["a"].skew_s == skew_s


@pytest.mark.parametrize(
    ("ago_s", "more", "state"), [(12, {}, "obeyed"), (12.5, {}, "acknowledged"), (12.5, {"grid_id": None}, "obeyed")]
)
def test_an_excess_that_is_older_than_the_state_it_names_withdraws_the_verdict(stage, red, ago_s, more, state):
    stage.read(0, 11_000, ago_s=ago_s, **more)
    assert stage.delivery(red).state == state


@pytest.mark.parametrize(("ago_s", "taken_ago_s"), [(298, 0), (297.5, 297.5)])
def test_a_reading_that_the_correction_would_put_ahead_was_queued_before_the_jump(stage, ago_s, taken_ago_s):
    site = stage.fleet.sites["a"]
    site.skew_s = -300
    stage.report("a", 0, ago_s=ago_s)
    assert site.power_at_s == stage.now_s - taken_ago_s


def test_a_reading_just_before_a_higher_quota_is_held_against_that_quota(stage, red):
    stage.wait(100.25)
    stage.deliver("yellow")
    stage.report("a", 5000, ago_s=1)
    assert stage.delivery(red).state == "obeyed"
    stage.report("a", 7000, ago_s=0.5)
    assert stage.delivery(red).state == "violated"
