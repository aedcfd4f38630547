"""A site that refuses a message tells the aEMP why, and the aEMP tells its owner what it refuses itself."""

from contextlib import AsyncExitStack

import pytest

from smgwkit.aemp import Aemp, AempConfig
from smgwkit.ems import Ems
from smgwkit.link.clock import SkewedClock
from smgwkit.link.protection import TokenConfig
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
        house.configure(aemps=[{"tunnel": bench.cls_fields(3), "protection": at_site}])
        self.ems = await self.stack.enter_async_context(Ems(house.config, SkewedClock(house.clock, skew_s)))
        await house.wait(10)

    def reasons(self, kind):
        return [refusal.reason for refusal in self.refusals if refusal.of == kind]


@pytest.fixture
async def ends(house):
    async with Bench(house.folder / "street", house.clock) as bench, AsyncExitStack() as stack:
        yield Ends(house, bench, stack)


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
