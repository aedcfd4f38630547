"""Cases that chance would seldom bring about, played in a calm. Every judgement goes on meanwhile."""

import re
from contextlib import AsyncExitStack
from functools import partial
from itertools import pairwise

from chaos.backups import LOSSES
from chaos.faults import ODD_S
from chaos.house import HURRY_S, KEBA, OCPP, WALLBOXES
from chaos.judges.limits import POLL_S, REACTION_S
from chaos.judges.mandate import ALL
from smgwkit.lab.devices.car import Car

_HOUR_S = 3600
_MOST_STOPS = 6
_LEAST_SHARE = 0.95


class Drills:
    """Each begins with all sites connected and green."""

    def __init__(self, world, faults, house):
        self._world, self._clock, self._dispatcher = world, world.clock, world.dispatcher
        self._faults, self._house, self._site = faults, house, house.name

    async def full_disk(self, kind, *, from_the_start):
        """Red must stop a charging car, and the program must say what ails it."""
        world, house, program = self._world, self._house, self._faults.program(kind, self._site)
        what = f"{program.name}, {'started on' if from_the_start else 'running into'} a full disk"
        await self._charge(house, KEBA)
        world.errors.clear()
        began_s = world.now_s
        async with self._faults.on_full_disk(program, from_the_start=from_the_start):
            await world.until(lambda: house.witness.connected_s >= began_s, 1800, step_s=5)
            await house.request_charge(KEBA, HURRY_S)
            await self._dispatcher.order("green", sites=[self._site])
            if not await world.until(lambda: house.box(KEBA).power_w, 1800, step_s=5):
                world.violation("full disk", f"{what}: {self._site} does not charge in green")
            await self._clock.sleep(REACTION_S)
            await self._dispatcher.order("red", sites=[self._site])
            await self._clock.sleep(REACTION_S)
            if house.power_w:
                world.violation("full disk", f"{what}: {self._site} draws {house.power_w:.0f} W in red")
            await world.mark_profile(None, self._site)
            await self._clock.sleep(20)
        said = [text for name, text in world.errors if name == program.name]
        if not any(re.search(r"\w\.db: .*disk.*full", text) for text in said):
            world.violation("full disk", f"{what}: no error names the file and the cause; it said {said[:3]}")

    async def long_full_disk(self):
        """The aEMP can store no reading for longer than a sealed message stays fresh."""
        await self._dispatcher.order("yellow", group=ALL)
        async with self._faults.on_full_disk(self._world.programs["aemp"], from_the_start=False) as make_room:
            await self._clock.sleep(1.5 * _HOUR_S)
            make_room()
            await self._clock.sleep(0.5 * _HOUR_S)

    async def unstored_reading(self):
        """A reading is the first to find the aEMP's disk full, and then the aEMP is killed."""
        await self._dispatcher.order("yellow", group=ALL)
        async with self._faults.on_full_disk(self._world.programs["aemp"], from_the_start=False):
            await self._clock.sleep(1000)

    async def lost_database(self, how):
        """Red must stand, and the aEMP must ask until the operator has answered."""
        world = self._world
        await self._charge(self._house, KEBA)
        await self._faults.backups.take()
        await self._dispatcher.order("red", group=ALL)
        await self._clock.sleep(60)
        await self._faults.lose_database(how, 60)
        await self._dispatcher.order("red", sites=[self._site], start_s=world.now_s + 2 * _HOUR_S)
        await world.await_sites()
        recovery, problems = world.aemp.desk.recovery(), world.aemp.problems()
        if not (recovery.needed and recovery.learnt_commands and "recovery" in problems):
            world.violation("health", f"after {how} under red, the aEMP does not ask: {recovery!r}, {problems}")

    async def missing_sites_file(self):
        await self._charge(self._house, KEBA)
        await self._dispatcher.order("red", sites=[self._site])
        await self._clock.sleep(60)
        await self._faults.start_without_sites(60)
        await self._world.await_sites()

    async def red_then_yellow(self):
        """First yellow from the end of red, and then yellow on top of a red that is cancelled."""
        for house in self._world.houses.values():
            await self._charge(house, KEBA)
        for _ in range(3):
            turn_s = self._world.now_s + 120
            await self._dispatcher.order("red", group=ALL, end_s=turn_s)
            await self._dispatcher.order("yellow", group=ALL, start_s=turn_s)
            await self._clock.sleep(450)
            await self._dispatcher.order("green", group=ALL)  # A yellow that still stood would fill the next gap.
            await self._clock.sleep(60)
        red = await self._dispatcher.order("red", group=ALL)
        await self._clock.sleep(120)
        await self._dispatcher.cancel(red)
        await self._dispatcher.order("yellow", group=ALL)
        await self._clock.sleep(400)

    async def newcomer(self):
        """The site is enrolled under red, and then moved from red to green and back."""
        dispatcher = self._dispatcher
        await self._charge(self._house, KEBA)
        async with dispatcher.absence(self._site):
            await dispatcher.order("red", group=ALL)
        await self._world.await_sites()
        await dispatcher.order("green", group=ALL)
        await dispatcher.order("red", group=dispatcher.mandate.groups[self._site])
        for _ in range(2):
            await dispatcher.move(self._site)
            await self._clock.sleep(400)

    async def late_command(self):
        """Yellow is ordered during a stall, in which a reading of full power is taken."""
        await self._charge(self._house, KEBA)
        await self._dispatcher.order("yellow", sites=[self._site], max_w=14_000, end_s=self._world.now_s + 100)
        async with self._faults.meanwhile("stall", self._site, 180):
            await self._dispatcher.order("yellow", sites=[self._site], max_w=4200)
        await self._clock.sleep(120)

    async def refused_command(self):
        """The clocks of idle sites are an hour ahead, so they refuse yellow. Then a car comes."""
        world = self._world
        async with AsyncExitStack() as faults:
            for house in world.houses.values():
                for name in WALLBOXES:
                    house.unplug(name)
                skew = self._faults.meanwhile(
                    "clock-skew", house.name, 1.2 * _HOUR_S, part="ems", seconds=_HOUR_S + ODD_S
                )
                await faults.enter_async_context(skew)
            number = await self._dispatcher.order("yellow", group=ALL, max_w=3000)
            await self._clock.sleep(1.1 * _HOUR_S)
            await self._charge(self._house, KEBA)
            for delivery in (await world.aemp.command(number)).deliveries:
                if delivery.state == "obeyed":
                    world.violation("verdicts", f"command {number} is obeyed while {delivery.site} refuses it")
                if not ("sites" in world.aemp.problems() and world.aemp.site(delivery.site).problem):
                    world.violation("health", f"{delivery.site} has refused commands for an hour, and health is clean")

    async def unheard_box(self):
        """Two cars share a quota. The EMS restarts while the box that charges is out of reach."""
        house = self._house
        await self._dispatcher.order("yellow", sites=[self._site])
        for first, second in (WALLBOXES, WALLBOXES[::-1]):
            house.unplug(second)
            await self._charge(house, first)
            await self._clock.sleep(POLL_S)
            with house.silenced(first):
                await self._restart_ems(5)
                await self._charge(house, second, within_s=60)
                await self._clock.sleep(POLL_S)
            await self._clock.sleep(POLL_S + 60)

    async def restart_without_link(self):
        """The EMS restarts under red while its line is down, so only its own disk knows of the limit."""
        await self._charge(self._house, KEBA)
        await self._dispatcher.order("red", sites=[self._site])
        await self._clock.sleep(60)
        async with self._faults.meanwhile("wan-outage", self._site, 900):
            await self._restart_ems(5)
        await self._world.await_sites()

    async def red_without_ems(self):
        """An announced red begins while the EMS is down, so only the wallbox's own timer can keep it."""
        await self._charge(self._house, KEBA)
        start_s = self._world.now_s + 200
        await self._dispatcher.order("red", sites=[self._site], start_s=start_s, end_s=start_s + 900)
        await self._clock.sleep(100)
        await self._restart_ems(1200)
        await self._world.await_sites()

    async def urgent_car(self):
        """A car that is in a hurry takes the quota over from one at the slower box, and then hands it back."""
        await self._dispatcher.order("yellow", sites=[self._site])
        self._house.unplug(OCPP)
        await self._charge(self._house, KEBA)
        await self._clock.sleep(_HOUR_S)
        await self._charge(self._house, OCPP, within_s=60)
        await self._clock.sleep(600)
        self._house.unplug(OCPP)
        await self._clock.sleep(120)

    async def competing_cars(self):
        """Two cars past their departure share 6 kW for two hours."""
        world, house, span_s = self._world, self._house, 2 * _HOUR_S
        await self._dispatcher.order("yellow", sites=[self._site])
        for name in WALLBOXES:
            await self._charge(house, name, within_s=60)
        began_s = world.now_s
        await self._clock.sleep(span_s)
        meters = {name: device.meter() for name, device in house.devices.items()}
        stops = sum(
            bool(before_w and not after_w)
            for name in WALLBOXES
            for before_w, after_w in pairwise(meters[name].between(began_s, world.now_s))
        )
        used_w = sum(meter.at(began_s + at_s) for meter in meters.values() for at_s in range(span_s)) / span_s
        world.figures["stops of two competing cars in 2 h"].append(stops)
        world.figures["percent of their quota used"].append(round(used_w / 60))
        if stops > _MOST_STOPS or used_w < _LEAST_SHARE * 6000:
            world.violation(
                "charging", f"two cars at {self._site} stopped {stops} times and used {used_w:.0f} of 6000 W"
            )

    async def _restart_ems(self, down_s):
        async with self._faults.meanwhile("restart", self._site, down_s, part="ems"):
            pass

    async def _charge(self, house, name, within_s=HURRY_S):
        house.unplug(name)
        await self._clock.sleep(20)
        house.plug_in(name, Car(1000))
        await self._clock.sleep(10)
        await house.request_charge(name, within_s)
        await self._clock.sleep(60)


DRILLS = {
    **{
        f"{kind}-{words}-full": partial(Drills.full_disk, kind=kind, from_the_start=words == "starts")
        for words in ("starts", "runs")
        for kind in ("ems", "gateway", "aemp")
    },
    **{how: partial(Drills.lost_database, how=how) for how in LOSSES},
    "long-full-disk": Drills.long_full_disk,
    "unstored-reading": Drills.unstored_reading,
    "missing-sites-file": Drills.missing_sites_file,
    "red-then-yellow": Drills.red_then_yellow,
    "newcomer": Drills.newcomer,
    "late-command": Drills.late_command,
    "refused-command": Drills.refused_command,
    "unheard-box": Drills.unheard_box,
    "restart-without-link": Drills.restart_without_link,
    "red-without-ems": Drills.red_without_ems,
    "urgent-car": Drills.urgent_car,
    "competing-cars": Drills.competing_cars,
}
