"""The faults of a chaos run: the scenario runner's, kills, full disks, lost databases and the devices' own."""

import math
import signal
from collections import Counter
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress

from chaos.backups import LOSSES, Backups
from chaos.dispatcher import ROSTER_CHECK_S
from chaos.house import WALLBOXES
from chaos.machine import filled, limit_files
from chaos.process import Doom
from smgwkit.base.errors import SmgwkitError
from smgwkit.lab.runner.record import FaultRecord
from smgwkit.lab.runner.scenario import STEPS
from smgwkit.lab.runner.step import Firing

KINDS = ("ems", "gateway", "aemp", "gwa")
ENDING_A_LIFE = {"kill": 4, "full-disk": 1.5, "restart": 2, "gwa-down": 0.5, "no-sites-file": 0.5}
ENDING_A_LIFE |= dict.fromkeys(LOSSES, 0.25)
OTHERS = {"wallbox-reboot": 1.5, "device-silent": 3, "broker-killed": 0.6, "broker-restart": 0.4}
OTHERS |= dict.fromkeys(("wan-outage", "reset", "stall", "clock-skew"), 2)
OTHERS |= dict.fromkeys(("delay", "thin-bandwidth", "split-frames", "join-frames", "session-cut", "idle-cut"), 0.7)
OTHERS |= dict.fromkeys(("socks-reply", "socks-method-86", "socks-no-options", "socks-empty-close"), 0.7)
OTHERS |= dict.fromkeys(("expired-certificate", "revoked-certificate"), 0.7)
# Simulated timers fire on the microsecond, so a skew of whole seconds would give two readings the very same time.
ODD_S = 0.125


