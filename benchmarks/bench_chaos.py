"""A seeded month of overlapping faults, kills and full disks on three sites. See docs/chaos.md. It needs Linux.

The exit status is 1 if a limit was exceeded, data was lost, anything leaked or crashed, or the lab did not recover.
"""

import argparse
import asyncio
import itertools
import math
import os
import sys
import tempfile
import time
import traceback
from contextlib import ExitStack, closing
from pathlib import Path

if sys.platform != "linux":
    sys.exit("the chaos run needs Linux")

from chaos.faults import KINDS, Faults
from chaos.machine import Disks, Holdings, allowed_growth, growth
from chaos.plants import PLANTS, plant
from chaos.process import LockstepClock, Nursery, load_ahead
from chaos.world import HOUR_S, START, World

JUDGEMENTS = {
    "limit": "No acknowledged limit is exceeded beyond the reaction time",
    "data": "No acknowledged data is lost",
    "growth": "Memory, tasks and descriptors stay flat",
    "full disk": "A full disk is named, and red is still obeyed",
    "recovery": "Every site is back after each round, with its state and its keys",
    "crash": "Nothing crashes",
    "coverage": "The faults had their effect, and each program was killed",
}
_SCENARIOS = [3, 4, 5]
_MIN_ROUNDS = 5
_RECOVERY_S = 1.5 * HOUR_S
_SHOWN = 5


class Chaos:
    """Each round has faults, then a calm in which the lab must recover and is measured."""

    def __init__(self, world, options):
        self.world, self.options, self.faults = world, options, Faults(world)
        self.rounds = max(_MIN_ROUNDS, math.ceil(options.days))
        # A restart would hide a leak, so in these rounds no program is stopped.
        self.long_life = range(round(0.4 * self.rounds), round(0.8 * self.rounds))
        self.holdings, self._certificates = [], []
        cases = itertools.product((True, False), KINDS[:3])
        self._drills = [(kind, from_the_start) for from_the_start, kind in cases]

    async def play(self):
        world, clock, rng = self.world, self.world.clock, self.world.rng("faults")
        round_s = self.options.days * 24 * HOUR_S / self.rounds
        await world.start_parts()
        world.bring_people()
        for number in range(self.rounds):
            await self._storm(rng, number, max(0.5 * round_s, round_s - 2 * HOUR_S))
            world.people_rest = True
            await self._await_recovery()
            world.judge_limits()  # It also drops the day's records, which would count as growth.
            self.holdings.append(Holdings.now())
            self._certificates.append(sum(self.faults.fired[f"{how}-certificate"] for how in ("expired", "revoked")))
            world.note(f"round {number + 1}: {self.holdings[-1]}, after {time.process_time():.0f} s of CPU")
            if number not in self.long_life:
                await self._drill(rng, number)
            world.judge_limits()
            world.people_rest = False
            await clock.sleep(max(0, (number + 1) * round_s - clock.monotonic_s()))
        world.people_rest = True
        world.judge_limits()
        self._judge_growth()
        self._judge_coverage()

    async def _storm(self, rng, number, span_s):
        """Faults come in bursts. Those without an effect do not count, so more are drawn."""
        world, faults, sparing = self.world, self.faults, number in self.long_life
        due = math.ceil(self.options.faults * (number + 1) / self.rounds)
        while (missing := due - faults.fired.total()) > 0 and not world.failure:
            bursts = [rng.uniform(0, span_s) for _ in range(math.ceil(missing / 5))]
            waits_s = [rng.choice(bursts) + rng.expovariate(1 / 200) for _ in range(math.ceil(1.1 * missing))]
            await asyncio.gather(*(self._strike(wait_s, world.rng(rng.random()), sparing) for wait_s in waits_s))
            span_s = 300
        for kind in () if sparing else [kind for kind in KINDS if not faults.kills[kind]]:
            await faults.kill_repeatedly(faults.program(kind, rng.choice(list(world.sites))), world.rng(rng.random()))

    async def _strike(self, wait_s, rng, sparing_lives):
        await self.world.clock.sleep(wait_s)
        await self.faults.strike(rng, sparing_lives=sparing_lives)

    async def _await_recovery(self):
        world, began_s = self.world, self.world.now_s

        def ailing():
            views = [world.aemp.site(name) for name in world.sites]
            return [view for view in views if not (view.connected and view.acknowledged and not view.keys.pending)]

        if not await self.faults.until(lambda: not ailing(), _RECOVERY_S, step_s=30):
            for view in ailing():
                state = f"connected {view.connected}, acknowledged {view.acknowledged}, keys {view.keys.pending}"
                world.violation("recovery", f"{view.name}, {_RECOVERY_S / 60:g} min after the last fault: {state}")
        world.tally["slowest recovery"] = max(world.tally["slowest recovery"], world.now_s - began_s)
        # Each gateway then has its MANAGEMENT channel, so that all calms hold the same connections.
        for site in world.sites.values():
            await world.attempt(f"list the tunnels of {site.name}", world.operator.tunnels(site.plan.gateway_id))
        await world.clock.sleep(300)  # Connections that a fault has orphaned time out.

    async def _drill(self, rng, number):
        left = sum(each not in self.long_life for each in range(number, self.rounds))
        for _ in range(math.ceil(len(self._drills) / left)):
            kind, from_the_start = self._drills.pop(0)
            await self.faults.drill_full_disk(kind, rng.choice(list(self.world.sites)), from_the_start=from_the_start)
            await self._await_recovery()

    def growths(self):
        """For each span, what has grown and what may."""
        spans = {
            "the rounds without a restart": slice(self.long_life.start, self.long_life.stop),
            "the whole run": slice(1, None),
        }
        for name, span in spans.items():
            issued = self._certificates[span]
            yield name, growth(self.holdings[span]), allowed_growth(new_certificates=issued[-1] - issued[0])

    def _judge_growth(self):
        for span, grown, limits in self.growths():
            for name, rise, allowed in zip(Holdings._fields, grown, limits, strict=True):
                if rise > allowed:
                    self.world.violation("growth", f"{name} rose by {rise} over {span}; {allowed} is allowed")

    def _judge_coverage(self):
        seen = {f"a kill of the {kind}": self.faults.kills[kind] for kind in KINDS}
        seen |= {f"an acknowledgement of {name}": each.acknowledgements for name, each in self.world.witnesses.items()}
        seen |= {
            f"an acknowledged {kind}": self.world.ledger.counts[kind] for kind in ("reading", "command", "profile")
        }
        for what in (what for what, count in seen.items() if not count):
            self.world.violation("coverage", f"the run never had {what}")

    def report(self):
        world, faults = self.world, self.faults
        witnesses = world.witnesses.values()
        days, scenarios = world.clock.monotonic_s() / 24 / HOUR_S, _SCENARIOS[: self.options.sites]
        print(f"Seed {self.options.seed}: {days:.1f} simulated days, {', '.join(f'HKS{each}' for each in scenarios)}")
        print(f"Faults with an effect: {faults.fired.total()}, up to {faults.most_at_once} at once")
        print(f"  {_listed(faults.fired)}")
        print(f"Kills: {_listed(faults.kills)}; inside a write: {_listed(faults.kills_in_writes)}")
        print(f"Full disks: {'tmpfs and ' * world.disks.are_mounted}file size limit")
        print(f"Acknowledged: limit {sum(each.acknowledgements for each in witnesses)}, {_listed(world.ledger.counts)}")
        print(f"Cars were held at a yellow limit for {sum(each.held_down_s for each in witnesses) / HOUR_S:.0f} h")
        print(f"Also: {_listed(world.tally)} s")
        for span, grown, _ in self.growths() if len(self.holdings) == self.rounds else ():
            print(f"Growth over {span}: {_listed(grown._asdict())}")
        print(f"Held at the end: {_listed(self.holdings[-1]._asdict()) if self.holdings else 'not measured'}")
        for cause, durations_s in world.excesses.items():
            print(f"Beyond the EMS's power, {len(durations_s)} excesses of up to {max(durations_s):.1f} s: {cause}")
        for judgement, claim in JUDGEMENTS.items():
            found = list(dict.fromkeys(world.violations[judgement]))
            print(f"{'FAILED' if found else 'ok    '} {claim}" + f" ({len(found)} violations)" * bool(found))
            # The first of each sort, which is told from its words.
            sorts = {"".join(filter(str.isalpha, text))[:60]: text for text in reversed(found)}
            for text in sorted(sorts.values())[: 2 * _SHOWN]:
                print(f"         {text}")


