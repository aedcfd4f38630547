"""The faults of a chaos run: all of the scenario runner's, and kills, full disks and the wallbox's own."""

import math
import re
import signal
from collections import Counter
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress

from chaos.limits import POLL_S, REACTION_S, REBOOT
from chaos.machine import filled, limit_files
from chaos.process import Doom
from smgwkit.base.errors import SmgwkitError
from smgwkit.lab.devices.car import Car
from smgwkit.lab.runner.record import FaultRecord
from smgwkit.lab.runner.scenario import STEPS
from smgwkit.lab.runner.step import Firing

KINDS = ("ems", "gateway", "aemp", "gwa")
ENDING_A_LIFE = {"kill": 4, "full-disk": 1.5, "restart": 2, "gwa-down": 0.5}
OTHERS = {"wallbox-reboot": 1, "wallbox-silent": 1, "wan-outage": 2, "reset": 2, "stall": 2, "clock-skew": 2}
OTHERS |= dict.fromkeys(("delay", "thin-bandwidth", "split-frames", "join-frames", "session-cut", "idle-cut"), 0.7)
OTHERS |= dict.fromkeys(("socks-reply", "socks-method-86", "socks-no-options", "socks-empty-close"), 0.7)
OTHERS |= dict.fromkeys(("expired-certificate", "revoked-certificate"), 0.7)