class Faults:
    """Faults overlap freely, except that two never start and stop one program, or rewrite one file."""

    def __init__(self, world):
        self.fired = Counter()
        self.kills, self.kills_in_writes = Counter(), Counter()
        self.going_on = self.most_at_once = 0
        self._world, self._clock = world, world.clock
        self.backups = Backups(world)
        self._claims = set()

    async def strike(self, rng, *, sparing_lives):
        world, weights = self._world, OTHERS if sparing_lives else OTHERS | ENDING_A_LIFE
        (name,) = rng.choices(list(weights), list(weights.values()))
        site = world.site.name if name.startswith("socks") else rng.choice(list(world.sites))
        duration_s = round(math.exp(rng.uniform(math.log(5), math.log(1500))), 3)
        kind = rng.choice(KINDS[:3] if name == "full-disk" else KINDS)
        kind = "gwa" if name == "gwa-down" else "aemp" if name in (*LOSSES, "no-sites-file") else kind
        program, house = self.program(kind, site), world.houses[site]
        device = rng.choice(WALLBOXES if name == "wallbox-reboot" else list(house.devices))
        fields = _fields(name, kind, rng)
        claims = {program.name} if name in ENDING_A_LIFE else set()
        if name.endswith(("-cut", "-certificate")):
            claims = {f"files of {each}" for each in (world.sites if fields.get("party") == "aemp" else [site])}
        elif name.startswith(("device", "broker")):
            claims = {f"{site}/{device}" if name == "device-silent" else "broker"}
        if claims & self._claims or (name.startswith("broker") and not world.broker):
            return
        with self._claiming(claims):
            target = device if name == "wallbox-reboot" else ", ".join(claims)
            world.note(f"FAULT {name} at {site} for {duration_s} s: {target} {fields}")
            if name == "kill":
                await self.kill_repeatedly(program, rng)
            elif name == "full-disk":
                await self._fill_disk(program, rng, duration_s)
            elif name in LOSSES:
                await self.lose_database(name, duration_s)
            elif name == "no-sites-file":
                await self.start_without_sites(duration_s)
            elif name.startswith("broker"):
                await self._end_broker(name, duration_s)
            elif name == "wallbox-reboot":
                house.reboot(device)
                self.fired[name] += 1
            elif name == "device-silent":
                with house.silenced(device):
                    await self._clock.sleep(duration_s)
                self.fired[name] += 1
            else:
                await self._play(name, site, duration_s, fields)
            world.note(f"end of {name} at {site}")
        if name == "clock-skew" and kind == "aemp":
            await self._restate(rng)

    @asynccontextmanager
    async def meanwhile(self, name, site, duration_s, **fields):
        """One of the scenario runner's faults, which begins before the block and is waited for after it."""
        self._world.note(f"FAULT {name} at {site} for {duration_s} s: {fields}")
        playing = self._world.spawn(self._play(name, site, duration_s, fields))
        await self._clock.sleep(1)
        yield
        await playing

    async def lose_database(self, how, down_s):
        async with self._stopped(self._world.programs["aemp"]):
            self.backups.lose(how)
            await self._clock.sleep(down_s)
        self.fired[how] += 1

    async def start_without_sites(self, duration_s):
        dispatcher = self._world.dispatcher
        aside = dispatcher.sites_file.with_suffix(".aside")
        async with dispatcher.roster_lock:
            with self._cutting_off(None):
                async with self._stopped(self._world.programs["aemp"]):
                    dispatcher.sites_file.rename(aside)
                await self._clock.sleep(duration_s)
                aside.rename(dispatcher.sites_file)
                await self._clock.sleep(ROSTER_CHECK_S)
        self.fired["no-sites-file"] += 1

    def program(self, kind, site):
        return self._world.programs[f"{site}/{kind}" if kind in ("ems", "gateway") else kind]

    @contextmanager
    def _claiming(self, claims):
        self._claims |= claims
        self.going_on += 1
        self.most_at_once = max(self.most_at_once, self.going_on)
        yield
        self.going_on -= 1
        self._claims -= claims

    @contextmanager
    def _cutting_off(self, site):
        """Commands may not reach that site meanwhile, or with None any site."""
        with ExitStack() as stack:
            for house in self._world.houses.values():
                if site in (None, house.name):
                    stack.enter_context(house.cut_off.during())
            yield

    def _without(self, program):
        """For the time in which a program does not run."""
        return self._world.houses[program.site].ems_down.during() if program.kind == "ems" else ExitStack()

    async def _play(self, name, site, duration_s, fields):
        world, fault = self._world, STEPS["fault"][name].model_validate(fields | {"site": site, "duration": duration_s})
        program = self.program(getattr(fault, "part", getattr(fault, "party", "gateway")), site)
        with self._cutting_off(program.site), ExitStack() as stack:
            if name == "restart":
                stack.enter_context(self._without(program))
            elif name == "clock-skew" and program.kind == "ems":
                stack.enter_context(world.houses[site].wrong_clock.during())
            elif name == "clock-skew" and program.kind == "aemp":
                stack.enter_context(self._noting_skew(fault.seconds))
            await self._inject(fault, program)

    @contextmanager
    def _noting_skew(self, seconds):
        world, skews = self._world, self._world.aemp_skews
        skews.append((world.now_s, skews[-1][1] + seconds))
        with world.wrong_aemp_clock.during():
            yield
        skews.append((world.now_s, skews[-1][1] - seconds))

    async def _restate(self, rng):
        """The aEMP has begun and ended commands by a wrong clock. The operator takes a while to say what holds."""
        with self._world.wrong_aemp_clock.during():
            await self._clock.sleep(600)
            while not await self._world.dispatcher.start_afresh(rng.choice(["green", "yellow", "red"])):
                await self._clock.sleep(120)

    async def _inject(self, fault, program):
        world = self._world
        record = FaultRecord(fault.name, fault.target(), self._clock.now(), "")
        fire = Firing(record, fault.count)
        try:
            async with fault.inject(world.run, fire):
                await self._clock.wait(fire.over, fault.duration)
                fire.over.set()
        except SmgwkitError as error:  # Another fault is in the way.
            fire.over.set()
            world.note(f"{fault.name} could not be made or mended: {error}")
            if fault.name in ENDING_A_LIFE:
                world.violation("crash", f"{program.name} does not start again: {error}")
            elif fault.name.endswith(("-cut", "revoked-certificate")):
                await self._mend_profiles(world.sites if getattr(fault, "party", "") == "aemp" else [fault.site])
        self.fired[fault.name] += bool(record.fired)

    async def _mend_profiles(self, sites):
        """As an administrator would, until it works."""
        world = self._world
        for plan in (world.sites[name].plan for name in sites):
            world.blueprint.plan_profiles(plan)
            for _ in range(120):
                with suppress(SmgwkitError):
                    await world.operator.change_profiles(plan.gateway_id, plan.tunnel_profiles)
                    break
                await self._clock.sleep(60)
            else:
                world.violation("recovery", f"the gateway of {plan.name} has taken no profiles for two hours")

    async def _end_broker(self, name, down_s):
        with self._cutting_off(None):
            self._world.broker.close(by_kill=name == "broker-killed")
            await self._clock.sleep(down_s)
            self._world.broker.start()
        self.fired[name] += 1

    @asynccontextmanager
    async def _stopped(self, program):
        """Meanwhile it may run in processes of its own. It comes back to whatever state they have left."""
        with self._cutting_off(program.site):
            with self._without(program):
                await program.part.stop()
            yield
            program.child = None
            try:
                await program.part.start()
            except SmgwkitError as error:
                self._world.violation("crash", f"{program.name} does not start again: {error}")

    async def _mourn(self, program, down_s):
        world, child = self._world, program.child
        child.kill()
        world.note(f"{program.name} ended with status {child.status}{', inside a write' * child.died_writing}")
        if child.status == -signal.SIGKILL:
            self.fired["kill"] += 1
            self.kills[program.kind] += 1
            self.kills_in_writes[program.kind] += child.died_writing
        else:
            world.violation("crash", f"{program.name} ended by itself, with status {child.status}")
        program.audit()
        with self._without(program):
            await self._clock.sleep(down_s)

    async def kill_repeatedly(self, program, rng):
        async with self._stopped(program):
            for _ in range(rng.choice([1, 1, 2, 3])):
                child = program.fork()
                if rng.random() < 0.85:  # Otherwise it is killed as it starts.
                    await child.ready.wait()
                    await self._clock.sleep(rng.uniform(5, 120))
                if program.kind != "gwa" and rng.random() < 0.6:
                    child.doom(Doom("write", rng.randint(1, 3), rng.randrange(300)))
                else:
                    child.doom(Doom("work", rng.randint(1, 12), rng.randrange(1500)))
                for _ in range(3):
                    if not await self._clock.wait(child.ended, 0.001):
                        self._world.spawn(self._give_work(program, rng))
                        await self._clock.wait(child.ended, 20)
                await self._mourn(program, rng.choice([0.1, rng.uniform(0, 30), rng.uniform(0, 900)]))

    async def _give_work(self, program, rng):
        world = self._world
        if program.kind in ("gateway", "gwa"):
            await world.mark_profile(rng, program.site)
        else:
            await (world.rotate_keys if rng.random() < 0.3 else world.dispatcher.order_something)(rng, program.site)

    @asynccontextmanager
    async def on_full_disk(self, program, *, from_the_start, by_limit=False):
        async with self._stopped(program):
            child = program.fork()
            if not from_the_start:
                await child.ready.wait()
                await self._clock.sleep(30)
            with ExitStack() as fullness:
                if by_limit or not self._world.disks.are_mounted:
                    limit_files(child.pid, full=True)
                    fullness.callback(lambda: child.status is None and limit_files(child.pid, full=False))
                else:
                    fullness.enter_context(filled(program.state))
                await child.ready.wait()
                yield fullness.close
                await self._mourn(program, 0.1)
        self.fired["full-disk"] += 1

    async def _fill_disk(self, program, rng, duration_s):
        by_limit = rng.random() < 0.3
        async with self.on_full_disk(program, from_the_start=rng.random() < 0.5, by_limit=by_limit) as make_room:
            self._world.spawn(self._give_work(program, self._world.rng(rng.random())))
            await self._clock.sleep(duration_s)
            if rng.random() < 0.7:
                make_room()
                await self._clock.sleep(rng.uniform(0, 60))


def _fields(name, kind, rng):
    leg = {"leg": rng.choice(["wan", "wan", "han"])}
    party = {"party": rng.choice(["gateway", "gateway", "aemp"])}
    few = {"count": rng.randint(1, 3)}
    return {
        "wan-outage": leg,
        "reset": leg | few,
        "stall": leg,
        "delay": leg | {"seconds": rng.choice([0.3, 2, 8])},
        "thin-bandwidth": leg | {"bits_per_second": rng.choice([1200, 9600, 64_000])},
        "split-frames": leg | {"piece_bytes": rng.choice([7, 60]), "count": 20},
        "session-cut": few | {"seconds": rng.choice([5, 30])},
        "idle-cut": few | {"seconds": rng.choice([5, 30])},
        "socks-reply": few | {"code": rng.randint(1, 8)},
        "socks-method-86": few,
        "socks-no-options": few,
        "socks-empty-close": few,
        "expired-certificate": party,
        "revoked-certificate": party,
        "restart": {"part": kind},
        "clock-skew": {"part": kind, "seconds": rng.choice([-1, 1]) * rng.choice([20, 300, 3600, 86_400]) + ODD_S},
    }.get(name, {})
