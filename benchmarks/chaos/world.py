"""The lab of a chaos run, the people in it, and the account of what was seen."""

import asyncio
import itertools
import json
import logging
import random
from collections import Counter, defaultdict, deque
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial

from chaos.ledger import Ledger, damaged
from chaos.limits import DISARMED, FAILSAFE_S, PHASES, POLL_S, Witness, spell
from chaos.process import Child, describe, is_message
from smgwkit.base.documents.reading import read_document
from smgwkit.base.errors import SmgwkitError, StorageError
from smgwkit.lab import Lab, LabSpec
from smgwkit.lab.devices.car import Car
from smgwkit.lab.part import current_part
from smgwkit.lab.runner.observer import Observer
from smgwkit.lab.runner.record import Result
from smgwkit.lab.runner.step import Run
from smgwkit.link.tunnel.trace import tracing
from smgwkit.profiles.models.connections import ProfileSet, WanScenario

START = datetime(2026, 3, 10, 17, tzinfo=UTC)  # A month from here has a change to summer time.
HOUR_S = 3600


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
            findings += world.ledger.check_ems(self.state, self.site, world.witnesses[self.site])
        world.tally["audits"] += 1
        for finding in findings:
            world.violation("data", finding)

    def _take_news(self, kind, *details):
        if kind == "wire":
            self._world.witnesses[self.site].see(*details)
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


def _spec(seed, scenarios):
    """Each ping, poll and retry of a month costs real time, so all are rarer than by default."""
    rarely = {"recheck_seconds": 600}
    site = {
        "count": len(scenarios),
        "hks": scenarios,
        "proxy": {"retry_wait_seconds": 60},
        "gateway": {"config": rarely},
    }
    site["link"] = {"limited_status_seconds": 900, "status_seconds": 3600, "keepalive_seconds": 600}
    aemp = {"prices": {"hours": 24, "slots_per_message": 50}, "tunnel": rarely, "front": {"sweep_seconds": 600}}
    return LabSpec.model_validate(
        {"sites": [site], "aemps": [{"config": aemp}], "gwa": {"config": rarely}, "seed": seed}
    )


