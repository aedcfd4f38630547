"""Protected messages and key rotation through a live tunnel."""

import asyncio
from contextlib import closing

import pytest

from smgwkit.aemp import Aemp
from smgwkit.base import InputError
from smgwkit.base.config import dump_config
from smgwkit.link.ports import free_address
from smgwkit.link.protection import SiteProtection, SiteProtectionConfig, TokenConfig
from smgwkit.pki.keys import personalise_lab
from smgwkit.wire.messages import Acknowledgement, GridState, Status
from support.fleets import WEB

LEVELS = {"status": "encrypted", "ack": "authenticated"}


class ProtectedSite:
    def __init__(self, protection, clock):
        self.protection, self.clock = protection, clock
        self.states = []
        self.updates_to_answer = 1000

    async def connect(self, connect, aemp):
        self.client = await connect(aemp, "a", "nothing")
        self.client.session._on_message = self.receive
        await self.client.session.subscribe("sites/a/down/#")
        await self.clock.settle()

    def send(self, message):
        sealed = self.protection.seal(message.kind, message.encode(), self.clock.now())
        return self.client.session.publish(f"sites/a/up/{message.kind}", sealed)

    def receive(self, message):
        now = self.clock.now()
        if message.topic.endswith("keys"):
            answer = self.protection.handle_update(message.payload, now)
            self.updates_to_answer -= 1
            if self.updates_to_answer >= 0:
                self.client.session.publish("sites/a/up/keys", answer)
        elif message.topic.endswith("grid"):
            self.states.append(GridState.decode(self.protection.open("grid", message.payload, now)))
            self.send(Acknowledgement(id=self.states[-1].id, at=now))


@pytest.fixture
def tokens(tmp_path):
    return personalise_lab(tmp_path / "tokens", aemp="aemp", sites=["a"])


@pytest.fixture
def config(estate, tokens, tmp_path):
    protection = {"token": TokenConfig.of(tokens.aemp), "levels": LEVELS, "rotate_after_days": 2}
    web, front = WEB | {"listen": free_address()}, {"sweep_seconds": "1d"}
    return estate.config(tmp_path, protection=protection, role="grid-operator", web=web, front=front)


@pytest.fixture
def site(tokens, clock, tmp_path):
    config = SiteProtectionConfig(token=TokenConfig.of(tokens.sites["a"]), levels=LEVELS)
    with closing(SiteProtection(config, site="a", state_path=tmp_path / "site.json", now=clock.now())) as protection:
        yield ProtectedSite(protection, clock)


async def test_less_than_the_set_level_is_refused(config, site, connect, clock, caplog):
    async with Aemp(config, clock) as aemp:
        await site.connect(connect, aemp)
        keyless = await connect(aemp, "b")
        command = await aemp.set_phase("red")
        await clock.settle()
        too_weak = site.client.report(1)
        await site.send(Status(at=clock.now(), power_w=2))
        assert [reading.power_w for reading in await aemp.readings("a")] == [2]
        assert not too_weak.done()
        assert [each.state for each in (await aemp.command(command.id)).deliveries][:2] == ["obeyed", "pending"]
        assert keyless.messages == [] and "site b: " in caplog.text


@pytest.mark.parametrize("options", [(), ("--layer", "management", "--compromised")])
async def test_rotation_and_recovery_from_the_command_line(config, site, connect, clock, smgwkit, tmp_path, options):
    (tmp_path / "aemp.yaml").write_text(dump_config(config))
    async with Aemp(config, clock) as aemp:
        await site.connect(connect, aemp)
        before = aemp.site("a").keys
        old = site.protection.seal("status", Status(at=clock.now(), power_w=1).encode(), clock.now())
        outcome = await asyncio.to_thread(
            smgwkit, "aemp", "rotate", tmp_path / "aemp.yaml", "a", "--wait", 60, *options
        )
        assert outcome.out == "a has its new keys\n"
        after = aemp.site("a").keys
        assert after.working_counter == site.protection.status().working_counter > before.working_counter
        assert (after.management_counter > before.management_counter) == bool(options)
        confirmed = site.client.session.publish("sites/a/up/status", old)
        await clock.settle()
        assert len(await aemp.readings("a")) == confirmed.done() == (0 if options else 1)


@pytest.mark.parametrize("answered", range(3))
async def test_a_rotation_that_is_cut_goes_on_after_a_week(config, site, connect, clock, answered):
    site.updates_to_answer = answered
    async with Aemp(config, clock) as aemp:
        await site.connect(connect, aemp)
        with pytest.raises(InputError, match="'working' or 'management'"):
            await aemp.rotate_keys("a", "managment")
        await aemp.rotate_keys("a", "management")
        await aemp.set_phase("yellow")
        await clock.settle()
        assert (site.states[-1].phase, bool(aemp.site("a").keys.pending)) == ("yellow", True)
    await clock.advance(7 * 86_400)
    site.updates_to_answer = 1000
    async with Aemp(config, clock) as aemp:
        await aemp.set_phase("red")
        await site.connect(connect, aemp)
        assert (site.states[-1].phase, aemp.site("a").acknowledged, aemp.site("a").keys.pending) == ("red", True, None)


async def test_old_keys_are_rotated_unasked(config, site, connect, clock):
    async with Aemp(config, clock) as aemp:
        await site.connect(connect, aemp)
        before = site.protection.status().working_counter
        assert not await clock.advance(1.9 * 86_400, until=lambda: site.protection.status().working_counter > before)
        assert await clock.advance(0.2 * 86_400, until=lambda: site.protection.status().working_counter > before)
