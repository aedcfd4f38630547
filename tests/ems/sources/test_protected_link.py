"""Our EMS and aEMP with keys: refusals are told, replays are kept out, and no reading is lost."""

import json
from contextlib import AsyncExitStack

import pytest

from smgwkit.aemp import Aemp, AempConfig
from smgwkit.aemp.storage.store import Store
from smgwkit.base.errors import StorageError
from smgwkit.ems import Ems
from smgwkit.ems.sources.aemp.outbox import Outbox
from smgwkit.link.clock import SkewedClock
from smgwkit.link.protection import Level, TokenConfig
from smgwkit.pki.keys import personalise_lab
from smgwkit.wire.messages import GridState, Refusal
from support.bench import GATEWAY_ID, Bench

SITE = "house-1"


class Ends:
    def __init__(self, house, bench, stack):
        self.house, self.bench, self.stack = house, bench, stack
        self.refusals, self.troubles = [], []

    async def start(self, *, skew_s=0, other_keys=False, aemp_knows=SITE, **protection):
        house, bench = self.house, self.bench
        ours = personalise_lab(bench.folder / "tokens", sites=[aemp_knows])
        theirs = personalise_lab(bench.folder / "other", sites=[SITE]) if other_keys else ours
        settings = {"sites": {SITE: {"gateway_id": GATEWAY_ID}}, "state": bench.folder / "aemp"}
        settings |= {"tunnel": bench.emt_fields(), "protection": {"token": TokenConfig.of(ours.aemp), **protection}}
        self.aemp = await self.stack.enter_async_context(Aemp(AempConfig.model_validate(settings), house.clock))
        self.aemp.exchange.on(Refusal.kind, lambda _site, payload: self.refusals.append(Refusal.decode(payload)))
        self.aemp.exchange.on_trouble = lambda *trouble: self.troubles.append(trouble)
        await bench.start_gateway(bench.profiles(3))
        await house.add_box()
        at_site = {"token": TokenConfig.of(theirs.sites[SITE]), **protection}
        house.configure(aemps=[{"tunnel": bench.cls_fields(3), "protection": at_site, "status_seconds": 120}])
        self.site_clock = SkewedClock(house.clock, skew_s)
        self.ems = await self.stack.enter_async_context(Ems(house.config, self.site_clock))
        await house.wait(10)

    async def all_arrive(self, taken):
        outbox = self.ems.links["aemp"].outbox
        assert await self.house.clock.advance(3600, until=lambda: not len(outbox))
        assert len(taken) > 10
        assert [reading.at for reading in await self.aemp.readings(SITE)] == sorted(taken)
        assert self.aemp.exchange.counts["dropped", "status"] == 0

    def reasons(self, kind):
        return [refusal.reason for refusal in self.refusals if refusal.of == kind]


@pytest.fixture
async def ends(house):
    async with Bench(house.folder / "street", house.clock) as bench, AsyncExitStack() as stack:
        yield Ends(house, bench, stack)


@pytest.fixture
def taken(monkeypatch):
    """The time of each reading that the EMS takes."""
    times, put = set(), Outbox.put
    monkeypatch.setattr(Outbox, "put", lambda outbox, status: (times.add(status.at), put(outbox, status)))
    return times


def refuse_to_write(_store, _batch):
    raise StorageError("aemp.db: database or disk is full")


@pytest.mark.parametrize("level", ["none", "encrypted"])
async def test_a_site_with_a_wrong_clock_says_by_how_much(ends, level):
    await ends.start(skew_s=3600, default_level=level)
    assert "dated 3,600 s ago" in ends.reasons("grid")[0]


async def test_wrong_keys_are_told_at_both_ends(ends):
    await ends.start(other_keys=True, default_level="encrypted")
    assert "other keys" in ends.reasons("grid")[0]
    assert (SITE, "status") in {trouble[:2] for trouble in ends.troubles}


