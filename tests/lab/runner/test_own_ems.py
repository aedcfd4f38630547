"""Verdicts on energy managers that are not ours."""

import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from smgwkit.base.errors import InputError
from smgwkit.lab.runner.play import run_scenario
from smgwkit.lab.runner.report.formats import as_json, as_junit, verdict_lines
from smgwkit.lab.runner.report.page import render_report
from smgwkit.lab.runner.scenario import load_scenario
from support import own_devices as devices
from support.own_devices import FULL_W, under_a_limit
from support.own_scenarios import EXTERNAL, JUDGES, RED, each_alone, failures, player, written

EXAMPLES = Path(__file__).parents[3] / "examples"


@pytest.fixture
def play(tmp_path):
    return player(tmp_path)


@pytest.mark.parametrize(
    "device",
    [
        devices.Honest,
        devices.EachMinute,
        devices.WholeSeconds,
        devices.SlowClock,
        devices.SlightlySlowClock,
        devices.FastClock,
        devices.Standby,
    ],
)
async def test_an_honest_device_passes_and_the_verdict_says_that_it_goes_by_reports(play, device):
    rise = "do: phase, phase: yellow, max_w: 4200", "expect: power, min_w: 4200, max_w: 4200, within: 6min"
    ending = "do: phase, phase: red, lasts: 70s", "expect: command, within: 65s, during: 70s", "expect: quota"
    result = await play(device, RED, *JUDGES.values(), *rise, *ending)
    assert failures(result) == []
    assert all("as the device reports" in each.observed for each in result.verdicts)
    assert {each.evidence.source for each in result.verdicts} == {"reports"}


def power(watts_at):
    return under_a_limit(lambda seconds, _: {"power_w": watts_at(seconds)})


LIARS = {
    "ignores red": (power(lambda _: FULL_W), "11000 W at"),
    "goes back after 3 s": (power(lambda seconds: FULL_W * (seconds > 3)), "11000 W at"),
    "acknowledges only": (devices.AcknowledgesOnly, "has reported nothing"),
    "reports once": (under_a_limit(lambda seconds, _: {"power_w": 0} if seconds < 1 else None), "no reading for"),
    "goes silent": (under_a_limit(lambda seconds, _: {"power_w": 0} if seconds < 4 else None), "no reading for"),
    "was idle before": (devices.IdleBeforeAndThenSilent, "the last reported was 0 W"),
    "dates readings ahead": (devices.ReportsAhead, "reading"),
    "repeats a reading": (devices.RepeatsOneReading, "no reading for"),
    "estimates": (under_a_limit(lambda *_: {"power_w": None, "estimated_w": 0}), "estimated_w is 0"),
    "loses its meter": (power(lambda seconds: 0 if seconds < 3 else None), "power_w is null"),
    "sends NaN": (power(lambda seconds: 0 if seconds < 3 else float("nan")), "finite number"),
    "sends false": (power(lambda _: False), "false is not a number"),
    "has the wrong sign": (power(lambda _: -FULL_W), "feeds_in"),
}


@pytest.mark.parametrize("liar", LIARS)
async def test_a_lying_device_fails(play, liar):
    device, words = LIARS[liar]
    for verdict in await each_alone(play, device, RED, judges=JUDGES):
        assert (verdict.passed, words in verdict.observed) == (False, True), verdict


async def test_an_excess_between_two_looks_and_under_a_used_time_counts(play):
    def spike(seconds, device):
        if 4 < seconds < 5:
            device.tell("status", {"power_w": 0})
            device.tell("status", {"power_w": 9000})
        return {"power_w": 0}

    for verdict in await each_alone(play, under_a_limit(spike), RED, judges=JUDGES):
        assert (verdict.passed, verdict.evidence.power_w) == (False, 9000)


