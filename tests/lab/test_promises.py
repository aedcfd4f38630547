"""The promises about limits and verdicts, with the real programs, through gateways, and judged at the wallbox."""

import shutil
from contextlib import AsyncExitStack
from datetime import timedelta

import pytest
import yaml

from smgwkit.aemp.sites.traffic_light import TrafficLight
from smgwkit.aemp.storage.store import Store
from smgwkit.ems.records.obedience import read_records
from smgwkit.lab import Lab, LabSpec
from smgwkit.lab.runner.play import run_scenario
from smgwkit.lab.runner.scenario import load_scenario
from smgwkit.link import SimulatedClock
from smgwkit.wire.messages import Status
from support.wiring import START

PLAIN = {"protection": {"levels": {"grid": "none"}}}


@pytest.fixture
def clock():
    return SimulatedClock(START)


@pytest.fixture
async def start_lab(tmp_path, clock):
    async with AsyncExitStack() as stack:

        async def start(count=1, aemp=None, **site):
            spec = {"sites": [{"count": count, "transformer": "t1"} | site], "aemps": [{"config": aemp or {}}]}
            lab = await stack.enter_async_context(Lab(tmp_path / "lab", LabSpec.model_validate(spec), clock))
            await clock.advance(20)
            for each in lab.sites.values():
                each.wallbox.plug_in()
                each.ems.service.request_charge(60, None)
            await clock.advance(30)
            assert all(each.wallbox.power_w > 10_000 for each in lab.sites.values())
            return lab

        yield start


def aemp_part(lab):
    return lab.aemps["aemp"]


async def delivery(lab, command):
    (only,) = (await lab.aemp.command(command.id)).deliveries
    return only


async def with_config(part, change):
    await part.stop()
    config = yaml.safe_load(part.config.read_text())
    change(config)
    part.config.write_text(yaml.safe_dump(config))
    await part.start()


@pytest.mark.parametrize("way", ["end", "cancel"])
async def test_red_followed_by_yellow_never_gives_more_than_yellow(start_lab, clock, way):
    lab = await start_lab(6)
    turn = clock.now() + timedelta(minutes=2)
    red = await lab.aemp.set_phase("red", end=turn if way == "end" else None)
    if way == "end":
        yellow = await lab.aemp.set_phase("yellow", start=turn)
    await clock.advance(120)
    if way == "cancel":
        await lab.aemp.cancel(red.id)
        yellow = await lab.aemp.set_phase("yellow")
    await clock.advance(150)
    assert 0 < sum(site.wallbox.power_w > 0 for site in lab.sites.values()) < 6
    await clock.advance(250)
    assert all(4000 < site.wallbox.peak_w(turn) <= 6000 for site in lab.sites.values())
    assert (await lab.aemp.command(yellow.id)).counts["obeyed"] == 6


async def test_a_site_that_refuses_red_has_not_obeyed_and_the_operator_sees_why(start_lab, clock):
    lab = await start_lab(link={"status_seconds": 30})
    lab.site.ems.clock.skew_s = 3600
    lab.ems.stop_charge()
    await clock.advance(30)
    red = await lab.aemp.set_phase("red")
    await clock.advance(90)
    lab.ems.request_charge(20, None)
    await clock.advance(120)
    refused = await delivery(lab, red)
    assert (refused.state, refused.obeyed_at, lab.aemp.site("house").obeys) == ("refused", None, False)
    assert "one of the clocks is wrong" in refused.refusal
    assert "one of the clocks is wrong" in lab.aemp.problems()["sites"]
    lab.site.ems.clock.skew_s = 0
    await clock.advance(400)
    assert ((await delivery(lab, red)).state, lab.wallbox.power_w, lab.aemp.problems()) == ("obeyed", 0, {})


async def test_late_delivery_is_the_links_fault_and_both_records_agree(tmp_path):
    (tmp_path / "late.yaml").write_text(
        """
        sites: [{name: house, link: {status_seconds: 30, keepalive_seconds: 600}}]
        timeline:
          - {expect: tunnel, within: 1min}
          - {do: plug-in}
          - {do: charge, energy_kwh: 40}
          - {at: 2min, fault: stall, duration: 3min}
          - {do: phase, phase: yellow}
          - {at: 4min, expect: power, min_w: 10000}
          - {at: 7min, expect: command, state: obeyed}
        """
    )
    [result] = await run_scenario(load_scenario(tmp_path / "late.yaml"), folder=tmp_path / "lab")
    assert all(verdict.passed for verdict in result.verdicts)
    [state] = tmp_path.glob("lab/**/aemp.db")
    store = Store(state)
    [late], [record] = store.command(1).deliveries, read_records(next(tmp_path.glob("lab/**/ems.db")).parent)
    store.close()
    assert (late.state, round(late.late_seconds), record.obeyed) == ("obeyed", 180, True)
    assert (late.delivered_at, late.obeyed_w) == (record.received_at, record.power_w)


