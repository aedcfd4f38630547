"""The verdict of one record, and records that the first release wrote."""

import json
import sqlite3
import tarfile
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.ems.control.limits import Order
from smgwkit.ems.control.reading import Reading
from smgwkit.ems.records.export import to_csv
from smgwkit.ems.records.limit_record import LimitRecord
from smgwkit.ems.records.obedience import read_records
from smgwkit.ems.service import Ems
from smgwkit.link.clock import SimulatedClock
from smgwkit.wire.messages import Announcement
from smgwkit.wire.obedience import Sample, Watch, is_within
from support.control import START, moment

FIRST_RELEASE = Path(__file__).parents[2] / "samples" / "first.tar.xz"


def record(**fields):
    limit = {"source": "aemp", "command_id": 1, "phase": "yellow", "scope": "devices", "max_w": 6000, "min_w": None}
    return LimitRecord(**limit | {"received_at": START, "started_at": START, "due_at": START} | fields)


@given(
    st.dictionaries(st.integers(9, 90), st.sampled_from([0, 6000, 6100, 6101, 6500, 11_000]), max_size=6),
    st.sampled_from([0, 30, 60]),
    st.sampled_from([0, 100, 500]),
)
def test_the_aemp_reaches_the_same_verdict_from_the_decisive_readings_alone(powers_w, grace_s, tolerance_w):
    kept, of_all, of_decisive = record(grace_seconds=grace_s, tolerance_w=tolerance_w), Watch(), Watch()
    for at_s, power_w in sorted(powers_w.items()):
        is_decisive = kept.take(Reading.measured(power_w, at_s), moment(at_s), at_s)
        for watch in (of_all, of_decisive) if is_decisive else (of_all,):
            watch.see(Sample(at_s, power_w), within=is_within(power_w, None, 6000, tolerance_w))
    for watch in (of_all, of_decisive):
        assert kept.obeyed is (False if watch.violation(0, grace_s) else True if watch.came_down else None)
        assert (kept.came_down_at, kept.came_down_w) == (
            (moment(watch.came_down.at_s), watch.came_down.power_w) if watch.came_down else (None, None)
        )


def test_an_estimate_proves_only_the_excess_of_its_measured_part():
    kept = record()
    assert not kept.take(Reading.estimated(0, 70, least_w=0), moment(70), 70)
    assert not kept.take(Reading.estimated(11_000, 71, least_w=6000), moment(71), 71)
    assert kept.obeyed is None
    assert kept.take(Reading.estimated(18_000, 72, least_w=7000), moment(72), 72)
    assert (kept.obeyed, kept.violated_at, kept.violated_w, kept.peak_w) == (False, moment(72), 7000, None)


@pytest.mark.parametrize(("peak_w", "obeyed"), [(None, None), (6100, True), (6101, False)])
def test_an_open_record_of_the_first_release_keeps_its_verdict(peak_w, obeyed):
    measured = {} if peak_w is None else {"measured_at": moment(9), "power_w": 5000, "peak_w": peak_w}
    old = record(due_at=None, **measured)
    assert old.obeyed is obeyed
    old.resume()
    assert old.obeyed is obeyed
    old.take(Reading.measured(0, 100), moment(100), 100)
    assert old.obeyed is (obeyed is not False)


async def test_a_database_of_the_first_release_opens_whole(house):
    state = house.folder / "state"
    state.mkdir()
    with tarfile.open(FIRST_RELEASE) as archive:
        (state / "ems.db").write_bytes(archive.extractfile("lab/state/ems/ems.db").read())
    with closing(sqlite3.connect(state / "ems.db")) as database:
        rows = database.execute("SELECT record FROM limit_records ORDER BY started_at, rowid")
        written = [json.loads(text) for (text,) in rows]
    assert True in [each["obeyed"] for each in written]
    read = [each.model_dump(mode="json") for each in read_records(state)]
    assert [{key: new[key] for key in old} for new, old in zip(read, written, strict=True)] == written
    assert to_csv([]).split(",")[: len(written[0])] == list(written[0])

    house.clock = SimulatedClock(read_records(state)[-1].started_at + timedelta(hours=1))
    ems = await house.start(wallbox={"id": "wallbox"})
    assert [each.obeyed for each in await ems.recorder.read()] == [each["obeyed"] for each in written]
    assert (ems.charge_point().charge.energy_kwh, ems.store.get("limit/aemp", Order).max_w) == (40, 5100)


async def test_a_limit_that_began_while_the_ems_was_down_was_due_then(house):
    await house.add_box()
    house.configure()
    await house.wait(100)
    ems = Ems(house.config, house.clock)
    announced = (Announcement(id=1, phase="red", start=moment(30)),)
    ems.limits.set("test", Order(phase="green", received_at=START, announced=announced))
    async with ems:
        [found] = await ems.recorder.read()
    assert (found.due_at, found.started_at, found.unmeasured) == (moment(30), moment(100), True)


@pytest.mark.parametrize(
    ("first_w", "trades_after_s", "command", "obeyed"),
    [
        pytest.param(12_000, 20, 7, False, id="it had come down"),
        pytest.param(9000, 40, 7, False, id="the grace runs out"),
        pytest.param(9000, 10, 7, None, id="the grace goes on"),
        pytest.param(12_000, 20, 8, None, id="a new command has its own"),
    ],
)
async def test_a_trade_grants_no_new_grace(house, monkeypatch, first_w, trades_after_s, command, obeyed):
    ems = await house.charging(wallbox={"poll_seconds": 10})
    monkeypatch.setattr(house.box, "_offer", lambda _current_a: None)
    house.limit(first_w, command=7)
    await house.wait(trades_after_s)
    for traded_w in (7000, 6000):
        ems.limits.adjusters["test"] = lambda _demand, max_w=traded_w: max_w
        house.limit(first_w, command=command)
        await house.wait(1)
    await house.wait(35)
    first, _, last = await ems.recorder.read()
    assert (last.max_w, last.obeyed, last.due_at == first.due_at) == (6000, obeyed, command == 7)
