"""The lab of a chaos run: its programs, its houses and its people."""

import asyncio
import itertools
import logging
import math
import random
from bisect import bisect_right
from collections import Counter, defaultdict, deque
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from chaos.dispatcher import Dispatcher
from chaos.house import HEAT_PUMP_SPEC, OCPP, WALLBOXES, House
from chaos.judges.ledger import Ledger, damaged
from chaos.judges.times import Spans, spell
from chaos.judges.witness import Witness
from chaos.process import Child, describe, tapped
from smgwkit.base.errors import SmgwkitError, StorageError
from smgwkit.lab import Lab, LabSpec
from smgwkit.lab.part import current_part
from smgwkit.lab.runner.observer import Observer
from smgwkit.lab.runner.record import Result
from smgwkit.lab.runner.step import Run
from smgwkit.profiles.models.connections import ProfileSet, WanScenario

START = datetime(2026, 3, 26, 17, tzinfo=UTC)  # Summer time begins on the third day.
HOUR_S = 3600
_RECOVERY_S = 1.5 * HOUR_S
# The level of each site's readings.
_LEVELS = ("encrypted", "authenticated", "none")


class Program:
    """One program of the lab. It runs in this process, or for a while as a child."""

    def __init__(self, world, kind, part, state=None, site=None):
        self.kind, self.part, self.state, self.site, self.name = kind, part, state, site, part.name
        self.child = None
        self._world = world

    async def call(self, function, *arguments):
        if self.child and self.child.ready.is_set() and self.child.status is None:
            return await self.child.call(function, *arguments)
        # A part that is stopped under a call would never answer it.
        with suppress(TimeoutError):
            async with self._world.clock.timeout(60):
                return await function(self.part.service, *arguments)
        raise StorageError(f"{self.name} did not answer")

    def fork(self):
        self.child = Child(self._world.nursery, self._world.clock, self.kind, self.part, self._take_news)
        return self.child

    def audit(self):
        """Look into its databases, while it is not running."""
        world = self._world
        if self.state is None:
            return
        findings = list(damaged(self.state))
        if self.kind == "aemp":
            findings += world.ledger.check_aemp(self.state)
        elif self.kind == "gateway":
            findings += world.ledger.check_gateway(self.state, self.site)
        else:
            findings += world.ledger.check_ems(self.state, self.site, world.houses[self.site].witness, WALLBOXES)
        world.tally["audits"] += 1
        for finding in findings:
            world.violation("data", finding)

    def _take_news(self, kind, *details):
        if kind == "wire":
            self._world.houses[self.site].witness.see(*details)
        elif kind == "crash":
            self._world.violation("crash", f"{self.name}: {details[0]}")
        else:
            token = current_part.set(self.name)
            logging.getLogger(details[0]).log(details[1], "%s", details[2])
            current_part.reset(token)


class _Observer(Observer):
    """The faults need its news of tunnels and log lines, but nobody needs its samples."""

    async def _keep_sampling(self):
        pass


def _spec(seed, scenarios, broker):
    """Each ping, poll and retry costs real time, so all are rarer than by default."""
    rarely = {"recheck_seconds": 600}
    link = {"limited_status_seconds": 900, "status_seconds": 3600, "keepalive_seconds": 600}
    levels = {f"house-{place + 1}": {"status": _LEVELS[place]} for place in range(len(scenarios))}
    site = {"proxy": {"retry_wait_seconds": 60}, "gateway": {"config": rarely}, "devices": [HEAT_PUMP_SPEC]}
    sites = [
        site | {"name": name, "hks": hks, "link": link | {"protection": {"levels": levels[name]}}}
        for name, hks in zip(levels, scenarios, strict=True)
    ]
    aemp = {"prices": {"hours": 24, "slots_per_message": 50}, "tunnel": rarely, "front": {"sweep_seconds": 600}}
    aemp |= {"protection": {"sites": levels}}
    aemp |= {"broker": {"urls": f"mqtt://{broker.address}"}, "heartbeat_seconds": 600} if broker else {}
    return LabSpec.model_validate(
        {"sites": sites, "aemps": [{"config": aemp}], "gwa": {"config": rarely}, "seed": seed}
    )