async def test_a_site_that_nothing_can_be_sealed_for_is_reported(ends):
    await ends.start(other_keys=True, aemp_knows="house-2")
    assert any(trouble[:2] == (SITE, "grid") and "keys personalise" in trouble[2] for trouble in ends.troubles)


async def test_a_flood_of_one_kind_is_answered_rarely_and_hides_no_other(house, ends):
    await ends.start()
    for number in range(50):
        ends.aemp.exchange.send(SITE, f"unwanted-{number}", b"{}")
    ends.aemp.exchange.send(SITE, "grid", b"{")
    await house.wait(1)
    assert [refusal.of for refusal in ends.refusals] == ["unwanted-0", "unwanted-1", "unwanted-2", "grid"]
    assert "bad grid message" in ends.reasons("grid")[0]


async def test_a_duplicate_is_no_refusal_at_either_end(house, ends):
    await ends.start(default_level="authenticated")
    now, bus = house.clock.now(), ends.aemp.exchange.bus
    state = GridState(id=2**62, phase="yellow", max_w=5000, sent_at=now).encode()
    bus.publish([(f"sites/{SITE}/down/grid", ends.aemp._protection.site(SITE).seal("grid", state, now))] * 2)
    await house.wait(0.1)
    assert (ends.ems.in_force.max_w, ends.refusals) == (5000, [])
    hello = ends.ems.uplinks["aemp"].protection.seal("hello", b'{"prices": false}', now)
    bus.publish([(f"sites/{SITE}/up/hello", hello)] * 2)
    await house.wait(0.1)
    assert ends.troubles == []


async def test_a_plain_refusal_quotes_nothing_of_an_encrypted_message(house, ends):
    await ends.start(default_level="encrypted")
    ends.aemp.exchange.send(SITE, "grid", b'{"id": 1234567, "phase": "green", "sent_at": "2025-05-10T15:00:00Z"}')
    await house.wait(1)
    assert ends.reasons("grid") == ["its content was refused; the site's log has the cause"]


async def test_the_mark_of_a_state_is_on_disk_before_it_is_acknowledged(house, ends):
    await ends.start()
    path = house.folder / "state" / "protection-aemp.json"
    before = json.loads(path.read_text())["marks"].get("grid", [])
    await ends.aemp.set_phase("red")
    assert await house.clock.advance(30, until=lambda: ends.aemp.site(SITE).acknowledged)
    # An orderly stop saves the marks too, so only the file of a running EMS shows what a kill would leave.
    assert json.loads(path.read_text())["marks"].get("grid", []) > before


@pytest.mark.parametrize("level", Level)
async def test_no_reading_is_lost_while_the_aemps_disk_is_full(house, ends, taken, level):
    await ends.start(levels={"status": level}, tolerance_seconds=300)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "write", refuse_to_write)
        await house.wait(3000)
    await ends.all_arrive(taken)
    assert ends.ems.uplinks["aemp"].connections == 1


@pytest.mark.parametrize("level", ["authenticated", "encrypted"])
async def test_readings_that_wait_under_a_key_that_is_replaced_are_sealed_anew(house, ends, taken, level):
    await ends.start(levels={"status": level})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "write", refuse_to_write)
        await house.wait(1500)
        await ends.aemp.rotate_keys(SITE, compromised=True)
        await house.wait(10)
    await ends.all_arrive(taken)
    assert ends.ems.uplinks["aemp"].connections == 2


@pytest.mark.parametrize("level", Level)
@pytest.mark.parametrize("skew_s", [-7200, 7200])
async def test_no_reading_is_lost_while_the_sites_clock_is_wrong(house, ends, taken, level, skew_s):
    await ends.start(levels={"status": level})
    await ends.bench.gateway.stop()
    await house.wait(600)
    ends.site_clock.skew_s = skew_s
    await ends.bench.restart_gateway()
    await house.wait(900)
    ends.site_clock.skew_s = 0
    await ends.all_arrive(taken)
