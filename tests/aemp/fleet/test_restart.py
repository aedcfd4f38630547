"""All that the rules know of commands, orders and sites is the same after a restart."""

from dataclasses import MISSING, asdict, fields

import pytest

from smgwkit.aemp.fleet.commands import Command
from smgwkit.aemp.fleet.order import Order
from smgwkit.aemp.fleet.state import Unsaved
from support.fleet_stage import at


def known(stage):
    fleet = stage.fleet
    sites = fleet.sites | fleet.absent
    commands = fleet._groups.by_id | fleet._learnt.by_id
    return {
        "orders": {
            (name, each.command): asdict(each) for name in sites for each in sites[name].past + sites[name].orders
        },
        "commands": {number: asdict(command) for number, command in commands.items()},
        "sites": {name: (s.left, s.in_doubt, s.config.transformer, s.config.substation) for name, s in sites.items()},
        "memory": {name: value for name, value in asdict(fleet.memory).items() if name not in ("runs", "revision")},
    }


def test_every_stored_field_comes_back(stage):
    fleet, a = stage.fleet, stage.fleet.sites["a"]
    red = {"phase": "red", "max_w": 0, "start": at(stage.now_s)}
    steps = [
        lambda: stage.order("yellow", end_s=5000, max_w=5000, min_w=100, quotas_w={"b": 4000}, request_id="r"),
        lambda: setattr(fleet._groups.by_id[1], "cap_w", 5000),
        lambda: stage.order("green", end_s=900, transformer="t1"),
        lambda: stage.send("a"),
        lambda: fleet.judge.refuse(a, "no"),
        lambda: stage.talk("a", "b"),
        lambda: stage.cancel(2),
        lambda: stage.talk("a"),
        lambda: stage.report("a", None),
        lambda: stage.report("a", 200),
        lambda: stage.report("a", 9000),
        lambda: stage.order("red", substation="south"),
        lambda: stage.cancel(3),
        lambda: stage.order("red", 3000, substation="north"),
        lambda: stage.order("yellow", 4000, transformer="t2"),
        lambda: stage.place("e", "t2"),
        lambda: stage.place("d", None),
        lambda: stage.claim("b", "red", 0, command=50, commands=[red | {"id": 49}, red | {"id": 50}]),
    ]
    for number, step in enumerate(steps):
        step()
        if number:  # A command's quota is written once.
            stage.save()
        stage.wait(40)
    before = known(stage)
    for kind, records in ((Order, before["orders"]), (Command, before["commands"])):
        for field in fields(kind):
            default = None if field.default is MISSING else field.default
            assert any(record[field.name] not in (default, {}, []) for record in records.values()), field.name
    stage.restart()
    assert known(stage) == before


@pytest.mark.parametrize("part", ["commands", "orders", "sites"])
def test_any_change_asks_to_be_saved(part):
    assert Unsaved(**{part: {1: None}}) and not Unsaved()