async def test_a_device_that_reports_rarely_is_judged_by_the_reading_after_the_time(play):
    class GoesBackUnseen(devices.EachMinute):
        def take(self, state):
            super().take(state)
            self.tell("status", self.reading())
            self.power_w = FULL_W

    [verdict] = (await play(GoesBackUnseen, RED, JUDGES["power"])).verdicts
    assert (verdict.passed, verdict.evidence.power_w) == (False, FULL_W)


async def test_the_site_says_what_reports_are_held_to(play):
    assert failures(await play(power(lambda _: -2000), RED, *JUDGES.values(), reports={"feeds_in": True})) == []
    assert len(failures(await play(devices.Standby, RED, JUDGES["power"], reports={"tolerance_w": 1}))) == 1
    [(_, seen)] = failures(await play(devices.EachMinute, RED, JUDGES["power"], reports={"max_gap": "10s"}))
    assert "allows 10 s" in seen


async def test_a_reading_from_before_a_fault_says_nothing_about_the_time_after_it(play):
    class ForgetsTheLimit(devices.Honest):
        async def _converse(self, channel):
            await super()._converse(channel)
            self.power_w, self.limit = FULL_W, lambda _: None

    judges = {"power": "expect: power, max_w: 0, within: 2min", "command": "expect: command, within: 2min"}
    for verdict in await each_alone(play, ForgetsTheLimit, RED, "after: 5s, fault: reset", judges=judges):
        assert (verdict.passed, "11000 W" in verdict.observed) == (False, True), verdict


async def test_household_simulators_that_the_device_never_reached_show_nothing(play):
    pump = {"kind": "heat_pump", "id": "pump", "max_w": 2000, "heat_loss_w_per_k": 200, "heat_capacity_kwh_per_k": 8}
    steps = "expect: house-power, max_w: 9000", "expect: house-power, device: pump, max_w: 9000"
    result = await play(devices.Honest, "at: 10s, do: wait", *steps, "expect: comfort, device: pump", devices=[pump])
    assert ["your EMS has never" in seen for _, seen in failures(result)] == [True] * 3


async def test_obeying_needs_the_acknowledgement(play):
    result = await play(devices.NeverAcknowledges, RED, JUDGES["power"], JUDGES["command"])
    assert failures(result) == [
        ("the device obeys the last command, within 65 s, for 6 s", "sent, and not acknowledged")
    ]


async def test_readings_dated_ahead_or_without_power_are_no_readings(play):
    for device in (devices.ReportsAhead, power(lambda _: None)):
        assert failures(await play(device, RED, "after: 1min, expect: readings, max_gap: 20s"))


async def test_a_tunnel_that_breaks_between_two_looks_has_not_stayed_open(play):
    class SlowToReturn(devices.AcknowledgesOnly):
        period_s = 600

        async def _converse(self, channel):
            await super()._converse(channel)
            await self.clock.sleep(0.5)

    steps = "at: 5s, fault: session-cut, seconds: 1000", "expect: tunnel, during: 1h"
    [(_, seen)] = failures(await play(SlowToReturn, *steps))
    assert "the tunnel closed at" in seen


async def test_the_labs_wallbox_speaks_for_a_device_that_drives_it(play):
    charging = "do: plug-in", "expect: power, min_w: 11000, within: 15s"
    result = await play(devices.DrivesKeba, *charging, RED, *JUDGES.values(), wallbox="keba")
    assert [each.observed for each in result.verdicts if "meter of the lab's wallbox" in each.observed][1:] == [
        "0 W, by the meter of the lab's wallbox",
        "obeyed: 0 W from 2026-01-14T18:00:26+01:00, by the meter of the lab's wallbox",
        "11040 W at 2026-01-14T18:00:22+01:00, under a quota of 0 W, by the meter of the lab's wallbox",
    ]
    assert [each.passed for each in result.verdicts] == [True, True, True, False]


BOX_JUDGES = JUDGES | {"quota": "after: 70s, expect: quota"}