def _listed(counts):
    return ", ".join(f"{name} {count:.0f}" for name, count in sorted(counts.items()))


async def run(options, folder, nursery, disks, diary):
    clock = LockstepClock(START)
    world = World(folder, clock, options.seed, _SCENARIOS[: options.sites], nursery, disks, diary)
    chaos = Chaos(world, options)
    await world.__aenter__()
    playing = world.spawn(chaos.play())
    try:
        await clock.advance(math.ceil(options.days + 30) * 24 * HOUR_S, until=lambda: playing.done() or world.failure)
    finally:
        for child in list(clock.children):
            child.kill()
        await world.stop()
    if world.failure or playing.cancelled():
        world.violation("crash", _account_of(world.failure) if world.failure else "the run never came to its end")
    for program in world.programs.values():
        program.audit()
    chaos.report()
    return any(world.violations.values())


def _account_of(error):
    return "".join(traceback.format_exception(error))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--faults", type=int, default=1000, help="how many must have had an effect")
    parser.add_argument("--sites", type=int, default=3, choices=(1, 2, 3), help="on HKS3, HKS4 and HKS5, in this order")
    parser.add_argument("--plant", action="append", default=[], choices=PLANTS, help="a bug, which must be found")
    parser.add_argument("--log", type=Path, default=Path(os.devnull), help="write all that happens to this file")
    parser.add_argument("--no-mount", action="store_true", help="fill disks by a file size limit only")
    options = parser.parse_args()
    if not (0 < options.days <= 365 and options.faults >= 0):
        parser.error("--days must be above 0 and at most 365, and --faults at least 0")
    for name in options.plant:
        plant(name)
    load_ahead()
    began_s = time.monotonic()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="smgwkit-chaos-")))
        disks = stack.enter_context(closing(Disks(mounting=not options.no_mount)))
        nursery = stack.enter_context(closing(Nursery()))
        failed = asyncio.run(
            run(options, folder, nursery, disks, stack.enter_context(options.log.open("w", buffering=1)))
        )
    print(f"It took {time.monotonic() - began_s:.0f} s, and {sum(os.times()[:4]):.0f} s of CPU")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
