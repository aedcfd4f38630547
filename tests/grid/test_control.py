"""The loop against a real aEMP, with sites that report over MQTT."""

from contextlib import AsyncExitStack
from datetime import timedelta
from itertools import groupby

import pandapower
import pytest

from smgwkit.aemp import Aemp
from smgwkit.grid import GridControl, GridControlConfig
from smgwkit.link.clock import SimulatedClock
from smgwkit.wire.messages import Held
from support.feeders import feeder, house_readings, solved, station_readings
from support.fleets import TOKEN, WEB, Estate
from support.wiring import START

pytestmark = pytest.mark.filterwarnings("ignore")

BUSES = {"a": "a6", "b": "b6"}


class Loop:
    async def start(self, stack, folder):
        self.stack, self.clock, self.wish_w, self.metered = stack, SimulatedClock(START), 11000, True
        self.net, _ = feeder(rating_kva=35)
        self.powers = None
        self.network_file = folder / "net.json"
        pandapower.to_json(self.net, str(self.network_file))
        self.estate = Estate(folder / "pki", dict.fromkeys(BUSES, ("t1", "north")))
        await self.start_aemp(folder / "state")

    async def start_aemp(self, state):
        stack, estate = self.stack, self.estate
        config = estate.config(state, web=WEB, role="grid-operator", release_seconds=0)
        self.aemp = await stack.enter_async_context(Aemp(config, self.clock))
        self.sites = {name: await estate.connect(self.aemp.address, name, self.clock) for name in BUSES}
        for site in self.sites.values():
            stack.callback(site.session.channel.abort)
        await self.clock.advance(1)

    async def start_control(self, token=TOKEN):
        config = GridControlConfig(
            network=self.network_file,
            aemp={"url": f"http://{self.aemp.web_address}", "token": token},
            sites={name: {"bus": bus} for name, bus in BUSES.items()},
            rules={"hold_seconds": 60},
            state=self.network_file.with_name("state.json"),
        )
        self.draw()
        await self.clock.advance(1)
        self.control = await self.stack.enter_async_context(GridControl(config, self.clock, self.readings))
        await self.clock.advance(1)

    def draw(self):
        quotas = {name: site.states[-1].max_w for name, site in self.sites.items()}
        powers = {name: self.wish_w if quota is None else min(self.wish_w, quota) for name, quota in quotas.items()}
        if powers != self.powers:
            solved(self.net, {BUSES[name]: power_w for name, power_w in powers.items()})
        self.powers = powers
        for name, site in self.sites.items():
            site.report(powers[name])

    def readings(self, network, now):
        live = station_readings(self.net, network, now) if self.metered else []
        return house_readings(network, now - timedelta(days=1)) + live

    async def minutes(self, count):
        phases = ""
        for _ in range(count):
            self.draw()
            await self.clock.advance(60)
            phases += self.sites["a"].phase[0]
        return phases


@pytest.fixture
async def loop(tmp_path):
    async with AsyncExitStack() as stack:
        loop = Loop()
        await loop.start(stack, tmp_path)
        yield loop


async def test_an_overload_is_ended_through_the_aemp_with_one_command_a_phase(loop):
    await loop.start_control()
    assert loop.net.res_trafo.loading_percent[0] > 110
    assert await loop.minutes(3) == "ryy"
    assert 85 < loop.net.res_trafo.loading_percent[0] <= 90
    assert len({site.states[-1].command for site in loop.sites.values()}) == 1
    loop.wish_w = 0
    assert await loop.minutes(2) == "yg"
    assert [(each.phase, each.open_sites) for each in await loop.aemp.commands()] == [("yellow", 0), ("red", 0)]


async def test_a_restarted_loop_keeps_its_own_red_while_the_feeder_is_unobservable(loop):
    await loop.start_control()
    await loop.control.stop()
    loop.metered = False
    await loop.start_control()
    assert await loop.minutes(2) == "rr"
    assert "unobservable" in loop.control.last_error
    loop.metered = True
    assert await loop.minutes(2) == "ry"


async def test_an_operators_stricter_command_is_never_eased(loop):
    await loop.start_control()
    await loop.aemp.set_phase("red", sites=["b"], max_w=0)
    assert await loop.minutes(3) == "ryy"
    assert loop.sites["b"].states[-1].max_w == 0


async def test_a_limit_set_by_hand_outlasts_tightening_and_a_restart_until_it_is_replaced(loop):
    loop.wish_w = 0
    await loop.aemp.set_phase("yellow", max_w=10500)
    await loop.start_control()
    assert await loop.minutes(2) == "yy"
    assert len(await loop.aemp.commands()) == 1
    loop.wish_w = 11000
    assert await loop.minutes(1) == "r"
    await loop.control.stop()
    loop.wish_w = 0
    await loop.start_control()
    await loop.minutes(4)
    assert loop.control.decision.phase == "green"
    assert {(site.phase, site.states[-1].max_w) for site in loop.sites.values()} == {("yellow", 10500)}
    await loop.aemp.set_phase("green")
    assert await loop.minutes(1) == "g"


async def test_a_limit_set_by_hand_outlasts_the_aemps_database(loop, tmp_path):
    await loop.aemp.set_phase("yellow", max_w=10500, end=START + timedelta(minutes=7))
    await loop.start_control()
    assert await loop.minutes(1) == "r"
    held = {name: site.states[-1] for name, site in loop.sites.items()}
    await loop.control.stop()
    await loop.aemp.stop()
    (tmp_path / "state" / "aemp.db").unlink()
    await loop.start_aemp(tmp_path / "state")
    loop.wish_w, loop.sites["b"].states[:] = 0, [held["b"]]
    await loop.sites["a"].send(Held(state=held["a"]))
    await loop.clock.advance(1)
    await loop.start_control()
    await loop.minutes(4)
    assert (loop.control.decision.phase, loop.sites["a"].states[-1].max_w) == ("green", 10500)
    assert (loop.sites["b"].states, "b cannot be steered" in loop.control.last_error) == ([held["b"]], True)
    assert (await loop.minutes(4))[-1] == "g"


async def limits_w(loop, minutes):
    """Every change, since a release may be over within the minute."""
    states = loop.sites["a"].states
    first = len(states) - 1
    await loop.minutes(minutes)
    return [limit_w for limit_w, _ in groupby(state.max_w for state in states[first:])]


@pytest.mark.parametrize("is_cancelled", [False, True])
async def test_a_site_that_is_held_at_a_hidden_limit_is_not_released_into_the_overload(loop, is_cancelled):
    await loop.aemp.set_phase("red", max_w=0)
    await loop.start_control()
    green = await loop.aemp.set_phase("green", end=loop.clock.now() + timedelta(minutes=9))
    await loop.minutes(2)
    assert await limits_w(loop, 6) == [0]
    if is_cancelled:
        await loop.aemp.cancel(green.id)
    assert await limits_w(loop, 5) == [0]
    assert loop.control.decision.phase == "green"


async def test_the_end_of_an_operators_red_does_not_bring_the_overload_back(loop):
    await loop.start_control()
    await loop.minutes(3)
    await loop.aemp.set_phase("red", max_w=0, end=loop.clock.now() + timedelta(seconds=210))
    await loop.minutes(1)
    assert await limits_w(loop, 5) == [0, loop.control.decision.quotas_w["a"]]


async def test_a_wrong_token_is_explained(loop):
    await loop.start_control(token="another")
    assert "refuses the token" in loop.control.last_error
