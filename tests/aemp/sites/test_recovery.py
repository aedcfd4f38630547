"""Lost databases and changes of the roster, with sites that cannot say what they hold."""

from datetime import timedelta

import pytest

from smgwkit.aemp import Aemp
from smgwkit.aemp.fleet.config import SiteConfig
from smgwkit.aemp.front.roster import edit_sites
from smgwkit.base.errors import StorageError


@pytest.fixture
async def amnesic(estate, clock, tmp_path):
    async with Aemp(estate.config(tmp_path), clock) as aemp:
        await aemp.set_phase("red")
    (tmp_path / "aemp.db").unlink()
    await clock.advance(60)
    async with Aemp(estate.config(tmp_path), clock) as aemp:
        yield aemp


async def test_such_a_site_gets_no_state_until_the_operator_confirms(amnesic, connect, clock):
    site = await connect(amnesic, "a")
    await clock.advance(600)
    assert (site.states, amnesic.site("a").in_doubt) == ([], True)
    assert {topic for topic, _ in site.messages} == {"sites/a/down/recall", "sites/a/down/prices"}
    assert not (await amnesic.desk.confirm_recovery()).needed
    await clock.settle()
    assert (site.phase, amnesic.problems()) == ("green", {})


async def test_a_new_command_reaches_such_a_site_at_once_under_a_new_id(amnesic, connect, clock):
    named, other = await connect(amnesic, "a"), await connect(amnesic, "b")
    command = await amnesic.set_phase("yellow", sites=["a"])
    await clock.settle()
    assert (named.phase, other.phase, command.id > 1) == ("yellow", None, True)
    assert amnesic.desk.recovery().sites_in_doubt == ["b", "c", "d"]


async def test_a_command_that_a_full_disk_kept_out_of_the_database_is_missed(estate, clock, connect, tmp_path):
    async with Aemp(estate.config(tmp_path), clock) as aemp:
        site = await connect(aemp, "a")
        aemp.store._database.query("PRAGMA query_only = ON")
        site.report(0)
        await clock.advance(10)
        with pytest.raises(StorageError):
            await aemp.set_phase("red")
    async with Aemp(estate.config(tmp_path), clock) as aemp:
        assert ((await connect(aemp, "a")).states, list(aemp.problems())) == ([], ["recovery"])


async def test_a_site_that_is_enrolled_or_moved_gets_its_groups_red_at_once(estate, clock, connect, tmp_path):
    config = estate.config(tmp_path, sites={}, sites_file=tmp_path / "sites.yaml")

    def enrol(name, transformer):
        site = SiteConfig(certificate=estate.sites[name]["certificate"], transformer=transformer)
        edit_sites(config, name, site, replace=True)

    enrol("a", "t1")
    enrol("c", "t2")
    async with Aemp(config, clock) as aemp:
        moved = await connect(aemp, "c")
        red = await aemp.set_phase("red", transformer="t1")
        enrol("b", "t1")
        enrol("c", "t1")
        await clock.advance(30)
        assert (moved.phase, [state.phase for state in (await connect(aemp, "b")).states]) == ("red", ["red"])
        assert [each.site for each in (await aemp.command(red.id)).deliveries] == ["a", "b", "c"]
        config.sites_file.write_text("sites: [")
        await clock.advance(30)
        assert "keeping the sites as they were" in aemp.problems()["sites_file"]


async def test_sites_under_one_red_are_each_told_their_own_commands(estate, clock, connect, tmp_path):
    async with Aemp(estate.config(tmp_path), clock) as aemp:
        sites = [await connect(aemp, name) for name in "ab"]
        yellow = await aemp.set_phase("yellow", sites=["a"], start=clock.now() + timedelta(seconds=5))
        red = await aemp.set_phase("red")
        await clock.advance(10)
        withdrawn = await aemp.set_phase("green", start=clock.now() + timedelta(hours=1))
        await aemp.cancel(withdrawn.id)
        await clock.settle()
        assert [[each.id for each in site.states[-1].commands] for site in sites] == [[yellow.id, red.id], []]
