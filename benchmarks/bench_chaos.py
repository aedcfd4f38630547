"""Seeded days of overlapping faults on three sites. See docs/chaos.md. It needs Linux.

The exit status is 1 if any judgement has failed.
"""

import argparse
import asyncio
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

from chaos.accounts import Accounts
from chaos.broker import PROGRAM, Mosquitto
from chaos.drills import DRILLS, Drills
from chaos.faults import KINDS, Faults
from chaos.machine import Disks, Holdings, allowed_growth, growth
from chaos.plants import PLANTS, plant
from chaos.process import LockstepClock, Nursery, load_ahead, look_into_envelopes
from chaos.world import HOUR_S, START, World

JUDGEMENTS = {
    "limit": "No site draws more than the operator's commands allow",
    "verdicts": "The aEMP's verdicts are true by the meters",
    "records": "The aEMP's and the EMS's records agree",
    "ids": "No command id is used twice",
    "health": "Health asks after a lost database, names a site that refuses, and is otherwise clean",
    "charging": "Charging resumes by itself, and competing cars use the quota with few stops",
    "data": "No acknowledged data is lost",
    "growth": "Memory, tasks and descriptors stay flat",
    "full disk": "A full disk is named, and red is still obeyed",
    "recovery": "Every site is back after each round, with its state and its keys",
    "crash": "Nothing crashes",
    "coverage": "The faults had their effect, and each program was killed",
}
_SCENARIOS = [3, 4, 5]
_MIN_ROUNDS = 5
_SHOWN = 5


class Chaos:
    """Each round has faults, then a calm in which the lab must recover and is measured."""

    def __init__(self, world, options):
        self.world, self.options, self.faults = world, options, Faults(world)
        self.rounds = max(_MIN_ROUNDS, math.ceil(options.days), math.ceil(options.faults / 100))
        # A restart would hide a leak, so in these rounds no program is stopped.
        self.long_life = range(round(0.4 * self.rounds), round(0.8 * self.rounds))
        self.holdings, self._certificates = [], []
        self.accounts = Accounts(world)
        self._drills = [name for name in options.drill or DRILLS if name in DRILLS]

    async def play(self):
        world, rng = self.world, self.world.rng("faults")
        round_s = self.options.days * 24 * HOUR_S / self.rounds
        await world.start_parts()
        await self.faults.backups.take()
        world.bring_people(self.faults.backups.take)
        for number in range(self.rounds):
            await self._storm(rng, number, max(0.5 * round_s, round_s - 2 * HOUR_S))
            world.people_rest = True
            await self.accounts.settle()  # It also drops the day's records, which would count as growth.
            self.holdings.append(Holdings.now())
            self._certificates.append(sum(self.faults.fired[f"{how}-certificate"] for how in ("expired", "revoked")))
            world.note(f"round {number + 1}: {self.holdings[-1]}, after {time.process_time():.0f} s of CPU")
            if number not in self.long_life:
                await self._drill(rng, number)
            world.people_rest = False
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

    async def _drill(self, rng, number):
        left = sum(each not in self.long_life for each in range(number, self.rounds))
        for _ in range(math.ceil(len(self._drills) / left)):
            name, house = self._drills.pop(0), rng.choice(list(self.world.houses.values()))
            self.world.note(f"DRILL {name} at {house.name}")
            await DRILLS[name](Drills(self.world, self.faults, house))
            await self.accounts.settle()
            self.world.tally["drills"] += 1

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
        houses = self.world.houses
        seen |= {f"an acknowledgement of {name}": each.witness.acknowledgements for name, each in houses.items()}
        seen |= {"a verdict to compare": self.accounts.verdicts["obeyed"]}
        seen |= {
            f"an acknowledged {kind}": self.world.ledger.counts[kind] for kind in ("reading", "command", "profile")
        }
        for what in (what for what, count in seen.items() if not count):
            self.world.violation("coverage", f"the run never had {what}")

    def report(self):
        world, faults = self.world, self.faults
        witnesses, accounts = [house.witness for house in world.houses.values()], self.accounts
        days, scenarios = world.clock.monotonic_s() / 24 / HOUR_S, _SCENARIOS[: self.options.sites]
        print(f"Seed {self.options.seed}: {days:.1f} simulated days, {', '.join(f'HKS{each}' for each in scenarios)}")
        print(f"Broker: {'Mosquitto' if world.broker else 'embedded'}")
        print(f"Faults with an effect: {faults.fired.total()}, up to {faults.most_at_once} at once")
        print(f"  {_listed(faults.fired)}")
        print(f"Kills: {_listed(faults.kills)}; inside a write: {_listed(faults.kills_in_writes)}")
        print(f"Full disks: {'tmpfs and ' * world.disks.are_mounted}file size limit")
        print(f"Acknowledged: limit {sum(each.acknowledgements for each in witnesses)}, {_listed(world.ledger.counts)}")
        print(f"Readings dated over a day ahead, which the aEMP may confirm and drop: {world.ledger.misdated}")
        print(f"Sites drew at least nine tenths of a yellow limit for {accounts.held_down_s / HOUR_S:.0f} h")
        print(f"Verdicts on limits: {_listed(accounts.verdicts)}")
        print(f"Also: {_listed(world.tally)}")
        for name, values in world.figures.items():
            print(f"{name.capitalize()}: {min(values)} to {max(values)}")
        for span, grown, _ in self.growths() if len(self.holdings) == self.rounds else ():
            print(f"Growth over {span}: {_listed(grown._asdict())}")
        print(f"Held at the end: {_listed(self.holdings[-1]._asdict()) if self.holdings else 'not measured'}")
        for cause, durations_s in sorted(accounts.excused.items()):
            print(f"Excused, {len(durations_s)} excesses of up to {max(durations_s):.1f} s: {cause}")
        for judgement, claim in JUDGEMENTS.items():
            found = list(dict.fromkeys(world.violations[judgement]))
            print(f"{'FAILED' if found else 'ok    '} {claim}" + f" ({len(found)} violations)" * bool(found))
            # The first of each sort, which is told from its words.
            sorts = {"".join(filter(str.isalpha, text))[:60]: text for text in reversed(found)}
            for text in sorted(sorts.values())[: 2 * _SHOWN]:
                print(f"         {text}")


