"""The KEBA driver against the simulator's traps."""

import asyncio
import socket
from datetime import timedelta

import pytest
from pytest import approx

from smgwkit.base.errors import LinkError
from smgwkit.ems.devices.wallboxes.keba.socket import KebaSocket
from smgwkit.link.ports import free_address
from support.house import FULL_W, HOUR


def after(moment, seconds):
    return moment + timedelta(seconds=seconds)


async def test_a_cut_leaves_within_the_call_and_ahead_of_a_poll(house):
    await house.charging()
    house.ems.charge_point().measure_in(0.5)
    seen = len(house.box.commands)
    house.limit(0, "red")
    await house.wait(0)
    assert [command.text for command in house.box.commands[seen:]] == ["ena 0"]


async def test_a_cut_waits_only_for_the_gap_after_a_poll(house):
    await house.charging()
    seen = len(house.box.commands)
    await house.clock.advance(60, until=lambda: len(house.box.commands) > seen)
    now = house.clock.now()
    house.limit(0, "red")
    await house.wait(0.1)
    assert house.box.commands[seen + 1] == (after(now, 0.1), "ena 0")


async def test_rapid_changes_keep_the_pacing(house):
    await house.charging()
    for step in range(60):
        house.limit([9000, 0, 11_000, 5000, 7000][step % 5])
        await house.wait(0.7)
    await house.wait(20)
    assert house.box.power_w == approx(7000, abs=1)
    # A cut may repeat an earlier command early; nothing else may.
    assert [text for text in house.box.pacing_violations if not text.startswith("'currtime") or "early" in text] == []


@pytest.mark.parametrize(("lost", "within_s"), [(1, 9), (4, 20)])
async def test_lost_commands_are_repeated(house, lost, within_s):
    await house.charging()
    house.box.drop_next = lost
    house.limit(0, "red")
    await house.wait(within_s)
    assert house.box.power_w == 0


@pytest.mark.parametrize("failsafe_seconds", [10, 300])
async def test_the_failsafe_does_not_trip_during_a_pause(house, failsafe_seconds):
    await house.start((90, 10), wallbox={"failsafe_seconds": failsafe_seconds, "failsafe_a": 6})
    house.box.plug_in()
    house.ems.request_charge(5, after(house.clock.now(), 2 * HOUR))
    await house.wait(1800)
    assert (house.box.failsafe_trips, house.box.energy_kwh, house.box.pacing_violations) == (0, 0, [])


@pytest.mark.parametrize(("limit_w", "fallback_w"), [(None, 4140), (0, 0)])
async def test_without_the_ems_the_box_falls_back_but_never_above_a_limit(house, limit_w, fallback_w):
    await house.charging(wallbox={"failsafe_a": 6})
    if limit_w is not None:
        house.limit(limit_w)
    await house.wait(10)
    await house.stop_ems()
    await house.wait(400)
    assert (house.box.failsafe_trips, house.box.power_w) == (1, fallback_w)

    await house.restart()
    await house.wait(20)
    assert house.box.power_w == FULL_W


async def test_the_quickest_repeats_under_a_limit_leave_room_to_revive_the_box(house):
    await house.charging(wallbox={"failsafe_seconds": 10})
    house.limit(6000)
    await house.wait(10)
    house.box._trip()
    await house.wait(90)
    assert house.box.power_w == approx(6000, abs=1)


async def test_a_silent_box_is_reported_and_revived(house, caplog):
    await house.charging()
    house.box.silent = True
    await house.wait(400)
    assert (house.ems.controller.devices_w, house.box.power_w) == (None, 0)
    assert "wallbox a: it does not answer" in caplog.text
    house.box.silent = False
    await house.wait(30)
    assert house.box.power_w == FULL_W


async def test_a_rebooted_box_gets_its_limit_back_and_the_failsafe_is_saved_only_once(house):
    await house.charging(wallbox={"failsafe_a": 6})
    house.limit(6000)
    await house.wait(60)
    house.box.reboot()
    await house.wait(45)
    assert house.box.power_w == approx(6000, abs=1)
    await house.restart()
    await house.wait(20)
    failsafes = [text for _, text in house.box.commands if text.startswith("failsafe")]
    assert failsafes[:3] == ["failsafe 300 0 1", "failsafe 300 6000 0", "failsafe 300 6000 0"]
    assert [text for text in failsafes[1:] if text.endswith(" 1")] == []


async def test_a_box_that_never_shows_its_failsafe_does_not_wear_out_its_eeprom(house, monkeypatch):
    box = await house.add_box()
    monkeypatch.setattr(box, "_status", lambda real=box._status: real() | {"Tmo FS": 0})
    await house.charging()
    await house.wait(120)
    assert [text for _, text in box.commands if text.startswith("failsafe") and text.endswith(" 1")] == 3 * [
        "failsafe 300 0 1"
    ]


async def test_a_run_without_a_failsafe_or_a_limit_leaves_nothing_in_the_box(house):
    await house.charging()
    house.limit(0, "red")
    await house.wait(10)
    await house.start(wallbox={"failsafe_seconds": 0})
    await house.stop_ems()
    for upset in (house.box.plug_in, house.box.reboot):
        upset()
        await house.wait(400)
        assert house.box.power_w == FULL_W


async def test_a_start_under_a_limit_needs_no_receipt(house, monkeypatch):
    """Behind NAT, receipts cannot be told from those of another box."""
    box = await house.add_box()
    monkeypatch.setattr(box, "_send", lambda text, real=box._send: text.startswith("TCH") or real(text))
    await house.charging()
    for limit_w in (0, 6000):
        house.limit(limit_w)
        await house.wait(20)
        assert box.power_w == approx(limit_w, abs=1)


async def test_what_a_silent_box_may_draw_is_kept_from_the_other(house):
    boxes = [await house.add_box(), await house.add_box()]
    ems = await house.start()
    for box, name in zip(boxes, "ab", strict=True):
        box.plug_in()
        ems.request_charge(50, None, name)
    await house.wait(60)
    boxes[0].silent = True
    await house.wait(60)
    house.limit(12_000)
    await house.wait(20)
    assert [box.power_w for box in boxes] == [FULL_W, 0]
    await house.wait(400)
    assert [box.power_w for box in boxes] == [0, FULL_W]


async def test_a_taken_port_gets_a_clear_error(house):
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", house.keba_listen.port))
        with pytest.raises(LinkError, match=f"UDP {house.keba_listen}: it is taken"):
            await house.start()


async def test_strangers_are_ignored_unless_they_bear_a_known_serial(house):
    heard = []
    async with KebaSocket(house.keba_listen, house.clock) as shared:
        shared.register(free_address(), "1", heard.append)
        shared.register(free_address(), "2", lambda _: pytest.fail("the wrong box"))
        with socket.socket(type=socket.SOCK_DGRAM) as nat:
            for datagram in (b"\xff", b'{"Plug": 7}', b'{"ID": "2", "Serial": "3"}', b'{"ID": "3", "Serial": "1"}'):
                nat.sendto(datagram, ("127.0.0.1", house.keba_listen.port))
        while not heard:
            await asyncio.sleep(0)
    assert [report.id for report in heard] == [3]


@pytest.mark.parametrize("failsafe_a", [0, 6])
async def test_a_trip_that_no_silence_gave_away_is_read_from_the_report(house, failsafe_a):
    await house.charging(wallbox={"failsafe_a": failsafe_a})
    house.box._trip()
    await house.wait(6)
    assert house.box.power_w == failsafe_a * 690
    await house.wait(120)
    assert (house.box.power_w, house.box.pacing_violations) == (FULL_W, [])