class World(Lab):
    def __init__(self, folder, clock, seed, scenarios, nursery, disks, broker, diary):
        super().__init__(folder, _spec(seed, scenarios, broker), clock)
        self.nursery, self.disks, self.broker, self.diary = nursery, disks, broker, diary
        self.violations, self.tally, self.figures = defaultdict(list), Counter(), defaultdict(list)
        self.errors = deque(maxlen=200)
        self.people_rest = False
        self.marks = itertools.count(1000)
        self.wrong_aemp_clock = Spans(clock)
        """Each lasts until the operator has corrected the clock, and has stated again what is to hold."""
        self.aemp_skews = [(-math.inf, 0)]

    async def start(self):
        await self.prepare(with_detours=True, with_tunnel_profiles=True)
        self.ledger = Ledger(self.folder / "ledger.jsonl")
        self.houses, self.programs = {}, {}
        self._enlist("gwa", self.gwa)
        self._enlist("aemp", self.aemps["aemp"], self.folder / "state" / "aemp")
        for name, site in self.sites.items():
            self._enlist("gateway", site.gateway, site.plan.folder / "state" / "gateway", name)
            self._enlist("ems", site.ems, site.plan.folder / "state" / "ems", name)
            witness = Witness(self.clock, self._true_time_s, partial(self._note_confirmed, name))
            site.ems.surroundings.append(partial(tapped, witness.see))
            self.houses[name] = House(self, site, witness)
            await self.add(self.houses[name].box(OCPP))
        self.dispatcher = Dispatcher(self)
        result = Result("chaos", "", "", self.spec.seed, True, START, START, "generated")
        self.observer = _Observer(self, result)
        self.observer.traced.clear()
        await self.add(self.observer)
        self.run = Run(self, self.observer, result)
        handler = logging.Handler()
        handler.emit = self._take_log_record
        logging.getLogger("smgwkit").addHandler(handler)
        asyncio.get_running_loop().set_exception_handler(lambda _, context: self.violation("crash", describe(context)))

    def _note_confirmed(self, site, at_s, sent_s):
        since = bisect_right(self.aemp_skews, sent_s, key=lambda each: each[0])
        slowest_s = min(skew_s for _, skew_s in self.aemp_skews[max(0, since - 1) :])
        self.ledger.add_reading(site, at_s, sent_s, aemp_skew_s=slowest_s)

    def _true_time_s(self, shown_s):
        """The earliest time at which the aEMP's clock showed this."""
        spans = itertools.pairwise([*self.aemp_skews, (math.inf, 0)])
        return min(
            shown_s - skew_s
            for (since_s, skew_s), (until_s, _) in spans
            if since_s - 1e-3 <= shown_s - skew_s <= until_s + 1e-3
            and shown_s - skew_s > self.now_s - HOUR_S  # No message is under way for longer.
        )

    def _enlist(self, kind, part, state=None, site=None):
        self.programs[part.name] = Program(self, kind, part, state, site)
        if state:
            self.disks.provide(state)

    def rng(self, purpose):
        return random.Random(f"{self.spec.seed}/{purpose}")

    @property
    def now_s(self):
        return self.clock.now().timestamp()

    def note(self, text):
        print(spell(self.now_s), text, file=self.diary)

    def violation(self, judgement, text):
        self.note(f"VIOLATION of {judgement}: {text}")
        self.violations[judgement].append(f"{spell(self.now_s)}: {text}")

    def _take_log_record(self, record):
        text = logging.Formatter().format(record)
        self.note(f"  {current_part.get()} {record.levelname}: {text}")
        if "Traceback" in text:
            self.violation("crash", f"{current_part.get()} logged: {text}")
        elif record.levelno >= logging.ERROR:
            self.errors.append((current_part.get(), text))

    async def until(self, is_done, within_s, step_s):
        for _ in range(math.ceil(within_s / step_s)):
            if is_done():
                break
            await self.clock.sleep(step_s)
        return is_done()

    async def await_sites(self):
        """When no fault is going on, each site must come back with its state and its keys."""
        began_s = self.now_s

        def ailing():
            known = {view.name for view in self.aemp.sites()}
            views = [self.aemp.site(name) for name in known]
            return [f"{name} is not enrolled" for name in self.sites.keys() - known] + [
                f"{view.name}: connected {view.connected}, acknowledged {view.acknowledged}, keys {view.keys.pending}"
                for view in views
                if not (view.connected and view.acknowledged and not view.keys.pending)
            ]

        if not await self.until(lambda: self.dispatcher.is_idle and not ailing(), _RECOVERY_S, step_s=30):
            self.violation("recovery", f"{_RECOVERY_S / 60:g} min after the last fault: {'; '.join(ailing())}")
        self.figures["seconds until all sites were back"].append(round(self.now_s - began_s))
        await self.clock.sleep(300)  # Connections that a fault has orphaned time out, and red is released.

    def bring_people(self, take_backup):
        self.spawn(self._every(self.rng("phases"), 0.75 * HOUR_S, self.dispatcher.order_something))
        self.spawn(self._every(self.rng("roster"), 3 * HOUR_S, self.dispatcher.change_roster))
        self.spawn(self._every(self.rng("backups"), 3 * HOUR_S, take_backup))
        self.spawn(self._every(self.rng("keys"), 5 * HOUR_S, self.rotate_keys, at_once=True))
        self.spawn(self._every(self.rng("profiles"), 5 * HOUR_S, self.mark_profile))
        for house, name in itertools.product(self.houses.values(), WALLBOXES):
            rng = self.rng(f"{house.name}/{name}")
            self.spawn(self._every(rng, 2.5 * HOUR_S, partial(house.change_car, name=name), at_once=True))

    async def _every(self, rng, mean_s, act, *, at_once=False):
        await self.clock.sleep(30 if at_once else rng.expovariate(1 / mean_s))
        while True:
            if not self.people_rest:
                await act(rng)
            await self.clock.sleep(rng.expovariate(1 / mean_s))

    async def attempt(self, text, work):
        """People's requests may fail while a fault is going on. Only an answer is a promise."""
        self.note(text)
        try:
            return await work
        except SmgwkitError as error:
            self.note(f"that failed: {error}")
            return None

    async def rotate_keys(self, rng, site=None):
        terms = site or rng.choice(list(self.sites)), rng.choice(["working", "management"]), rng.random() < 0.3
        if await self.attempt(f"rotate keys: {terms}", self.programs["aemp"].call(_rotate, *terms)):
            self.tally["key rotations"] += 1

    async def mark_profile(self, rng, site=None):
        """The ADMIN-SERVICE channel is never dialled, so its profile can carry a rising number."""
        plan, mark = self.sites[site or rng.choice(list(self.sites))].plan, next(self.marks)
        profile = next(each for each in plan.admin_profiles.wan if each.scenario is WanScenario.ADMIN_SERVICE)
        marked = ProfileSet.of([profile.model_copy(update={"retry_wait_seconds": mark})])
        change = self.operator.change_profiles(plan.gateway_id, marked)
        if await self.attempt(f"mark the profile of {plan.name} with {mark}", change) is not None:
            self.ledger.replace("profile", plan.name, mark)


async def _rotate(aemp, *terms):
    return (await aemp.rotate_keys(*terms)).name