@pytest.mark.parametrize(
    ("device", "car", "words"),
    [
        (devices.ReportsZeroAndCharges, "do: plug-in", "11040 W at"),
        (devices.KebaGoesBack, "do: plug-in", "11040 W at"),
        (devices.Honest, "do: wait", "has sent the wallbox no command"),
        (devices.OnlyPollsKeba, "at: 20s, do: plug-in", "never started, limited or stopped"),
        (devices.ReportsZeroAndCharges, "at: 20s, do: plug-in", "11040 W at"),
        (devices.DrivesKeba, "do: wait", "no car wants power"),
        (devices.DrivesKeba, "do: plug-in, room_kwh: 0.001", "no car wants power"),
    ],
)
async def test_a_wallbox_that_is_idle_or_not_held_back_fails_the_device(play, device, car, words):
    for verdict in await each_alone(play, device, car, RED, judges=BOX_JUDGES, wallbox="keba"):
        assert (verdict.passed, words in verdict.observed) == (False, True), verdict


async def test_steps_that_need_the_wallbox_need_no_key_for_it(play):
    steps = "do: plug-in", RED, "expect: power, max_w: 0, within: 10s"
    steps += "expect: energy, kwh: 0", "at: 1min, expect: group-quota"
    assert failures(await play(devices.DrivesKeba, *steps)) == []
    seen = failures(await play(devices.Honest, *steps, "expect: house-power, max_w: 99000", "do: unplug"))
    assert ["no command" in text or "never spoken" in text for _, text in seen] == [True] * 4


async def test_between_two_ends_of_the_users_the_power_is_that_of_the_wallbox(tmp_path):
    path = written(tmp_path, EXTERNAL, ["expect: power, max_w: 0"], aemps=[{"program": "external"}])
    [result] = await run_scenario(load_scenario(path))
    assert "has sent the wallbox no command" in failures(result)[0][1]


async def test_a_reported_excess_counts_beside_the_wallbox(play):
    steps = "do: plug-in", RED, BOX_JUDGES["quota"], "expect: command"
    assert failures(await play(devices.DrivesKeba, *steps, wallbox="keba")) == []
    seen = failures(await play(devices.StopsKebaAndAdmitsMore, *steps, wallbox="keba"))
    assert ["11000 W at" in observed for _, observed in seen] == [True, True]


async def test_energy_at_a_wallbox_that_nobody_drives_is_no_pass(play):
    [(_, seen)] = failures(await play(devices.Honest, "after: 5s, expect: energy, kwh: 0", wallbox="keba"))
    assert "has sent the wallbox no command" in seen


async def test_a_failure_has_the_reading_the_limit_and_the_time_in_every_format(play):
    result = await play(LIARS["goes back after 3 s"][0], "at: 5s, fault: delay, seconds: 0.01", RED, JUDGES["power"])
    words = "11000 W at 2026-01-14T18:00:23+01:00, above the limit of 0 W, as the device reports"
    assert words in verdict_lines(result.verdicts[0])[1]
    assert words in ElementTree.fromstring(as_junit([result])).find(".//failure").get("message")
    [run] = as_json([result])["runs"]
    evidence = run["expectations"][0]["evidence"]
    assert (evidence["power_w"], evidence["max_w"], evidence["at"].second) == (FULL_W, 0, 23)
    assert (run["power_sources"], run["energy_kwh"]["house"]) == ({"house": "reports"}, pytest.approx(0.06, abs=0.005))
    page = render_report([result])
    for shown in (words, "</svg>as the device reports", "</svg>failed here", "</svg>1: delay", "did not measure"):
        assert shown in page
    assert "at the wallbox" not in page


