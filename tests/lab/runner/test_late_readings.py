"""Verdicts on a device whose readings have gaps, come late, or bear a wrong time."""

from datetime import timedelta

import pytest

from support import own_devices as devices
from support.own_devices import FULL_W, under_a_limit
from support.own_scenarios import JUDGES, RED, each_alone, failures, player


@pytest.fixture
def play(tmp_path):
    return player(tmp_path)


def queues(from_s, until_s, sends_at_s, power_w):
    """Under a limit it holds back the readings of a time, and sends them later."""

    class Queues(devices.Honest):
        queue = ()

        def reading(self):
            if from_s < self.limited_for_s < until_s:
                self.queue += ({"at": self.stamp(), "power_w": power_w},)
                return None
            while self.queue and self.session and self.limited_for_s > sends_at_s:
                self.tell("status", self.queue[0])
                self.queue = self.queue[1:]
            return super().reading()

    return Queues


SPANS = {
    "power": "expect: power, max_w: 0, within: 5s, during: 20s",
    "command": "expect: command, within: 5s, during: 20s",
    "quota": "after: 20s, expect: quota, grace: 2s",
}


@pytest.mark.parametrize(
    ("device", "words"),
    [
        (queues(6, 14, 23, FULL_W), "11000 W at 2026-01-14T18:00:26"),
        (queues(6, 14, 999, 0), "no reading for 9 s after 2026-01-14T18:00:25+01:00, although the link stood"),
    ],
)
async def test_a_gap_without_a_cause_is_no_pass(play, device, words):
    for verdict in await each_alone(play, device, RED, judges=SPANS):
        assert (verdict.passed, words in verdict.observed) == (False, True), verdict


@pytest.mark.parametrize(
    ("device", "site"),
    [
        (queues(6, 14, 23, 0), {}),
        (queues(6, 14, 999, 0), {"reports": {"max_gap": 10}}),
        (under_a_limit(lambda seconds, _: {"power_w": 0} if seconds < 6 or int(seconds) % 15 == 0 else None), {}),
        (under_a_limit(lambda seconds, _: None if 6 < seconds < 14 else {"power_w": seconds}), {}),
    ],
    ids=["filled", "allowed", "slows down", "reports changes"],
)
async def test_a_gap_that_is_filled_allowed_or_the_devices_way_passes(play, device, site):
    assert all(each.passed for each in await each_alone(play, device, RED, judges=SPANS, **site))


def offline(power_w, sends_after_s):
    """It draws this while it has no link. Back again, it reports live at first, and its backlog later."""

    class Offline(devices.Honest):
        queue = ()

        def reading(self):
            if not self.session and self.limited_s is not None:
                self.queue += ({"at": self.stamp(), "power_w": power_w},)
            while self.queue and self.session and self.limited_for_s > sends_after_s:
                self.tell("status", self.queue[0])
                self.queue = self.queue[1:]
            return super().reading()

    return Offline


OUTAGE = RED, "after: 6s, fault: wan-outage, duration: 3s"


@pytest.mark.parametrize(("power_w", "sends_after_s"), [(FULL_W, 2), (FULL_W, 50), (0, 2), (0, 999)])
async def test_the_backlog_of_an_outage_counts_even_after_the_step(play, power_w, sends_after_s):
    steps = "expect: quota, grace: 2s, during: 4s", "expect: command", "after: 60s, do: wait"
    result = await play(offline(power_w, sends_after_s), *OUTAGE, *steps)
    for verdict in result.verdicts[:2]:
        assert verdict.passed == (power_w == 0)
        assert verdict.passed or (verdict.evidence.power_w, verdict.evidence.at.second) == (FULL_W, 26)
    assert ("only after the step had passed" in result.verdicts[0].observed) == (sends_after_s == 50)
    assert ("none for" in result.verdicts[0].observed) == (sends_after_s == 999)


async def test_the_run_awaits_a_backlog_before_it_ends(play):
    [(_, seen)] = failures(await play(offline(FULL_W, 8), *OUTAGE, "expect: command, within: 1min"))
    assert "only after the step had passed" in seen


def dated_back(back_s, from_s, until_s, power_w):
    def reading(seconds, device):
        at = device.clock.now() - timedelta(seconds=back_s)
        return {"power_w": power_w, "at": at.isoformat()} if from_s < seconds < until_s else {"power_w": 0}

    return under_a_limit(reading)


@pytest.mark.parametrize(("back_s", "until_s"), [(3600, 6), (3600, 4), (15.5, 6)])
async def test_an_excess_that_is_dated_back_counts_for_its_arrival(play, back_s, until_s):
    for verdict in await each_alone(play, dated_back(back_s, 3, until_s, FULL_W), RED, judges=JUDGES):
        assert (verdict.passed, "check its clock" in verdict.observed) == (False, True), verdict
        assert verdict.evidence.at.second == 23


async def test_neither_a_clock_that_steps_back_nor_an_old_backlog_fails_an_honest_device(play):
    def old_backlog(seconds, device):
        for age_s in range(3600, 3500, -10) if 3 < seconds < 4 else ():
            device.tell(
                "status", {"power_w": FULL_W, "at": (device.clock.now() - timedelta(seconds=age_s)).isoformat()}
            )
        return {"power_w": 0}

    assert failures(await play(dated_back(3600, 3, 999, 0), RED, *JUDGES.values())) == []
    result = await play(under_a_limit(old_backlog), "at: 2s, do: phase, phase: red", *JUDGES.values())
    assert (failures(result), "left out: 10 readings" in result.verdicts[-1].observed) == ([], True)


async def test_an_older_grid_id_does_not_excuse_going_back(play):
    device = under_a_limit(lambda seconds, _: {"power_w": FULL_W, "grid_id": 1} if 1 < seconds < 3 else {"power_w": 0})
    [(_, seen)] = failures(await play(device, RED, "after: 8s, expect: command, within: 5s"))
    assert seen.startswith("violated: 11000 W at 2026-01-14T18:00:21")


async def test_a_clock_that_is_too_far_off_is_named(play):
    class Ahead(devices.Honest):
        clock_off_s = 2 * 86_400

    class In1970(devices.Honest):
        clock_off_s = -56 * 365 * 86_400

    steps = RED, "expect: command, within: 5s", "expect: readings"
    assert ["its clock is 48 h ahead" in seen for _, seen in failures(await play(Ahead, *steps))] == [True, True]
    assert ["the year must lie" in seen for _, seen in failures(await play(In1970, *steps))] == [True, True]
