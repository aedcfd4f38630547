"""The EMS behind a real gateway, steered by real aEMPs."""

from datetime import timedelta

import pytest
from pytest import approx

from smgwkit.base.errors import InputError, StorageError
from smgwkit.ems import Ems
from smgwkit.ems.records.store import Store
from smgwkit.link.clock import SkewedClock
from smgwkit.link.ports import free_address
from smgwkit.link.protection import TokenConfig
from smgwkit.pki.keys import personalise_lab
from smgwkit.wire.messages import GridState, Prices
from support.disks import full_disk
from support.house import FULL_W, hourly
from support.street import SITE


@pytest.mark.parametrize("hks", [3, 5])
async def test_a_phase_is_obeyed_acknowledged_and_shown_by_a_fresh_reading(house, street, hks):
    aemp = await street.open(hks)
    assert house.ems.prices.slots[-1].end > house.clock.now() + timedelta(hours=48)
    command = await aemp.set_phase("red")
    await house.wait(20)

    [delivery] = (await aemp.command(command.id)).deliveries
    assert house.box.power_w == 0
    assert (delivery.state, delivery.acknowledged_at) == ("obeyed", delivery.sent_at)
    assert [reading.power_w for reading in await aemp.readings(SITE, since=delivery.sent_at)] == [0]


async def test_the_last_phase_stands_over_a_lost_link_and_a_restart(house, street):
    aemp = await street.open()
    await aemp.set_phase("yellow")
    await house.wait(10)
    await street.cut()
    since = house.clock.now()
    await house.wait(100)
    await house.restart()
    await house.wait(500)
    assert not house.ems.connected
    assert [power_w for _, _, power_w in house.box.spans(since)] == [approx(6000, abs=1)]
    [record] = await house.ems.recorder.read()
    assert (record.obeyed, record.unmeasured, record.ended_at) == (True, True, None)


async def test_readings_outlast_an_outage_and_a_restart_and_arrive_once(house, street):
    aemp = await street.open(status_seconds=10)
    await street.cut()
    since = house.clock.now()
    await house.wait(300)
    await house.restart()
    assert len(house.ems.links["aemp"].outbox) >= 30
    await street.restart_gateway()
    await house.wait(40)

    assert len(await aemp.readings(SITE, since=since, until=since + timedelta(seconds=300))) == 30
    await house.ems.store.try_flush()
    assert len(await house.ems.store.query("SELECT * FROM outbox")) <= 1


async def test_a_lost_heartbeat_brings_the_failsafe_limit(house, street):
    aemp = await street.open(heartbeat={"failsafe_w": 4200, "hold_seconds": 600})
    await house.wait(400)
    assert house.box.power_w == FULL_W
    await aemp.set_phase("red")
    await house.wait(1)
    await street.cut()
    await house.wait(100)
    assert house.box.power_w == 0
    await house.wait(40)
    assert house.box.power_w == approx(4200, abs=1)
    await house.wait(600)
    assert house.box.power_w == FULL_W
    await house.restart()
    assert house.ems.in_force.max_w == 4200
    await street.restart_gateway()
    await house.wait(40)
    assert house.box.power_w == 0


async def test_each_of_two_aemps_may_send_only_its_own_kind(house, street, caplog):
    identity, address = street.pki.issue("emt", "supplier", now=house.clock.now()), free_address()
    operator = await street.start_aemp(prices={"seed": 1})
    supplier = await street.start_aemp("supplier", identity, address, prices={"seed": 2})
    second = street.profiles(3, emt=identity, emt_address=address, emt_id="supplier", server_name="supplier.lab")
    await street.start_gateway(street.profiles(3).merged(second))
    tunnel = street.cls_fields(3, server_name="supplier.lab")
    links = [street.link(sends=["grid"]), street.link(name="supplier", sends=["prices"], tunnel=tunnel)]
    ems = await house.charging(aemps=links)

    await supplier.set_phase("red")
    await operator.set_phase("yellow")
    await house.wait(20)
    assert house.box.power_w == approx(6000, abs=1)
    assert "supplier: refused a message of kind 'grid'" in caplog.text
    assert "aemp: refused a message of kind 'prices'" in caplog.text
    assert ems.prices.slots
    assert await operator.readings(SITE) and not await supplier.readings(SITE)


async def test_keys_are_rotated_through_the_tunnel_and_plain_text_is_refused(house, street):
    tokens = personalise_lab(street.folder / "tokens", sites=[SITE])
    at_aemp, at_site = ({"token": TokenConfig.of(spec)} for spec in (tokens.aemp, tokens.sites[SITE]))
    aemp = await street.open(aemp={"protection": at_aemp}, protection=at_site)
    uplink = house.ems.uplinks["aemp"]
    before = uplink.protection.status().working_counter

    await aemp.rotate_keys(SITE)
    await aemp.set_phase("red")
    await house.wait(20)
    assert uplink.protection.status().working_counter > before and uplink.refused == 0

    forged = GridState(id=2**62, phase="green", sent_at=house.clock.now())
    aemp.exchange.bus.publish([(f"sites/{SITE}/down/grid", forged.encode())])
    await house.wait(20)
    assert (house.box.power_w, uplink.refused) == (0, 1)