def _listed(counts):
    return ", ".join(f"{name} {count:.0f}" for name, count in sorted(counts.items()))


async def run(options, folder, nursery, disks, broker, diary):
    clock = LockstepClock(START, broker)
    world = World(folder, clock, options.seed, _SCENARIOS[: options.sites], nursery, disks, broker, diary)
    await world.__aenter__()
    chaos = Chaos(world, options)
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
    parser.add_argument("--days", type=float, default=3)
    parser.add_argument("--faults", type=int, default=1000, help="how many must have had an effect")
    parser.add_argument("--sites", type=int, default=3, choices=(1, 2, 3), help="on HKS3, HKS4 and HKS5, in this order")
    parser.add_argument("--plant", action="append", default=[], choices=PLANTS, help="a bug, which must be found")
    parser.add_argument("--drill", action="append", choices=[*DRILLS, "none"], help="in place of all drills")
    parser.add_argument("--embedded-broker", action="store_true", help="in place of Mosquitto")
    parser.add_argument("--log", type=Path, default=Path(os.devnull), help="write all that happens to this file")
    parser.add_argument("--no-mount", action="store_true", help="fill disks by a file size limit only")
    options = parser.parse_args()
    if not (0 < options.days <= 365 and options.faults >= 0):
        parser.error("--days must be above 0 and at most 365, and --faults at least 0")
    if not (PROGRAM or options.embedded_broker):
        parser.error("mosquitto is not installed; install it, or give --embedded-broker")
    look_into_envelopes()
    for name in options.plant:
        plant(name)
    load_ahead()
    began_s = time.monotonic()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="smgwkit-chaos-")))
        disks = stack.enter_context(closing(Disks(mounting=not options.no_mount)))
        nursery = stack.enter_context(closing(Nursery()))
        broker = None if options.embedded_broker else stack.enter_context(closing(Mosquitto(folder)))
        if broker:
            broker.start()
        diary = stack.enter_context(options.log.open("w", buffering=1))
        failed = asyncio.run(run(options, folder / "lab", nursery, disks, broker, diary))
    print(f"It took {time.monotonic() - began_s:.0f} s, and {sum(os.times()[:4]):.0f} s of CPU")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
