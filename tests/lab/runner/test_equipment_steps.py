"""Each expectation about households and meters must be able to fail."""

import asyncio
import json
from contextlib import closing
from datetime import UTC, datetime
from http.client import HTTPConnection

import pytest

from smgwkit.base.errors import InputError
from smgwkit.lab import Lab, LabSpec
from smgwkit.lab.devices.meters import MbusMeter
from smgwkit.lab.runner.play import run_scenario
from smgwkit.lab.runner.scenario import load_scenario
from smgwkit.link.clock import SimulatedClock

SERIES = {"taf": 7, "registration_period_seconds": 900}
METERS = [{"id": "a", "power_w": 1000, "evaluations": [SERIES]}, {"id": "t", "feeds": ["a"], "evaluations": [SERIES]}]
PUMP = {"kind": "heat_pump", "id": "pump", "max_w": 2000, "heat_loss_w_per_k": 200, "heat_capacity_kwh_per_k": 1}
WASHER = {"kind": "appliance", "id": "washer", "programme": [{"minutes": 10, "power_w": 2000}]}


def load(tmp_path, site, *steps):
    lines = [f"sites: [{json.dumps(site)}]", "timeline:", *(f"  - {{{step}}}" for step in steps)]
    (tmp_path / "mine.yaml").write_text("\n".join(lines))
    return load_scenario(tmp_path / "mine.yaml")


async def check(tmp_path, site, *steps):
    """A step is a text, or a text with whether it must pass and what must be observed."""
    [result] = await run_scenario(load(tmp_path, site, *(each if isinstance(each, str) else each[0] for each in steps)))
    for verdict, (step, passes, words) in zip(
        result.verdicts, [s for s in steps if isinstance(s, tuple)], strict=False
    ):
        assert (verdict.passed, words in verdict.observed) == (passes, True), (step, verdict.observed)
    assert len(result.verdicts) == sum(isinstance(each, tuple) or "fault:" in each for each in steps)


async def test_household_expectations_can_fail(tmp_path):
    response = {"interval": 5, "loads": [{"group": "II", "id": "washer"}]}
    devices = [PUMP | {"via": "actuator", "min_w": 2000}, WASHER]
    await check(
        tmp_path,
        {"load_w": 300, "grid_meter": True, "devices": devices, "frequency_response": response},
        ("at: 1min, expect: comfort, device: pump", True, "°C"),
        ("expect: unkept, bound: max", False, "nothing"),
        ("expect: house-power, max_w: 200", False, "300 W"),
        ("expect: house-power, device: toaster, max_w: 0", False, "has no device 'toaster'"),
        "do: load-appliance, device: washer, ready_in: 601",
        ("expect: ran-once, device: washer", False, "0 ended"),
        "do: frequency, hz: 49",
        ("expect: house-power, device: washer, min_w: 2000, during: 20s", False, "0 W at"),
        "do: frequency, hz: 50",
        "do: weather, outdoor_c: -10",
        "do: grid-state, phase: red, max_w: 0",
        ("at: 20min, expect: ran-once, device: washer", False, "paused for"),
        ("expect: comfort, device: pump", False, "18."),
        ("expect: unkept, bound: max", True, "300 W against 0 W"),
        ("expect: unkept, bound: min", False, "nothing"),
    )


async def test_metering_expectations_can_fail(tmp_path):
    await check(
        tmp_path,
        {"meters": METERS},
        ("at: 16min, expect: series, meter: a, readings: 2", True, "2 readings"),
        ("expect: series, meter: a, readings: 3", False, "2 readings"),
        ("expect: gap, meter: a, status: silent", False, "only ok"),
        ("expect: reported, meter: a, taf: 7, value: 251", False, "250"),
        ("expect: loss, meter: t", False, "none now"),
        "fault: torn-frame, device: a, count: 3",
        "do: meter-power, meter: t, power_w: 1000",
        ("at: 47min, expect: series, meter: a", False, "1 gaps"),
        ("expect: loss, meter: t, flagged: false", False, "a loss of"),
        "fault: restart, part: aemp",
        ("after: 1s, expect: loss, meter: t, within: 2min", True, "a loss of"),
        "at: 59min, fault: wan-outage",
        ("at: 61min, expect: series, meter: t", False, "lacking"),
    )


async def test_a_value_that_the_meter_never_held_fails_the_series(tmp_path, monkeypatch):
    respond = MbusMeter.response

    def miscount(meter):
        meter.exchange(meter.serial, meter.import_wh + 100)
        return respond(meter)

    monkeypatch.setattr(MbusMeter, "response", miscount)
    await check(tmp_path, {"meters": METERS[:1]}, ("at: 1min, expect: series, meter: a", False, "did not hold"))


@pytest.mark.parametrize(
    ("site", "cause"),
    [
        ({"meters": METERS[::-1]}, "must be listed above it"),
        ({"devices": [PUMP, PUMP]}, "'pump' is taken"),
        ({"devices": [{"kind": "pv", "id": "roof"}]}, "needs its highest power"),
        ({"frequency_response": {"loads": [{"group": "I", "id": "fridge"}]}}, "give it a power_w"),
    ],
)
def test_faulty_equipment_is_refused(tmp_path, site, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, site, "expect: tunnel")


async def test_a_flagged_loss_is_in_the_api_the_console_and_the_metrics(tmp_path):
    clock = SimulatedClock(datetime(2026, 1, 1, tzinfo=UTC))
    spec = LabSpec(web=True, sites=[{"meters": [METERS[0], METERS[1] | {"power_w": 2000}]}])
    async with Lab(tmp_path, spec, clock) as lab:
        await clock.advance(1000)
        token = lab.aemp.config.web.tokens[0].get_secret_value()

        def get(path):
            with closing(HTTPConnection(str(lab.aemp.web_address))) as connection:
                connection.request("GET", path, headers={"Authorization": f"Bearer {token}"})
                return connection.getresponse().read().decode()

        api, console, metrics = [await asyncio.to_thread(get, path) for path in ("/api/v1/losses", "/", "/metrics")]
    [flag] = json.loads(api)["flagged"]
    assert (flag["feeder"], flag["verdict"], flag["loss_wh"]) == ("house/t", "loss", 500)
    assert "Flagged feeders" in console
    assert 'smgwkit_aemp_flagged_loss_watt_hours{feeder="house/t"} 500.0' in metrics