class Faults:
    """Faults overlap freely, except that two never start and stop one program, or rewrite one file."""

    def __init__(self, world):
        self.fired = Counter()
        self.kills, self.kills_in_writes = Counter(), Counter()
        self.going_on = self.most_at_once = 0
        self._world, self._clock = world, world.clock
        self._claims = set()

    async def strike(self, rng, *, sparing_lives):
        weights = OTHERS if sparing_lives else OTHERS | ENDING_A_LIFE
        (name,) = rng.choices(list(weights), list(weights.values()))
        site = self._world.site.name if name.startswith("socks") else rng.choice(list(self._world.sites))
        duration_s = round(math.exp(rng.uniform(math.log(5), math.log(1500))), 3)
        kind = "gwa" if name == "gwa-down" else rng.choice(KINDS[:3] if name == "full-disk" else KINDS)
        program = self.program(kind, site)
        fields = _fields(name, kind, rng) | {"site": site, "duration": duration_s}
        claims = {program.name} if name in ENDING_A_LIFE else set()
        if name.endswith(("-cut", "-certificate")):
            claims = {f"files of {each}" for each in (self._world.sites if fields.get("party") == "aemp" else [site])}
        elif name == "wallbox-silent":
            claims = {f"wallbox of {site}"}
        if claims & self._claims:
            return
        with self._claiming(claims):
            self._world.note(f"FAULT {name} {program.name if name in ENDING_A_LIFE else ''} {fields}")
            if name == "kill":
                await self.kill_repeatedly(program, rng)
            elif name == "full-disk":
                await self._fill_disk(program, rng, duration_s)
            elif name.startswith("wallbox"):
                await self._upset_wallbox(name, site, duration_s)
            else:
                await self._play(STEPS["fault"][name].model_validate(fields), program)
            self._world.note(f"end of {name} at {site}")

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

    async def _play(self, fault, program):
        world, began_s = self._world, self._world.now_s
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
        if program.kind == "ems" and fault.name == "restart":
            world.witnesses[fault.site].unreachable.append((began_s, world.now_s, 0))
        if program.kind == "ems" and fault.name == "clock-skew":
            world.witnesses[fault.site].wrong_clock.append((began_s, world.now_s))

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

    async def _upset_wallbox(self, name, site, duration_s):
        box, witness, began_s = self._world.sites[site].wallbox, self._world.witnesses[site], self._world.now_s
        self.fired[name] += 1
        if name == "wallbox-reboot":
            box.reboot()
            witness.note(REBOOT)
        else:
            box.silent = True
            await self._clock.sleep(duration_s)
            box.silent = False
            witness.unreachable.append((began_s, self._world.now_s, POLL_S))

    @asynccontextmanager
    async def _as_processes(self, program):
        """The program moves out of this process, and in the end comes back to the state that a kill has left."""
        await program.part.stop()
        yield
        program.child = None
        try:
            await program.part.start()
        except SmgwkitError as error:
            self._world.violation("crash", f"{program.name} does not start again: {error}")

    async def _mourn(self, program, down_s):
        world, child, began_s = self._world, program.child, self._world.now_s
        child.kill()
        world.note(f"{program.name} ended with status {child.status}{', inside a write' * child.died_writing}")
        if child.status == -signal.SIGKILL:
            self.fired["kill"] += 1
            self.kills[program.kind] += 1
            self.kills_in_writes[program.kind] += child.died_writing
        else:
            world.violation("crash", f"{program.name} ended by itself, with status {child.status}")
        program.audit()
        await self._clock.sleep(down_s)
        if program.kind == "ems":
            world.witnesses[program.site].unreachable.append((began_s, world.now_s, 0))

    async def kill_repeatedly(self, program, rng):
        async with self._as_processes(program):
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
            await rng.choice([world.order_something, world.order_something, world.rotate_keys])(rng, program.site)

    @asynccontextmanager
    async def _on_full_disk(self, program, *, from_the_start, by_limit):
        async with self._as_processes(program):
            child = program.fork()
            if not from_the_start:
                await child.ready.wait()
                await self._clock.sleep(30)
            with ExitStack() as fullness:
                if by_limit:
                    limit_files(child.pid, full=True)
                    fullness.callback(lambda: child.status is None and limit_files(child.pid, full=False))
                else:
                    fullness.enter_context(filled(program.state))
                await child.ready.wait()
                yield fullness.close
                await self._mourn(program, 0.1)
        self.fired["full-disk"] += 1

    async def _fill_disk(self, program, rng, duration_s):
        by_limit = rng.random() < 0.3 or not self._world.disks.are_mounted
        async with self._on_full_disk(program, from_the_start=rng.random() < 0.5, by_limit=by_limit) as make_room:
            await self._give_work(program, rng)
            await self._clock.sleep(duration_s)
            if rng.random() < 0.7:
                make_room()
                await self._clock.sleep(rng.uniform(0, 60))

    async def drill_full_disk(self, kind, site, *, from_the_start):
        """With nothing else wrong: red must stop a charging car, and the program must say what ails it."""
        world, program, box = self._world, self.program(kind, site), self._world.sites[site].wallbox
        what = f"{program.name}, {'started on' if from_the_start else 'running into'} a full disk"
        world.note(f"DRILL {what}")
        if not box.car:
            world.plug_in(site, Car(1000))
        world.errors.clear()
        began_s = world.now_s
        async with self._on_full_disk(program, from_the_start=from_the_start, by_limit=not world.disks.are_mounted):
            witness = world.witnesses[site]
            await self.until(lambda: witness.connected_s >= began_s, 1800, step_s=5)
            await world.request_charge(site, None)
            await world.order("green", sites=[site])
            if not await self.until(lambda: box.power_w, 1800, step_s=5):
                world.violation("full disk", f"{what}: {site} does not charge in green")
            await world.order("red", sites=[site])
            await self._clock.sleep(REACTION_S)
            if box.power_w:
                world.violation("full disk", f"{what}: {site} draws {box.power_w:.0f} W in red")
            await world.mark_profile(None, site)
            await self._clock.sleep(20)
        said = [text for name, text in world.errors if name == program.name]
        if not any(re.search(r"\w\.db: .*disk.*full", text) for text in said):
            world.violation("full disk", f"{what}: no error names the file and the cause; it said {said[:3]}")
        world.tally["full-disk drills"] += 1

    async def until(self, is_done, within_s, step_s):
        for _ in range(math.ceil(within_s / step_s)):
            if is_done():
                break
            await self._clock.sleep(step_s)
        return is_done()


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
        "clock-skew": {"part": kind, "seconds": rng.choice([-1, 1]) * rng.choice([20, 300, 3600, 86_400])},
    }.get(name, {})
