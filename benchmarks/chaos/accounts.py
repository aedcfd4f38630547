"""The calm after a storm or a drill, in which the lab must recover and all that has happened is judged."""

from collections import Counter, defaultdict
from datetime import UTC, datetime
from functools import partial

from chaos.house import WALLBOXES
from chaos.judges.limits import LINK_BACK_S, ON_ITS_WAY, POLL_S, LimitJudge
from chaos.judges.times import spell
from chaos.judges.verdicts import disagreements, untruths

_RESUMED_S = 2 * POLL_S + 300  # A poll to find the box, the staggered release, and a poll to spare.
_REMEMBERED_S = LINK_BACK_S + 600


class Accounts:
    def __init__(self, world):
        self.excused, self.verdicts = defaultdict(list), Counter()
        self.held_down_s = 0.0
        self._world, self._judged_s = world, world.now_s

    async def settle(self):
        """It leaves every site connected and green."""
        world = self._world
        await world.await_sites()
        await self._judge_charging()
        if not await world.dispatcher.start_afresh("green"):
            world.violation("recovery", "the aEMP takes no command")
        await world.await_sites()
        await self._judge_charging()
        await self._judge_health()
        # Each gateway then has its MANAGEMENT channel, so that all calms hold the same connections.
        for site in world.sites.values():
            await world.attempt(f"list the tunnels of {site.name}", world.operator.tunnels(site.plan.gateway_id))
        await self._judge_verdicts()
        for house in world.houses.values():
            self._judge_limits(house)
        self._forget()

    async def _judge_charging(self):
        world = self._world

        def idle():
            green = [house for house in world.houses.values() if world.aemp.site(house.name).max_w is None]
            return [f"{house.name}/{name}" for house in green for name in house.idle_boxes()]

        if not await world.until(lambda: not idle(), _RESUMED_S, step_s=30):
            world.violation("charging", f"charging has not resumed in green at {', '.join(idle())}")

    async def _judge_health(self):
        world = self._world
        if world.aemp.desk.recovery().needed:
            await world.aemp.desk.confirm_recovery()
            world.tally["recoveries confirmed"] += 1
        if problems := world.aemp.problems():
            world.violation("health", f"nothing is wrong, but health says {problems}")

    async def _judge_verdicts(self):
        world, given_s = self._world, self._world.dispatcher.given_s
        since = datetime.fromtimestamp(self._judged_s, UTC)
        records = {name: await site.ems.service.recorder.read(since) for name, site in world.sites.items()}
        for number in list(given_s):
            start_s = given_s.pop(number)
            command = await world.attempt(f"look at command {number}", world.aemp.command(number))
            for delivery in command.deliveries if command else ():
                self._judge_delivery(world.houses[delivery.site], delivery, start_s, records[delivery.site])

    def _judge_delivery(self, house, delivery, start_s, records):
        world, what = self._world, f"command {delivery.command} at {house.name}"
        since_s, due_s = sorted((start_s, house.witness.arrived_s.get(delivery.command, start_s)))

        def were_clocks_right(until):
            until_s = max(due_s, until.timestamp()) if until else world.now_s
            return not any(each.touch(since_s, until_s) for each in (house.wrong_clock, world.wrong_aemp_clock))

        is_timed = were_clocks_right(delivery.violated_at or delivery.obeyed_at or delivery.ended_at)
        findings = [("verdicts", text) for text in untruths(house, delivery, start_s, clocks_were_right=is_timed)]
        if delivery.max_w is None:
            own = []
        else:
            self.verdicts[delivery.state if is_timed else "under a wrong clock"] += 1
            # After the loss of the whole folder, an id can have come before.
            own = [each for each in records if each.command_id == delivery.command]
            own = [each for each in own if each.started_at.timestamp() >= since_s - 1]
            if were_clocks_right(delivery.ended_at):
                world.tally["records compared"] += bool(own)
                allowed_w = partial(world.dispatcher.mandate.allowed_w, house.name)
                findings += [("records", text) for text in disagreements(delivery, own, allowed_w)]
        for judgement, text in findings:
            world.violation(judgement, f"{what} {text}")
            world.note(f"{delivery!r} {own!r}")

    def _judge_limits(self, house):
        world = self._world
        self._write_down(house)
        judge = LimitJudge(house, world.dispatcher.mandate, world.wrong_aemp_clock, self._judged_s, world.now_s)
        for start_s, end_s, powers_w, limit_w, cause in judge.excesses():
            shares = ", ".join(f"{name} {power_w:.0f}" for name, power_w in powers_w.items() if power_w)
            text = (
                f"{house.name} drew {sum(powers_w.values()):.0f} W where {limit_w:.0f} W were allowed, "
                f"for {end_s - start_s:.1f} s from {spell(start_s)} ({shares})"
            )
            if not cause:
                world.violation("limit", text)
                continue
            world.note(f"{text}: {cause}")
            self.excused[cause].append(end_s - start_s)
            if cause == ON_ITS_WAY:
                back_s = max(until_s for since_s, until_s in house.cut_off if since_s <= end_s)
                world.figures["seconds of excess after the link was back"].append(max(0, round(end_s - back_s)))
        self.held_down_s += judge.held_down_s

    def _write_down(self, house):
        lines = [(at_s, f"acknowledged a state of {spell(sent_s)}") for at_s, sent_s in house.witness.told[1:]]
        for name, device in house.devices.items():
            lines += [(at.timestamp(), f"{name} draws {power_w:.0f} W") for at, power_w in device.simulator.trace[1:]]
            commands = device.simulator.commands if name in WALLBOXES else ()
            lines += [(at.timestamp(), f"{name} got: {text}") for at, text in commands if not text.startswith("report")]
        for at_s, text in sorted(line for line in lines if line[0] >= self._judged_s):
            print(spell(at_s), f"  {house.name}/{text}", file=self._world.diary)

    def _forget(self):
        world, self._judged_s = self._world, self._world.now_s
        before_s, result = world.now_s - _REMEMBERED_S, world.run.result
        for house in world.houses.values():
            house.forget(before_s)
        world.dispatcher.mandate.forget(min(house.witness.told_s(before_s) for house in world.houses.values()))
        world.wrong_aemp_clock.forget(before_s)
        del world.aemp_skews[:-1], result.log[:], result.tunnels[:], result.notes[:]