async def test_a_start_without_the_sites_leaves_red_standing(start_lab, clock):
    lab = await start_lab()
    red, sites = await lab.aemp.set_phase("red"), {}
    await clock.advance(20)
    since = clock.now()
    await with_config(
        aemp_part(lab), lambda config: sites.update(config.pop("sites")) or config.update(sites_file="no")
    )
    await clock.advance(120)
    assert "is missing" in lab.aemp.problems()["sites_file"]
    await with_config(aemp_part(lab), lambda config: config.pop("sites_file") and config.update(sites=sites))
    await clock.advance(600)
    site = lab.aemp.site("house")
    assert (site.command, site.acknowledged, lab.wallbox.peak_w(since), lab.aemp.problems()) == (red.id, True, 0, {})


def lose(state, _backup):
    for path in state.glob("aemp.db*"):
        path.unlink()


def restore_folder(state, backup):
    shutil.rmtree(state)
    shutil.copytree(backup, state)


LOSSES = {
    "restored": lambda state, backup: shutil.copyfile(backup / "aemp.db", state / "aemp.db"),
    "lost": lose,
    "emptied": lambda state, _: (state / "aemp.db").write_bytes(b""),
    "folder restored": restore_folder,
    "folder lost": lambda state, _: shutil.rmtree(state),
}


@pytest.mark.parametrize("loss", LOSSES)
async def test_sites_keep_a_lost_limit_until_the_operator_decides(start_lab, clock, tmp_path, loss):
    lab = await start_lab(2)
    part, state = aemp_part(lab), lab.aemp.config.state
    await part.stop()
    shutil.copytree(state, tmp_path / "backup")
    await part.start()
    red = await lab.aemp.set_phase("red")
    await clock.advance(200)
    since = clock.now()
    await part.stop()
    LOSSES[loss](state, tmp_path / "backup")
    await lab.site.ems.stop()
    await lab.site.ems.start()
    await part.start()
    await clock.advance(900)
    assert [site.wallbox.peak_w(since) for site in lab.sites.values()] == [0, 0]
    learnt = await lab.aemp.command(red.id)
    assert (learnt.learnt, learnt.phase, learnt.counts["obeyed"]) == (True, "red", 2)
    assert (lab.aemp.desk.recovery().learnt_commands, list(lab.aemp.problems())) == ([red.id], ["recovery"])
    await part.stop()
    await part.start()
    await clock.advance(200)
    assert list(lab.aemp.problems()) == ["recovery"]
    assert (await lab.aemp.set_phase("green")).id > red.id
    await clock.advance(400)
    assert all(site.wallbox.power_w > 10_000 for site in lab.sites.values())
    assert lab.aemp.problems() == {}


async def test_a_cut_after_a_restart_does_not_wait_for_the_site_to_be_heard(start_lab, clock, monkeypatch):
    lab = await start_lab()
    await lab.aemp.set_phase("yellow", end=clock.now() + timedelta(hours=1))
    await clock.advance(20)
    await aemp_part(lab).stop()
    shutil.rmtree(lab.folder / "state" / "aemp")
    monkeypatch.setattr(TrafficLight, "_learn", lambda *_: None)
    await aemp_part(lab).start()
    await lab.aemp.set_phase("red", end=clock.now() + timedelta(minutes=10))
    await clock.advance(300)
    assert (lab.wallbox.power_w, lab.aemp.site("house").acknowledged) == (0, False)
    await clock.advance(600)
    assert 4000 < lab.wallbox.power_w <= 6000


@pytest.mark.parametrize("level", ["checksum", "encrypted"])
async def test_a_site_says_what_it_holds_at_the_level_that_the_aemp_uses(start_lab, clock, level):
    lab = await start_lab(aemp={"protection": {"levels": {"grid": level}}}, link=PLAIN)
    await aemp_part(lab).stop()
    await aemp_part(lab).start()
    red = await lab.aemp.set_phase("red")
    await clock.advance(200)
    assert ((await delivery(lab, red)).state, lab.aemp.problems()) == ("obeyed", {})