class World(Lab):
    def __init__(self, folder, clock, seed, scenarios, nursery, disks, diary):
        super().__init__(folder, _spec(seed, scenarios), clock)
        self.nursery, self.disks = nursery, disks
        self.violations, self.tally, self.excesses = defaultdict(list), Counter(), defaultdict(list)
        self.errors = deque(maxlen=200)
        self.people_rest = False
        self._diary = diary
        self._marks = itertools.count(1000)
        self._commands = deque(maxlen=3)

    async def start(self):
        await self.prepare(with_detours=True, with_tunnel_profiles=True)
        self.ledger = Ledger(self.folder / "ledger.jsonl")
        self.witnesses, self.programs = {}, {}
        self._enlist("gwa", self.gwa)
        self._enlist("aemp", self.aemps["aemp"], self.folder / "state" / "aemp")
        for name, site in self.sites.items():
            self._enlist("gateway", site.gateway, site.plan.folder / "state" / "gateway", name)
            self._enlist("ems", site.ems, site.plan.folder / "state" / "ems", name)
            witness = self.witnesses[name] = Witness(
                site.wallbox, self.clock, partial(self.ledger.add, "reading", name)
            )
            site.ems.surroundings.append(partial(tracing, lambda event, w=witness: is_message(event) and w.see(event)))
            config = read_document(site.ems.config).data
            config["wallboxes"][0] |= {"poll_seconds": POLL_S, "failsafe_seconds": FAILSAFE_S}
            site.ems.config.write_text(json.dumps(config))
        result = Result("chaos", "", "", self.spec.seed, True, START, START, "generated")
        self.observer = _Observer(self, result)
        self.observer.traced.clear()
        await self.add(self.observer)
        self.run = Run(self, self.observer, result)
        handler = logging.Handler()
        handler.emit = self._take_log_record
        logging.getLogger("smgwkit").addHandler(handler)
        asyncio.get_running_loop().set_exception_handler(lambda _, context: self.violation("crash", describe(context)))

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
        print(spell(self.now_s), text, file=self._diary)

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

    def judge_limits(self):
        for name, witness in self.witnesses.items():
            for at, text in self.sites[name].wallbox.commands:
                if not text.startswith("report"):
                    print(spell(at.timestamp()), f"  {name}/wallbox got: {text}", file=self._diary)
            for excess in witness.judge():
                duration_s = excess.end_s - excess.start_s
                text = (
                    f"{name} drew {excess.power_w:.0f} W under an acknowledged limit of {excess.limit_w:.0f} W, "
                    f"for {duration_s:.1f} s from {spell(excess.start_s)}"
                )
                if excess.cause:
                    self.note(f"{text}: {excess.cause}")
                    self.excesses[excess.cause].append(duration_s)
                else:
                    self.violation("limit", text)
        result = self.run.result
        del result.log[:], result.tunnels[:], result.notes[:]

    def bring_people(self):
        self.spawn(self._every(self.rng("phases"), 1.5 * HOUR_S, self.order_something))
        self.spawn(self._every(self.rng("keys"), 5 * HOUR_S, self.rotate_keys, at_once=True))
        self.spawn(self._every(self.rng("profiles"), 5 * HOUR_S, self.mark_profile))
        for name in self.sites:
            self.spawn(self._every(self.rng(name), 2.5 * HOUR_S, partial(self.change_car, site=name), at_once=True))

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

    async def order_something(self, rng, site=None):
        """Often twice within seconds, so that the second finds the first still on its way."""
        for _ in range(rng.choice([1, 1, 2])):
            phase = rng.choice(["green", "green", "yellow", "yellow", "red"])
            terms = {"sites": [site] if site else rng.sample(list(self.sites), rng.randint(1, len(self.sites)))}
            terms |= {"max_w": rng.choice([1500, 3000, 4200, 6000, 9000])} if phase == "yellow" else {}
            start = self.clock.now()
            if rng.random() < 0.25:
                terms["start"] = start = start + timedelta(seconds=rng.uniform(5, 2 * HOUR_S))
            if rng.random() < 0.4:
                terms["end"] = start + timedelta(seconds=rng.uniform(20, 2 * HOUR_S))
            await self.order(phase, **terms)
            await self.clock.sleep(rng.uniform(0, 3))
        if self._commands and rng.random() < 0.1:
            number = self._commands.pop()
            if await self.attempt(f"cancel command {number}", self.programs["aemp"].call(_cancel, number)):
                self.ledger.add("cancellation", number)

    async def order(self, phase, **terms):
        text = f"order {phase}: {', '.join(f'{key} {value}' for key, value in terms.items())}"
        if number := await self.attempt(text, self.programs["aemp"].call(_set_phase, phase, terms)):
            self._commands.append(number)
            for name in terms["sites"]:
                self.ledger.add("command", number, phase, name)

    async def rotate_keys(self, rng, site=None):
        terms = site or rng.choice(list(self.sites)), rng.choice(["working", "management"]), rng.random() < 0.3
        if await self.attempt(f"rotate keys: {terms}", self.programs["aemp"].call(_rotate, *terms)):
            self.tally["key rotations"] += 1

    async def mark_profile(self, rng, site=None):
        """The ADMIN-SERVICE channel is never dialled, so its profile can carry a rising number."""
        plan, mark = self.sites[site or rng.choice(list(self.sites))].plan, next(self._marks)
        profile = next(each for each in plan.admin_profiles.wan if each.scenario is WanScenario.ADMIN_SERVICE)
        marked = ProfileSet.of([profile.model_copy(update={"retry_wait_seconds": mark})])
        change = self.operator.change_profiles(plan.gateway_id, marked)
        if await self.attempt(f"mark the profile of {plan.name} with {mark}", change) is not None:
            self.ledger.replace("profile", plan.name, mark)

    async def change_car(self, rng, site):
        self.unplug(site)
        await self.clock.sleep(rng.choice([rng.uniform(0, 4), rng.uniform(4, 60), rng.uniform(60, HOUR_S)]))
        if not self.people_rest:
            self.plug_in(site, Car(1000, phases=rng.choice([1, 2, 3, 3, 3]), max_a=rng.choice([16, 16, 32])))
            await self.clock.sleep(rng.uniform(1, 30))
            await self.request_charge(site, rng.choice([None, None, rng.uniform(4, 12) * HOUR_S]))

    def unplug(self, site):
        box = self.sites[site].wallbox
        if box.car:
            self.note(f"{site}: unplug")
            self.witnesses[site].note(PHASES if box.car.phases < 3 else DISARMED)
            box.unplug()

    def plug_in(self, site, car):
        self.unplug(site)
        self.note(f"{site}: plug in {car}")
        self.sites[site].wallbox.plug_in(car)

    async def request_charge(self, site, within_s):
        energy_kwh = 60 + next(self._marks) / 1000
        request = self.programs[f"{site}/ems"].call(_request_charge, energy_kwh, within_s)
        if await self.attempt(f"{site}: request {energy_kwh} kWh within {within_s} s", request):
            self.ledger.replace("charge request", site, energy_kwh)


async def _set_phase(aemp, phase, terms):
    return (await aemp.set_phase(phase, **terms)).id


async def _cancel(aemp, number):
    return (await aemp.cancel(number)).id


async def _rotate(aemp, *terms):
    return (await aemp.rotate_keys(*terms)).name


async def _request_charge(ems, energy_kwh, within_s):
    """As the page does it. With a full disk the page shows the problem, and promises nothing."""
    ems.request_charge(energy_kwh, within_s and ems.clock.now() + timedelta(seconds=within_s))
    await ems.settle()
    return ems.store.problem is None
