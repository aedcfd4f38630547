import json
import sys
from datetime import timedelta
from xml.etree import ElementTree

import pytest

from smgwkit.aemp import Aemp
from smgwkit.lab.runner import workspace
from smgwkit.lab.runner.catalogue import bundled_scenarios
from smgwkit.lab.runner.expectations.link import _longest_gap_s
from smgwkit.lab.runner.play import run_scenario
from smgwkit.lab.runner.report.formats import as_json, verdict_lines
from smgwkit.lab.runner.scenario import load_scenario
from smgwkit.lab.runner.step import STEPS
from support.wiring import START

VARIANTS = [variant for name in bundled_scenarios() for variant in load_scenario(name).variants()]
# test_wheel.py runs the demo on HKS3, and compares it with the README.
NOT_RUN_ELSEWHERE = [each for each in VARIANTS if (each.name, each.label) != ("demo", "HKS3")]


def failures(result):
    return "\n".join(line for verdict in result.verdicts if not verdict.passed for line in verdict_lines(verdict))


@pytest.fixture
def scenario_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(*steps, **fields):
        lines = [f"{name}: {json.dumps(value)}" for name, value in fields.items()]
        path = tmp_path / "mine.yaml"
        path.write_text("\n".join(["timeline:", *(f"  - {step}" for step in steps), *lines]))
        return path

    return write


@pytest.mark.parametrize("scenario", NOT_RUN_ELSEWHERE, ids=lambda each: f"{each.name}-{each.label}")
async def test_bundled_scenario_passes(scenario):
    [result] = await run_scenario(scenario)
    assert result.verdicts
    assert failures(result) == ""


def test_every_fault_is_in_a_bundled_scenario():
    used = {step.name for scenario in VARIANTS for step, _ in scenario.steps}
    assert STEPS["fault"].keys() <= used


async def test_a_seed_repeats_a_run(scenario_file):
    path = scenario_file(
        "{expect: tunnel, within: 1min}", "{fault: socks-reply, code: 5, count: 4}", "{at: 10min, expect: tunnel}"
    )
    runs = [as_json(await run_scenario(load_scenario(path).changed(seed=seed))) for seed in (1, 1, 2)]
    assert runs[0] == runs[1]
    assert runs[0]["runs"][0]["tunnels"] != runs[2]["runs"][0]["tunnels"]


async def test_our_client_outlasts_each_socks_reply(scenario_file):
    steps = [
        step
        for code in range(1, 9)
        for step in (
            f"{{after: 1min, fault: socks-reply, code: {code}}}",
            f"{{expect: log, part: ems, contains: 'answered 0x0{code}', within: 1min}}",
            "{expect: tunnel, within: 2min}",
        )
    ]
    [result] = await run_scenario(load_scenario(scenario_file(*steps)))
    assert failures(result) == ""


@pytest.mark.parametrize(
    ("fault", "socks"), [("socks-method-86", {"method": 0x86}), ("socks-no-options", {"option_exchange": False})]
)
async def test_our_client_works_with_a_deviation_only_when_set_up_for_it(scenario_file, fault, socks):
    steps = f"{{fault: {fault}}}", "{after: 2min, expect: tunnel}"
    for site, passes in (({"socks": socks}, True), ({}, False)):
        [result] = await run_scenario(load_scenario(scenario_file(*steps, sites=[site])))
        assert [verdict.passed for verdict in result.verdicts] == [passes, True]


def test_failed_expectation_says_what_and_when_in_every_format(smgwkit, scenario_file, tmp_path):
    path = scenario_file(
        "{at: 90s, expect: power, min_w: 5000}",
        "{fault: delay, duration: 1ms}",
        description="<script>alert(1)</script>",
    )
    text = smgwkit("lab", "run", path)
    assert text.status == 1
    for words in (
        "draws at least 5000 W",
        "observed  0 W",
        "2026-01-14T18:01:30+01:00 (mine.yaml:2)",
        "it had no effect",
    ):
        assert words in text.out
    assert json.loads(smgwkit("lab", "run", path, "--format", "json").out)["passed"] is False
    assert len(ElementTree.fromstring(smgwkit("lab", "run", path, "--format", "junit").out).findall(".//failure")) == 2
    report = (tmp_path / "smgwkit-report.html").read_text()
    assert "&lt;script&gt;" in report
    assert "<script" not in report
    assert "SOCKS CONNECT aemp.lab:443" in report
    assert '"HAN leg">TLSv1.3 TLS_AES' in report


def test_faulty_file_gets_every_fault_with_its_line(smgwkit, scenario_file):
    path = scenario_file(
        "{expect: powr}",
        "{fault: delay, secnds: 3}",
        "{at: 5min}",
        "{expect: tunnel, site: nowhere}",
        "{expect: power}",
        "{expect: tunnel, open: false, aemp: amp}",
        "{fault: restart, part: gatway}",
        r'{do: run, command: ["a\0"]}',
    )
    outcome = smgwkit("lab", "run", path)
    assert outcome.status == 2
    causes = ("did you mean 'power'", "did you mean 'seconds'", "exactly one of", "no site matches", "give min_w")
    causes += ("did you mean 'aemp'", "did you mean 'gateway'", "NUL character")
    for number, (line, cause) in enumerate(zip(outcome.err.splitlines(), causes, strict=True), start=2):
        assert f"mine.yaml:{number}:" in line
        assert cause in line


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"start": "1969-01-01T00:00Z"}, "mine.yaml:3: start: the year must lie between"),
        ({"start": "9999-12-31T00:00Z"}, "mine.yaml:3: start: the year must lie between"),
        ({"sites": [{"proxy": {"dialect": "x"}}]}, "mine.yaml:3: sites[0].proxy: 'dialect' cannot be set"),
        ({"sites": [{"proxy": {"cls_id": "x"}}]}, "mine.yaml:3: sites[0].proxy: 'cls_id' cannot be set"),
        ({"aemps": [{"name": "lock"}]}, "cannot be named 'lock'"),
        ({"gwa": {"config": {"api": None}}}, "mine: the lab's gwa.yaml:"),
    ],
)
def test_a_lab_that_cannot_be_made_is_explained(smgwkit, scenario_file, fields, cause):
    outcome = smgwkit("lab", "run", scenario_file("{expect: tunnel}", **fields))
    assert outcome.status == 2
    assert cause in outcome.err


