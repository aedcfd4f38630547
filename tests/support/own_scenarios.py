"""Scenarios that judge one of `own_devices`."""

import asyncio
import json
import re

import pytest

from smgwkit.lab.runner.play import run_scenario
from smgwkit.lab.runner.scenario import load_scenario
from smgwkit.lab.runner.step import Expectation
from support.own_devices import bring

EXTERNAL = {"ems": {"program": "external"}}
RED = "at: 20s, do: phase, phase: red"
JUDGES = {
    "power": "expect: power, max_w: 0, within: 65s, during: 6s",
    "command": "expect: command, within: 65s, during: 6s",
    "quota": "after: 10s, expect: quota, grace: 2s",
}


def written(folder, site, steps, **fields):
    head = [f"{name}: {json.dumps(value)}" for name, value in {"sites": [site], **fields}.items()]
    (folder / "mine.yaml").write_text("\n".join(["timeline:", *(f"  - {{{step}}}" for step in steps), *head]))
    return folder / "mine.yaml"


def player(folder):
    async def play(device, *steps, **site):
        with pytest.MonkeyPatch.context() as patch:
            bring(patch, device)
            [result] = await run_scenario(load_scenario(written(folder, EXTERNAL | site, steps)))
        return result

    return play


async def each_alone(play, device, *steps, judges, **site):
    """The verdict of each judge, as if it were the only step after these. They share one lab, to save time."""
    side_by_side, play_step = [], Expectation.play

    async def gather(step, run, location):
        side_by_side.append((step, location))
        if len(side_by_side) == len(judges):

            async def later(step, location):
                await run.clock.sleep(waits_s[step.name])
                await play_step(step, run, location)

            await asyncio.gather(*(later(*each) for each in side_by_side))

    waits_s = {
        name: int(match[1]) if (match := re.match(r"after: (\d+)s", text)) else 0 for name, text in judges.items()
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Expectation, "play", gather)
        result = await play(device, *steps, *(re.sub(r"^after: \d+s, ", "", text) for text in judges.values()), **site)
    verdicts = [each for each in result.verdicts if not each.expected.startswith("the fault")]
    assert len(verdicts) == len(judges)
    return verdicts


def failures(result):
    return [(each.expected, each.observed) for each in result.verdicts if not each.passed]
