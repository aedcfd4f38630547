"""The scenario steps for feeders, trading and powerline. The bundled scenarios show them pass; here they fail."""

import pandapower
import pytest

from smgwkit.base.errors import InputError
from smgwkit.lab.runner.catalogue import copy_scenario
from smgwkit.lab.runner.play import run_scenario
from smgwkit.lab.runner.report.page import render_report
from smgwkit.lab.runner.scenario import load_scenario
from support.feeders import feeder, solved

pytestmark = pytest.mark.filterwarnings("ignore")


def written(folder, text):
    (folder / "mine.yaml").write_text(text)
    return folder / "mine.yaml"


async def outcomes(folder, text):
    [result] = await run_scenario(load_scenario(written(folder, text)))
    return result, [(verdict.passed, verdict.observed) for verdict in result.verdicts]


async def test_your_own_network_is_judged_by_its_power_flow(tmp_path):
    net, _ = feeder(rating_kva=25)
    net.trafo["name"] = "<station>"
    pandapower.to_json(net, str(tmp_path / "net.json"))
    result, seen = await outcomes(
        tmp_path,
        """
        feeder: {network: net.json, buses: {house: a6}}
        timeline:
          - {at: 30s, expect: feeder, overloaded: true}
          - {expect: feeder, min_voltage_pu: 1.0}
          - {do: plug-in}
          - {do: charge, energy_kwh: 10}
          - {after: 30s, do: unplug}
          - {after: 30s, expect: feeder}
        """,
    )
    assert [passed for passed, _ in seen] == [False, False, False]
    peak = f"{solved(net, {'a6': 11040}).res_trafo.loading_percent[0]:.0f}%"
    assert seen[2][1].startswith(f"up to {peak} at trafo 0")
    report = render_report([result])
    assert f"<td>{peak}</td>" in report
    assert "The car of house" in report
    assert "<station>" not in report


async def test_group_quota_purchases_and_times_can_fail(tmp_path):
    _, seen = await outcomes(
        tmp_path,
        """
        sites: [{name: a, powerline: {}}, {name: b}]
        aemps: [{role: grid-operator}]
        trading: {links: [[a, b]]}
        timeline:
          - {expect: tunnel-time, site: a, at_most: 5s, within: 1min}
          - {expect: tunnel-time, site: b, at_least: 5s, at_most: 1min}
          - {expect: group-quota}
          - {do: plug-in, site: a}
          - {do: charge, site: a, energy_kwh: 10}
          - {after: 30s, fault: stall, site: a}
          - {do: phase, phase: yellow, max_w: 5000}
          - {after: 30s, expect: phase-time, phase: yellow, site: a, at_most: 1min}
          - {expect: bought, site: a, sellers: {b: 5000}}
          - {expect: group-quota}
          - {do: grid-control}
        """,
    )
    expected = ["at 1328 bit/s", "took 0 s", "at no time", "not after 30 s", "nothing", "11040 W", "needs a feeder"]
    for (passed, observed), words in zip(seen[:-1], expected, strict=True):
        assert not passed
        assert words in observed


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("trading: {links: [[house, hose]]}", "'hose' is neither a site nor"),
        ("sites: [{powerline: {bits_per_second: 0}}]", "bits_per_second"),
        ("feeder: {network: net.json, streets: 3}", "streets describes the generated streets"),
        ("  - {do: grid-control, rules: {hold: 5}}", "hold_seconds"),
    ],
)
def test_a_faulty_file_is_explained(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario(written(tmp_path, f"timeline:\n  - {{expect: tunnel}}\n{text}"))


def test_a_copy_loads_anywhere_and_names_the_extra_that_it_needs(smgwkit, tmp_path, monkeypatch):
    copy_scenario("congested-feeder", tmp_path / "copy.yaml")
    assert load_scenario(tmp_path / "copy.yaml").file == load_scenario("congested-feeder").file
    monkeypatch.setattr("smgwkit.base.imports.find_spec", lambda module: None)
    outcome = smgwkit("lab", "run", tmp_path / "copy.yaml")
    assert outcome.status == 2
    assert "pip install '.[grid]'" in outcome.err