@pytest.mark.parametrize("skew_s", [-1200, 1200])
async def test_a_site_with_a_wrong_clock_is_judged_by_ours(start_lab, clock, skew_s):
    lab = await start_lab()
    lab.site.ems.clock.skew_s = skew_s
    await clock.advance(30)
    red, since = await lab.aemp.set_phase("red"), clock.now()
    await clock.advance(200)
    obeyed = await delivery(lab, red)
    assert (obeyed.state, obeyed.late_seconds) == ("obeyed", None)
    assert since <= obeyed.acknowledged_at <= obeyed.obeyed_at <= since + timedelta(seconds=40)


@pytest.mark.parametrize("is_wrong_from_the_start", [True, False])
async def test_a_clock_that_is_ahead_does_not_end_red_early(start_lab, clock, is_wrong_from_the_start):
    lab = await start_lab()
    lab.site.ems.clock.skew_s = 1200 * is_wrong_from_the_start
    red = await lab.aemp.set_phase("red", end=clock.now() + timedelta(minutes=15))
    await clock.advance(30)
    lab.site.ems.clock.skew_s, since = 1200, clock.now()
    await clock.advance(860)
    assert (lab.wallbox.peak_w(since), (await delivery(lab, red)).state) == (0, "obeyed")
    await clock.advance(60)
    assert lab.wallbox.power_w > 10_000


@pytest.mark.parametrize("end", ["aemp", "ems"])
async def test_red_gets_through_when_one_end_has_counted_from_a_wrong_clock_and_lost_its_count(start_lab, clock, end):
    lab = await start_lab()
    part = aemp_part(lab) if end == "aemp" else lab.site.ems
    await part.stop()
    part.clock.skew_s = 86_400
    await part.start()
    part.clock.skew_s = 0
    if end == "ems":  # It then says what it holds, under its new count.
        await aemp_part(lab).stop()
    await aemp_part(lab).start()
    await lab.aemp.set_phase("yellow")
    await clock.advance(400)
    await part.stop()
    await aemp_part(lab).stop()
    for path in (lab.folder / "state" / end).glob("protection*"):
        path.unlink()
    await part.start()
    await aemp_part(lab).start()
    red = await lab.aemp.set_phase("red")
    await clock.advance(400)
    assert (lab.wallbox.power_w, (await delivery(lab, red)).state, lab.aemp.problems()) == (0, "obeyed", {})


async def test_a_clock_that_jumps_after_a_restart_without_a_link_does_not_end_red(start_lab, clock):
    lab = await start_lab()
    await lab.aemp.set_phase("red", end=clock.now() + timedelta(minutes=15))
    await clock.advance(30)
    await aemp_part(lab).stop()
    await lab.site.ems.stop()
    await lab.site.ems.start()
    await clock.advance(30)
    lab.site.ems.clock.skew_s, since = 3600, clock.now()
    await clock.advance(600)
    assert lab.wallbox.peak_w(since) == 0


async def test_a_site_that_comes_into_doubt_while_it_answers_is_asked(start_lab, clock, monkeypatch):
    lab = await start_lab()
    await aemp_part(lab).stop()
    real = TrafficLight._acknowledged

    def after_another_site_has_shown_a_loss(light, *arguments):
        if not light._fleet.memory.doubted:
            light._fleet.suspect_loss(clock.now().timestamp())
        real(light, *arguments)

    monkeypatch.setattr(TrafficLight, "_acknowledged", after_another_site_has_shown_a_loss)
    await aemp_part(lab).start()
    await clock.advance(300)
    assert (lab.aemp.fleet.memory.doubted > 0, lab.aemp.site("house").in_doubt, lab.aemp.problems()) == (
        True,
        False,
        {},
    )


async def test_two_readings_of_one_instant_are_both_stored(start_lab, clock):
    lab = await start_lab()
    at, outbox = clock.now() - timedelta(seconds=0.5), lab.ems.links["aemp"].outbox
    for power_w in (None, 1234):
        outbox.put(Status(at=at, power_w=power_w))
        await clock.advance(2)
    stored = await lab.aemp.readings("house", at, at + timedelta(milliseconds=1))
    assert ([each.power_w for each in stored], lab.aemp.problems()) == ([None, 1234], {})
