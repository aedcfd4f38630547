"""The grid operator of a chaos run, who gives commands, keeps the roster, and writes down what that allows."""

import asyncio
import json
import math
from contextlib import ExitStack, asynccontextmanager
from datetime import UTC, datetime

from chaos.judges.mandate import ALL, Mandate, Order
from chaos.judges.times import spell
from smgwkit.aemp.fleet.models import PhaseRequest
from smgwkit.base.documents.reading import read_document
from smgwkit.base.errors import InputError, SmgwkitError
from smgwkit.base.files import write_atomically

TRANSFORMERS = ("north", "south")
ROSTER_CHECK_S = 120
_CONTRACT_W = {"green": math.inf, "yellow": 6000, "red": 0}
_HOUR_S = 3600


class Dispatcher:
    """It does one thing at a time, so that the order of its acts is beyond doubt."""

    def __init__(self, world):
        self.given_s = {}
        """For each command that is still to be judged, when it was to begin."""
        self.roster_lock = asyncio.Lock()
        self.folder_lost_s = None
        self.sites_file = world.folder / "sites.yaml"
        self._world, self._clock, self._aemp = world, world.clock, world.programs["aemp"]
        self._lock = asyncio.Lock()
        self._ranks, self._absent = {}, {}
        groups = {name: TRANSFORMERS[place // 2] for place, name in enumerate(world.sites)}
        self.mandate = Mandate(groups, TRANSFORMERS)
        config = read_document(self._aemp.part.config).data
        self._entries = config.pop("sites")
        config |= {"sites_file": self.sites_file.name, "sites_recheck_seconds": ROSTER_CHECK_S}
        self._aemp.part.config.write_text(json.dumps(config))
        self._write_roster(groups)

    async def order_something(self, rng, site=None):
        """Often twice in a row: at once, from the end of the first, or after cancelling the first."""
        target, start_s = self._draw_target(rng, site), None
        for _ in range(rng.choice([1, 1, 2, 2])):
            phase = rng.choice(["green", "green", "yellow", "yellow", "yellow", "red", "red"])
            max_w = rng.choice([None, 1500, 3000, 4200, 9000, 14_000]) if phase == "yellow" else None
            if start_s is None and rng.random() < 0.25:
                start_s = self._world.now_s + rng.uniform(5, 2 * _HOUR_S)
            end_s = (start_s or self._world.now_s) + rng.uniform(20, 2 * _HOUR_S) if rng.random() < 0.4 else None
            await self.order(phase, max_w=max_w, start_s=start_s, end_s=end_s, **target)
            await self._clock.sleep(rng.choice([0, rng.uniform(0, 3), rng.uniform(0, 120)]))
            if self._ranks and rng.random() < 0.15:
                await self.cancel(rng.choice(list(self._ranks)[-4:]))
            start_s = end_s if rng.random() < 0.7 else None
            target = target if rng.random() < 0.7 else self._draw_target(rng, site)

    async def order(self, phase, **terms):
        """For `sites`, or for a `group`, which is a transformer or ALL. Return the command's id, if an answer came."""
        async with self._turn():
            return await self._order(phase, **terms)

    async def cancel(self, number):
        async with self._turn():
            if number in self._ranks:
                self.mandate.cancel(self._ranks.pop(number), self._world.now_s)
                if await self._ask(f"cancel command {number}", _cancel, number):
                    self._world.ledger.add("cancellation", number)

    async def start_afresh(self, phase):
        """Give one command for all, and withdraw every other. Say whether that worked."""
        async with self._turn():
            if not (number := await self._order(phase, group=ALL)) or number not in self._ranks:
                return False
            await self._clock.sleep(0.001)
            self.mandate.cancel_all_before(self._ranks.get(number, 0), self._world.now_s)
            self._ranks = {}
            return await self._ask("cancel all other commands", _cancel_others, number)

    def database_lost(self, *, with_folder):
        """It cancels no command from before, since a site cannot tell what such a one had hidden."""
        world = self._world
        self.mandate.lose({name: house.witness.told_s() for name, house in world.houses.items()}, world.now_s)
        self._ranks, self.given_s = {}, {}
        self.folder_lost_s = world.now_s if with_folder else self.folder_lost_s

    async def change_roster(self, rng):
        site = rng.choice(list(self._world.sites))
        if rng.random() < 0.6:
            await self.move(site)
        elif site not in self._absent:
            async with self.absence(site):
                await self._clock.sleep(rng.uniform(0, 600))
                await self.order_something(rng)
                await self._clock.sleep(rng.uniform(0, 600))

    async def move(self, site):
        async with self.roster_lock, self._turn():
            if site not in self._absent:
                (other,) = set(TRANSFORMERS) - {self.mandate.groups[site]}
                await self._publish(f"move {site} to {other}", self.mandate.groups | {site: other})
                self.mandate.move(site, other, self._world.now_s)
                self._world.tally["moves"] += 1
                with self._world.houses[site].cut_off.during():  # The aEMP may have seen it a little sooner.
                    pass

    @asynccontextmanager
    async def absence(self, site):
        """The site is removed, and enrolled again afterwards."""
        self._absent[site] = stack = ExitStack()
        stack.enter_context(self._world.houses[site].cut_off.during())
        async with self.roster_lock, self._turn():
            await self._publish(f"remove {site}", self.mandate.groups)
        yield
        async with self.roster_lock, self._turn():
            with self._absent.pop(site):
                await self._publish(f"enrol {site}", self.mandate.groups)
        self._world.tally["enrolments"] += 1

    @property
    def is_idle(self):
        return not (self._absent or self._lock.locked() or self.roster_lock.locked())

    @asynccontextmanager
    async def _turn(self):
        async with self._lock:
            await self._clock.sleep(0.001)  # So that a state's time says which commands it holds.
            yield

    def _draw_target(self, rng, site):
        names = list(self._world.sites)
        if site or rng.random() < 0.45:
            return {"sites": [site] if site else rng.sample(names, rng.randint(1, len(names)))}
        return {"group": rng.choice([ALL, *TRANSFORMERS])}

    async def _order(self, phase, *, sites=(), group=None, max_w=None, start_s=None, end_s=None):
        world, now_s = self._world, self._world.now_s
        start_s, end_s = (at_s and round(at_s, 3) for at_s in (start_s, end_s))
        quota_w = _CONTRACT_W[phase] if max_w is None else max_w
        order = Order(next(self.mandate.ranks), group, max(now_s, start_s or 0), end_s or math.inf, quota_w)
        request = {"all": True} if group == ALL else {"transformer": group} if group else {"sites": sites}
        request |= {"phase": phase, "max_w": max_w, "start": _moment(start_s), "end": _moment(end_s)}
        self.mandate.issue(order, sites, now_s)
        text = f"order {phase} {quota_w} W for {group or sites} from {spell(order.start_s)} until {spell(order.end_s)}"
        if number := await self._ask(text, _issue, request):
            world.note(f"that is command {number}")
            self._judge_id(number)
            self._ranks[number], self.given_s[number] = order.rank, order.start_s
            world.ledger.add("command", number, phase)
            for name in sites:
                world.ledger.add("order", number, name)
        return number

    def _judge_id(self, number):
        world = self._world
        if not world.ledger.take_id(number):
            answered_s = max(house.witness.answered_s for house in world.houses.values())
            if self.folder_lost_s is None or answered_s > self.folder_lost_s:
                world.violation("ids", f"the command id {number} was used a second time")
            world.tally["ids used again"] += 1

    async def _ask(self, text, function, *arguments):
        """A refusal changes nothing. After any other failure, the act may or may not have been done."""
        self._world.note(text)
        try:
            answer = await self._aemp.call(function, *arguments)
        except SmgwkitError as error:
            self._world.note(f"that failed: {error}")
            if isinstance(error, InputError):
                self.mandate.answered(was_done=False)
            return None
        self.mandate.answered(was_done=True)
        return answer

    async def _publish(self, text, groups):
        """Write the sites file, and wait until the aEMP shows it."""
        self._world.note(text)
        enrolled = self._write_roster(groups)
        while True:
            try:
                if await self._aemp.call(_roster) == enrolled:
                    return
            except SmgwkitError:
                pass
            await self._clock.sleep(10)

    def _write_roster(self, groups):
        enrolled = {name: group for name, group in groups.items() if name not in self._absent}
        sites = {name: self._entries[name] | {"transformer": group} for name, group in enrolled.items()}
        write_atomically(self.sites_file, json.dumps({"sites": sites}))
        return enrolled


def _moment(at_s):
    return at_s and datetime.fromtimestamp(at_s, UTC)


async def _issue(aemp, request):
    return (await aemp.issue(PhaseRequest.model_validate(request), "chaos")).id


async def _cancel(aemp, number):
    return (await aemp.cancel(number)).id


async def _cancel_others(aemp, number):
    for command in await aemp.commands(limit=200):
        if command.id != number and not command.cancelled_at and (command.open_sites or command.binds_newcomers):
            try:
                await aemp.cancel(command.id)
            except InputError:  # It has ended with one that was cancelled before it.
                continue
    return True


async def _roster(aemp):
    return {view.name: view.transformer for view in aemp.sites()}
