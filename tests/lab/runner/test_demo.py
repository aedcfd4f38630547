"""The demo passes, and each of its criteria fails when its part is broken."""

import json
import re
from dataclasses import replace
from itertools import takewhile

import pytest

from smgwkit.ems.devices.wallboxes.charge_point import ChargePoint
from smgwkit.gateway.profile_store import ProfileStore
from smgwkit.gateway.tunnels import TunnelTable
from smgwkit.lab.devices.keba import KebaSimulator
from smgwkit.lab.runner.scenario import load_scenario
from smgwkit.link.tunnel.ends import ClsEnd
from smgwkit.link.tunnel.mqtt import MqttSession
from smgwkit.profiles.models.connections import ProfileSet

CONFIGURATION, COMMUNICATION, STEERING, CONTROL = "Configuration", "Communication", "Steering by aEMP", "Control by EMS"


@pytest.fixture
def demo(smgwkit, tmp_path):
    def run(*options):
        outcome = smgwkit("demo", "--hks", 3, "--format", "json", "--report", tmp_path / "report.html", *options)
        [result] = json.loads(outcome.out)["runs"]
        assert outcome.status == (0 if result["passed"] else 1)
        assert list(result["criteria"]) == [CONFIGURATION, COMMUNICATION, STEERING, CONTROL]
        return result, {name for name, passed in result["criteria"].items() if not passed}

    return run


@pytest.fixture
def evening(monkeypatch):
    """End the demo before its night, for faults that show in the evening."""

    def load(name):
        whole = load_scenario(name)
        return replace(whole, steps=tuple(takewhile(lambda each: (each[0].at or 0) < 7200, whole.steps)))

    monkeypatch.setattr("smgwkit.lab.runner.scenario.load_scenario", load)


def test_real_prices_with_negative_hours(demo, shared_data, tmp_path):
    result, failed = demo("--prices", shared_data / "prices" / "smard_de_hour_2025-05-10_12_negative.csv")
    assert failed == set()
    assert result["started_at"] == "2025-05-10T16:00:00+00:00"
    [cost] = result["costs"]
    assert cost["cost_eur"] < cost["at_once_eur"]
    report = (tmp_path / "report.html").read_text()
    assert "smard_de_hour" in report
    assert not re.search(r"(src|href)=\"(?!#)", report)


def test_cost_is_what_the_prices_imply(demo, tmp_path):
    hours = [f"2025-01-{6 + hour // 24:02}T{hour % 24:02}:00:00+01:00" for hour in range(17, 33)]
    cents = {"22": 10, "23": 10, "02": 5}  # 02:00 is yellow: 6 kWh at 5 ct, 22.08 kWh at 10, the rest at 30.
    rows = [f"{hour},{cents.get(hour[11:13], 30) / 100}" for hour in hours]
    (tmp_path / "prices.csv").write_text("\n".join(["start,eur_per_kwh", *rows]))
    result, failed = demo("--prices", tmp_path / "prices.csv")
    assert failed == set()
    assert result["costs"][0]["cost_eur"] == pytest.approx(0.3 + 2.208 + 1.92 * 0.3, abs=0.02)
    assert result["costs"][0]["at_once_eur"] == pytest.approx(22.08 * 0.3 + 7.92 * 0.1, abs=0.02)


def test_gateway_that_alters_a_profile_fails_configuration(demo, evening, monkeypatch):
    change = ProfileStore.change

    def altered(store, put, delete=()):
        return change(store, ProfileSet.of(each.model_copy(update={"name": "other"}) for each in put.all()), delete)

    monkeypatch.setattr(ProfileStore, "change", altered)
    assert demo()[1] == {CONFIGURATION}


def test_gateway_that_relays_nothing_fails_communication(demo, evening, monkeypatch):
    relay = TunnelTable.relay

    def swallowing(table, profiles, han, wan):
        tunnel = relay(table, profiles, han, wan)
        han.consume(len)
        monkeypatch.setattr(ClsEnd, "retry_delay_s", lambda _: 86_400)  # Hours of handshakes would show no more.
        return tunnel

    monkeypatch.setattr(TunnelTable, "relay", swallowing)
    assert demo()[1] == {COMMUNICATION, STEERING, CONTROL}


@pytest.mark.parametrize("kind", ["grid", "prices"])
def test_messages_that_never_arrive_fail_steering(demo, monkeypatch, request, kind):
    if kind == "grid":
        request.getfixturevalue("evening")
    subscribe = MqttSession.subscribe
    other = {"grid": "prices", "prices": "grid"}[kind]

    def narrowed(session, *filters, **options):
        return subscribe(session, *(each.replace("house/down/#", f"house/down/{other}") for each in filters), **options)

    monkeypatch.setattr(MqttSession, "subscribe", narrowed)
    assert demo()[1] == {STEERING, CONTROL}


def test_wallbox_that_overdraws_fails_control(demo, evening, monkeypatch):
    offer = KebaSimulator._offer
    monkeypatch.setattr(KebaSimulator, "_offer", lambda box, current_a: offer(box, current_a and 16))
    assert demo()[1] == {CONTROL}


def test_ems_that_ignores_prices_fails_control(demo, monkeypatch):
    request = ChargePoint.request
    monkeypatch.setattr(ChargePoint, "request", lambda point, energy_kwh, _departure: request(point, energy_kwh, None))
    assert demo()[1] == {CONTROL}