async def test_steps_that_have_nothing_to_show_fail(scenario_file):
    path = scenario_file(
        "{after: 10s, expect: tunnels, at_least: 2}",
        "{do: plug-in}",
        "{do: charge, energy_kwh: 1, leaves_in: 100d}",
        "{expect: least-cost}",
        "{do: phase, phase: red}",
        "{after: 10s, expect: quota}",
        "{fault: clock-skew, part: ems, seconds: -1000000000, criterion: Clock}",
        "{fault: expired-certificate}",
        "{fault: expired-certificate}",
        aemps=[{"name": "a", "role": "grid-operator"}, {"name": "b", "role": "supplier"}],
    )
    [result] = await run_scenario(load_scenario(path))
    seen = ("1 tunnels", "14 days", "needs a charge step", "no quota has stood", "the years 2000", "expired already")
    for verdict, words in zip(result.verdicts, seen, strict=False):
        assert (verdict.passed, words in verdict.observed) == (False, True), verdict
    assert [verdict.expected for verdict in result.criteria["Clock"]][-1] == "the fault clock-skew fires"


async def test_orders_in_quick_succession_do_not_prolong_the_grace(scenario_file):
    path = scenario_file(
        "{after: 10s, do: plug-in}",
        "{do: charge, energy_kwh: 10}",
        "{after: 20s, fault: stall}",
        *(f"{{after: 10s, do: phase, phase: yellow, max_w: {max_w}}}" for max_w in (5000, 5100, 5200)),
        "{after: 10s, expect: quota}",
    )
    [result] = await run_scenario(load_scenario(path))
    assert not result.verdicts[0].passed
    assert result.verdicts[0].observed == "11040 W at 2026-01-14T18:00:55+01:00, under a quota of 5100 W"


@pytest.mark.parametrize(
    ("spans", "gap_s"), [([], 0), ([(1, 9), (2, 3), (8, 10)], 0), ([(0, 2), (5, 9)], 3), ([(0, 4)], 6)]
)
def test_a_gap_is_a_time_with_no_tunnel_at_all(spans, gap_s):
    def at(second):
        return START + timedelta(seconds=second)

    assert _longest_gap_s([(at(start), at(end)) for start, end in spans], at(10)) == gap_s


def test_new_copies_a_listed_scenario_and_overwrites_nothing(smgwkit, tmp_path):
    assert "wan-outage" in smgwkit("lab", "list").out
    assert smgwkit("lab", "new", "wan-outage", tmp_path / "copy.yaml").status == 0
    assert len(load_scenario(tmp_path / "copy.yaml").steps) == len(load_scenario("wan-outage").steps)
    assert "exists already" in smgwkit("lab", "new", "demo", tmp_path / "copy.yaml").err
    assert "did you mean 'fleet'" in smgwkit("lab", "run", "flet").err


async def test_all_four_parts_can_be_programs_of_the_users(scenario_file):
    def own(name):
        return {"program": [sys.executable, "-m", "smgwkit.cli", name, "run", "{config}"]}

    site = {"hks": 5, "ems": own("ems"), "gateway": own("gateway")}
    ready = "import os, sys; sys.exit(not os.path.exists(os.environ['SMGWKIT_LAB'] + '/lab.json'))"
    path = scenario_file(
        "{expect: tunnel, within: 2min}",
        json.dumps({"do": "run", "command": [sys.executable, "-c", ready]}),
        sites=[site],
        aemps=[own("aemp")],
        gwa=own("gwa"),
    )
    [result] = await run_scenario(load_scenario(path))
    assert not result.simulated
    assert failures(result) == ""


@pytest.mark.parametrize(
    ("room_bytes", "environment", "simulated", "in_memory"),
    [(0, "", True, True), (1 << 60, "", True, False), (0, "/tmp", True, False), (0, "", False, False)],
)
def test_a_simulated_lab_is_kept_in_memory_if_it_fits(
    tmp_path, monkeypatch, room_bytes, environment, simulated, in_memory
):
    monkeypatch.setattr(workspace, "_MEMORY_FOLDER", str(tmp_path))
    monkeypatch.setattr(workspace, "_SPARE_ROOM_BYTES", room_bytes)
    monkeypatch.setenv("TMPDIR", environment)
    with workspace.throwaway_folder(1, simulated=simulated) as folder:
        assert (folder.parent == tmp_path) == in_memory
    assert not folder.exists()


async def test_an_announced_phase_is_awaited_by_the_clock_of_the_aemp(scenario_file, monkeypatch):
    samples, sites = [], Aemp.sites
    monkeypatch.setattr(Aemp, "sites", lambda aemp: samples.append(1) or sites(aemp))
    path = scenario_file(
        "{fault: clock-skew, part: aemp, seconds: -3000}",
        "{do: phase, phase: red, starts_in: 1min}",
        "{after: 1h, expect: tunnel}",
    )
    [result] = await run_scenario(load_scenario(path))
    red = result.ordered["house"][-1]
    assert (red.phase, round((red.at - result.started_at).total_seconds())) == ("red", 3060)
    assert len(samples) < 100
