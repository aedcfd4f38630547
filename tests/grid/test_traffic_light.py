from datetime import timedelta

import pytest

from smgwkit.grid import estimate_state
from smgwkit.grid.traffic_light import ControlledSite, PhaseRules, SitePower, TrafficLight
from support.feeders import HOUSES, NOW, feeder, house_readings, solved, station_readings

pytestmark = pytest.mark.filterwarnings("ignore")


class Street:
    """Cars that obey, on a feeder that pandapower solves."""

    def __init__(self, sites=None, rules=None, **ratings):
        self.net, self.network = feeder(**ratings)
        sites = {name: ControlledSite(bus=name, **(sites or {}).get(name, {})) for name in HOUSES}
        self.light = TrafficLight(self.network, sites, PhaseRules(**rules or {}))
        self.now, self.powers = NOW, None

    def draw(self, wish_w):
        quotas = self.light.decision.quotas_w
        powers = {name: min(wish_w, quotas.get(name, wish_w)) for name in HOUSES}
        if powers != self.powers:
            solved(self.net, powers)
        self.powers = powers
        return {name: SitePower(power_w) for name, power_w in powers.items()}

    def step(self, wish_w):
        powers = self.draw(wish_w)
        readings = house_readings(self.network, self.now - timedelta(days=1))
        readings += station_readings(self.net, self.network, self.now)
        estimate = estimate_state(self.network, readings, self.now, controlled_kw=self.light.controlled_kw(powers))
        self.now += timedelta(minutes=5)
        return self.light.decide(estimate, powers)


PEAK = {"expected_peaks": [{"start": NOW + timedelta(minutes=5), "end": NOW + timedelta(minutes=20)}]}


def test_an_overload_turns_red_then_yellow_and_green_only_when_the_cars_are_done():
    street = Street()
    phases = [street.step(wish_w).phase[0] for wish_w in [0] + [11000] * 7 + [0] * 3]
    assert "".join(phases) == "grrryyyyyyg"


def test_a_load_that_hovers_about_the_threshold_changes_the_phase_once():
    street = Street()
    phases = [street.step(wish_w).phase[0] for wish_w in [5400, 6000, 5400, 6000, 5400, 5400, 5400]]
    assert "".join(phases) == "gyyyyyy"


def test_an_expected_peak_never_overloads_and_its_quotas_are_sent_once():
    street = Street(rules=PEAK)
    assert solved(street.net, dict.fromkeys(HOUSES, 11000)).res_trafo.loading_percent[0] > 150
    first = street.step(0)
    assert (first.phase, len(set(first.quotas_w.values()))) == ("yellow", 1)
    for _ in range(3):
        assert street.step(11000).commands_the_same(first)
        assert 86 < street.net.res_trafo.loading_percent[0] <= 90


def test_a_thin_cable_holds_back_only_its_own_street():
    street = Street(rules=PEAK, rating_kva=250, street_a_ka=0.07)
    quotas = street.step(0).quotas_w
    assert {quotas[name] for name in HOUSES[6:]} == {11000}
    assert len({quotas[name] for name in HOUSES[:6]}) == 1
    assert 86 < solved(street.net, quotas).res_line.loading_percent.max() <= 90


def test_the_voltage_limits_quotas_too():
    limits = {"green": (70, 0.995), "yellow": (90, 0.99), "red": (100, 0.9)}
    rules = {name: {"loading_percent": percent, "voltage_pu": pu} for name, (percent, pu) in limits.items()}
    street = Street(rules=PEAK | rules, rating_kva=250)
    assert 0.99 <= solved(street.net, street.step(0).quotas_w).res_bus.vm_pu.min() < 0.991


def test_a_large_guarantee_is_kept_and_a_small_need_is_shared_out():
    street = Street({"a1": {"guaranteed_w": 10500}, "b1": {"guaranteed_w": 0, "max_w": 1000}}, PEAK)
    quotas = street.step(0).quotas_w
    assert 86 < solved(street.net, quotas).res_trafo.loading_percent[0] <= 90
    assert (quotas.pop("a1"), quotas.pop("b1"), len(set(quotas.values()))) == (10500, 1000, 1)


@pytest.mark.parametrize(
    ("ratings", "bus", "others_w", "phase"),
    [
        ({}, "b1", 7000, "red"),
        ({}, "b1", -12000, "green"),
        ({"rating_kva": 250, "street_a_ka": 0.07}, "a1", 8000, "red"),
        ({"rating_kva": 250, "street_a_ka": 0.07}, "b1", 8000, "green"),
    ],
)
def test_a_small_site_is_held_back_just_where_that_helps_an_overload(ratings, bus, others_w, phase):
    net, network = feeder(**ratings)
    solved(net, dict.fromkeys(HOUSES, others_w))
    estimate = estimate_state(network, house_readings(network) + station_readings(net, network), NOW)
    assert max(estimate.loading_percent.values()) > 100
    light = TrafficLight(network, {"small": ControlledSite(bus=bus, guaranteed_w=0, max_w=2000)}, PhaseRules())
    assert light.decide(estimate, {}).phase == phase


def test_guarantees_that_do_not_fit_are_kept_and_reported():
    decision = Street(rules=PEAK, rating_kva=50).step(0)
    assert set(decision.quotas_w.values()) == {4200}
    assert not decision.guarantees_fit