@pytest.mark.parametrize(
    "payload",
    [
        b"{",
        b'{"id": 9e18, "phase": "green", "max_w": -1, "sent_at": "2025-05-10T17:00:00Z"}',
        b'{"id": 1, "phase": "green", "sent_at": "2025-05-10T15:00:00Z"}',
    ],
    ids=["nonsense", "negative", "older"],
)
async def test_a_bad_state_leaves_the_limit_and_the_link_standing(house, street, payload):
    aemp = await street.open()
    await aemp.set_phase("red")
    await house.wait(1)
    aemp.exchange.send(SITE, "grid", payload)
    await house.wait(20)
    uplink = house.ems.uplinks["aemp"]
    assert (house.box.power_w, uplink.refused, uplink.connections) == (0, 1, 1)


async def test_by_default_the_aemp_sees_only_the_power(house, street):
    aemp = await street.open(status_seconds=30)
    assert {len(reading.details) for reading in await aemp.readings(SITE)} == {0}
    assert not aemp.site(SITE).reducible_w


async def test_flexibility_is_reported_only_after_a_change_above_five_percent(house, street):
    aemp = await street.open(share=["power", "flexibility", "plugged"], status_seconds=30)
    assert (await aemp.readings(SITE))[-1].details == {"cars_plugged": 1}
    reported = []
    for share in (0.97, 0.96, 0.94):
        house.box.car.draw_share = share
        await house.wait(200)  # The car follows at the next repeat of the current.
        reported.append(aemp.site(SITE).reducible_w)
    assert reported == [FULL_W, FULL_W, approx(0.94 * FULL_W, abs=10)]


async def test_a_disk_that_fills_delays_the_acknowledgement_but_not_the_limit(house, street, monkeypatch, caplog):
    def refuse(_store, _statements):
        raise StorageError("ems.db: database or disk is full")

    aemp = await street.open()
    monkeypatch.setattr(Store, "_commit", refuse)
    await aemp.set_phase("red")
    await house.wait(60)
    assert (house.box.power_w, aemp.site(SITE).acknowledged, aemp.site(SITE).power_w) == (0, False, 0)
    assert caplog.text.count("disk is full") == 1

    monkeypatch.undo()
    await house.wait(20)
    assert aemp.site(SITE).acknowledged
    assert [record.obeyed for record in await house.ems.recorder.read()] == [True]


async def test_red_is_acknowledged_only_once_the_wallbox_has_the_cut(house, street):
    aemp = await street.open()
    house.box.drop_next = 1
    await aemp.set_phase("red")
    assert await house.clock.advance(30, until=lambda: aemp.site(SITE).acknowledged)
    await house.stop_ems()
    await house.wait(9)
    assert house.box.power_w == 0


async def test_a_full_disk_at_the_start_is_told_by_its_code_and_not_by_words(house):
    folder = house.folder / "disk is full"
    folder.mkdir()
    with full_disk():
        async with Store(folder, house.clock) as store:
            assert store.problem and not store.was_read
    (folder / "ems.db").write_text("no database" * 100)
    with pytest.raises(StorageError, match="not a database"):
        await Store(folder, house.clock).__aenter__()


async def test_two_programs_cannot_share_a_state_folder(house):
    await house.start()
    with pytest.raises(InputError, match="another EMS is running"):
        await Ems(house.config, house.clock).__aenter__()


async def test_prices_in_pieces_give_one_new_plan_after_the_last(house, street):
    aemp, slots = await street.open(), hourly(90, 1)
    plans = []
    for slot in slots:
        before = house.ems.replanner.plans_made
        piece = Prices(sent_at=house.clock.now(), slots=[slot], more=slot is not slots[-1])
        aemp.exchange.send(SITE, "prices", piece.encode())
        await house.wait(1)
        plans.append(house.ems.replanner.plans_made - before)
    assert plans == [0, 1]


async def test_an_announcement_does_not_split_the_record_of_the_running_limit(house, street):
    aemp = await street.open()
    yellow = await aemp.set_phase("yellow")
    await house.wait(20)
    red = await aemp.set_phase("red", start=house.clock.now() + timedelta(seconds=60))
    await house.wait(90)
    records = await house.ems.recorder.read()
    assert [(each.command_id, each.phase) for each in records] == [(yellow.id, "yellow"), (red.id, "red")]


async def test_a_clock_that_falls_back_to_1970_stops_readings_but_not_obeying(house, street, caplog):
    aemp = await street.open(share=["power", "flexibility"])
    await house.stop_ems()
    clock = SkewedClock(house.clock)
    async with Ems(house.config, clock):
        await house.wait(30)
        clock.skew_s, since = -house.clock.now().timestamp(), house.clock.now()
        await aemp.set_phase("red")
        await house.wait(120)
        assert (house.box.power_w, aemp.site(SITE).acknowledged) == (0, False)
        assert caplog.text.count("the clock shows the year 1970") == 1
        clock.skew_s = 0
        await house.wait(180)
        assert aemp.site(SITE).acknowledged
        assert (await aemp.readings(SITE, since))[-1].power_w == 0


async def test_it_starts_with_a_clock_in_1970(house, street):
    aemp = await street.open()
    await aemp.set_phase("yellow")
    await house.wait(20)
    await house.stop_ems()
    async with Ems(house.config, SkewedClock(house.clock, -house.clock.now().timestamp())) as ems:
        await house.wait(400)
        assert (ems.in_force.max_w, ems.failure) == (6000, None)
        assert house.box.power_w <= 6000
