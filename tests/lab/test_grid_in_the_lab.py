"""Trading, the control loop and the powerline link with real EMSs, gateways and an aEMP."""

from datetime import timedelta

import pandapower
import pytest

from smgwkit.grid import GridControl, GridControlConfig
from smgwkit.grid.powerline.transport import PowerlineSettings
from smgwkit.lab.laboratory import Lab
from smgwkit.lab.powerline import PowerlineLink
from smgwkit.lab.spec import LabSpec
from smgwkit.link.clock import SimulatedClock
from support.feeders import feeder, house_readings, solved, station_readings
from support.wiring import START

pytestmark = pytest.mark.filterwarnings("ignore")


async def connect(lab):
    assert await lab.clock.advance(600, until=lambda: all(site.connected for site in lab.aemp.sites()))
    await lab.clock.advance(10)


def charge(site):
    site.wallbox.plug_in()
    site.ems.service.request_charge(50, None)


async def test_figure_4_through_tunnels_of_all_three_scenarios(tmp_path):
    links = [("c", "north"), ("north", "p1"), ("north", "p2"), ("p1", "south"), ("p2", "south"), ("south", "p3")]
    spec = LabSpec(
        sites=[
            {"name": name, "hks": hks, "link": {"trading": {}}}
            for name, hks in {"c": 3, "p1": 4, "p2": 5, "p3": 3}.items()
        ],
        aemps=[{"config": {"trading": {"links": links, "junctions": ["north", "south"]}}}],
    )
    async with Lab(tmp_path, spec, SimulatedClock(START)) as lab:

        def limits():
            return {name: site.ems.service.in_force.max_w for name, site in lab.sites.items()}

        await connect(lab)
        await lab.aemp.set_phase("yellow", quotas_w={"c": 5100, "p1": 3000, "p2": 3000, "p3": 6000})
        charge(lab.sites["c"])
        await lab.clock.advance(180)
        assert limits() == {"c": 11100, "p1": 0, "p2": 0, "p3": 6000}
        assert lab.sites["c"].wallbox.power_w == pytest.approx(11040)
        assert lab.aemp.site("c").obeys

        await lab.sites["p1"].ems.stop()
        await lab.sites["p1"].ems.start()
        assert limits()["p1"] == 0

        await lab.aemp.set_phase("red", max_w=4200)
        await lab.clock.advance(120)
        assert set(limits().values()) == {4200}


async def test_the_loop_keeps_an_expected_peak_within_the_transformers_rating(tmp_path):
    net, _ = feeder(rating_kva=35)
    buses = {"house-1": "a6", "house-2": "b6"}
    pandapower.to_json(net, str(tmp_path / "net.json"))
    async with Lab(tmp_path / "lab", LabSpec(sites=[{"count": 2}], web=True), SimulatedClock(START)) as lab:

        def readings(network, now):
            solved(net, {bus: lab.sites[name].wallbox.power_w for name, bus in buses.items()})
            return house_readings(network, now - timedelta(days=1)) + station_readings(net, network, now)

        await connect(lab)
        config = GridControlConfig(
            network=tmp_path / "net.json",
            aemp={"url": f"http://{lab.aemp.web_address}", "token": lab.aemp.config.web.tokens[0]},
            sites={name: {"bus": bus} for name, bus in buses.items()},
            rules={"expected_peaks": [{"start": START, "end": START + timedelta(hours=1)}]},
        )
        async with GridControl(config, lab.clock, readings) as control:
            await lab.clock.advance(1)
            for site in lab.sites.values():
                charge(site)
            await lab.clock.advance(200)
            assert (control.decision.phase, control.last_error) == ("yellow", None)
        peaks_w = {bus: lab.sites[name].wallbox.peak_w(START, lab.clock.now()) for name, bus in buses.items()}
    assert 85 < solved(net, peaks_w).res_trafo.loading_percent[0] <= 90
    assert solved(net, dict.fromkeys(peaks_w, 11040)).res_trafo.loading_percent[0] > 110


async def test_a_tunnel_opens_and_red_arrives_over_powerline(tmp_path):
    clock = SimulatedClock(START)
    lab = Lab(tmp_path, LabSpec(aemps=[{"role": "grid-operator"}]), clock)
    link = PowerlineLink(PowerlineSettings(), clock)
    try:
        await lab.prepare(with_detours=True, with_tunnel_profiles=True)
        await lab.add(link)
        for detour, relay in zip(lab.site.plan.detours, lab.site.relays, strict=True):
            if detour.leg == "wan":
                await relay.stop()
                await link.relay(detour.target, listen=detour.listen)
        await lab.start_parts()
        assert await clock.advance(600, until=lambda: lab.ems.connected)
        assert 8 * link.medium.delivered_bytes / 1328 < clock.monotonic_s() < 60
        await clock.advance(30)
        await lab.aemp.set_phase("red")
        assert not await clock.advance(0.5, until=lambda: lab.ems.in_force.phase == "red")
        assert await clock.advance(5, until=lambda: lab.ems.in_force.phase == "red")
    finally:
        await lab.stop()