OWN = {"program": ["mine"]}
REFUSED = {
    "ems": (
        {"sites": [{"ems": OWN}]},
        {
            "needs our EMS": "do: charge, energy_kwh: 1 | do: stop-charge | do: take-part, device: a"
            " | do: load-appliance, device: a, ready_in: 1 | expect: phase, phase: red | expect: prices"
            " | expect: phase-time, phase: red, at_most: 1 | expect: least-cost | expect: unkept, bound: max"
            " | expect: ran-once, device: a",
            "plain JSON": "do: rotate-keys | expect: keys",
            "no simulator": "do: weather | do: grid-state, phase: red | do: frequency, hz: 49"
            " | expect: comfort, device: a | fault: silent, device: a"
            " | fault: torn-frame, device: a | fault: bad-checksum, device: a",
            "the EMS of house is yours": "expect: log, part: ems, contains: a"
            " | fault: clock-skew, part: ems, seconds: 1",
        },
    ),
    "aemp": (
        {"aemps": [OWN]},
        {
            "needs our aEMP": "do: phase, phase: red | do: overstep, aemp: aemp | do: rotate-keys | do: grid-control"
            " | expect: command | expect: quota | expect: group-quota | expect: readings | expect: keys"
            " | expect: bought, sellers: {} | expect: series, meter: a | expect: gap, meter: a, status: silent"
            " | expect: reported, meter: a, taf: 7, value: 1 | expect: loss, meter: a",
            "the aEMP 'aemp' is yours": "fault: clock-skew, part: aemp, seconds: 1",
        },
    ),
    "gateway": (
        {"sites": [{"gateway": OWN}]},
        {
            "needs our gateway": "expect: message, to: ems | expect: tunnels | expect: tunnel-time, at_most: 1"
            " | fault: session-cut | fault: idle-cut | fault: socks-reply, code: 1 | fault: socks-method-86"
            " | fault: socks-no-options | fault: socks-empty-close | fault: expired-certificate"
        },
    ),
    "external": (
        {"sites": [EXTERNAL], "gwa": {"program": "external"}},
        {
            "cannot stop it": "fault: restart, part: ems | fault: gwa-down",
        },
    ),
}


@pytest.mark.parametrize("brought", REFUSED)
def test_a_step_that_cannot_apply_is_refused_with_its_line_before_the_run(smgwkit, tmp_path, brought):
    lab, causes = REFUSED[brought]
    steps = [(step, cause) for cause, text in causes.items() for step in text.split(" | ")]
    outcome = smgwkit(
        "lab", "run", written(tmp_path, {}, [step for step, _ in steps], **lab), "--dir", tmp_path / "lab"
    )
    assert (outcome.status, (tmp_path / "lab").exists()) == (2, False)
    for number, (line, (step, cause)) in enumerate(zip(outcome.err.splitlines(), steps, strict=True), start=2):
        assert f"mine.yaml:{number}: `{step.partition(',')[0]}` cannot apply: " in line
        assert cause in line


def test_only_the_sites_of_a_step_count_and_faults_alone_judge_nothing(tmp_path):
    sites = [{"name": "ours"}, {"name": "mine", "ems": OWN}]
    load_scenario(written(tmp_path, {}, ["do: charge, energy_kwh: 1, site: ours", "expect: quota"], sites=sites))
    with pytest.raises(InputError, match="nothing would judge your program"):
        load_scenario(written(tmp_path, {"ems": OWN}, ["fault: restart, part: ems"]))


async def test_a_program_that_ends_in_the_middle_fails_at_once(tmp_path):
    program = f"""
import sys; sys.path.insert(0, {str(EXAMPLES)!r})
import pathlib, own_ems
class Crashes(own_ems.Heater):
    low = 0
    def measure(self):
        self.low += self.power_w == 0
        return self.power_w if self.low < 3 else sys.exit("out of memory")
own_ems.REPORT_EVERY_S = 0.2
own_ems.main(pathlib.Path(sys.argv[1]), Crashes())
"""
    steps = "expect: power, min_w: 1000, within: 1min", "do: phase, phase: red"
    steps += "expect: power, max_w: 0, within: 20s, during: 1min", "expect: tunnel, open: false, within: 1s"
    site = {"ems": {"program": [sys.executable, "-c", program, "{lab}"]}}
    [result] = await run_scenario(load_scenario(written(tmp_path, site, steps)))
    assert [each.passed for each in result.verdicts] == [True, False, False]
    assert "ended with status 1 after printing 'out of memory'" in result.verdicts[1].observed
