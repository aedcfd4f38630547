import asyncio
import base64
import json
from contextlib import AsyncExitStack
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from smgwkit.ems.devices.wallboxes.ocpp.readings import CURRENT, ENERGY, POWER, VOLTAGE, read_samples
from smgwkit.lab.devices.ocpp import OcppSimulator
from smgwkit.link.clock import SkewedClock
from smgwkit.link.field.ocpp import OcppPeer
from smgwkit.link.ports import free_address
from smgwkit.wire.messages import Announcement
from support.house import FULL_W, at

PASSWORD = "0123456789abcdef"


@pytest.fixture
async def start(house):
    """Start the EMS, and a charger unless `charger` is None."""

    async def start(charger={}, skew_s=0, **wallbox):  # noqa: B006
        address = free_address()
        boxes = [{"id": "cp1", "kind": "ocpp", "password": PASSWORD, "poll_seconds": 60, **wallbox}]
        house.configure(wallboxes=boxes, ocpp={"listen": str(address)})
        await house.restart()
        if charger is not None:
            clock = SkewedClock(house.clock, skew_s)
            house.boxes.append(await OcppSimulator(clock, address, "cp1", PASSWORD, **charger).__aenter__())
            house.box.plug_in()
        await house.wait(5)
        return house.ems

    return start


def dial(ems, identity="cp1", login=f"cp1:{PASSWORD}", protocol="ocpp1.6"):
    headers = {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"} if login else {}
    return connect(
        f"ws://{ems.ocpp_address}/{identity}", subprotocols=[protocol], additional_headers=headers, proxy=None
    )


async def test_a_charge_follows_the_plan_and_the_limit(house, start):
    ems = await start()
    house.set_prices(30, 10, 30)
    charge = ems.request_charge(5, at(3))
    await house.wait_until_hour(1.1)
    assert (house.box.peak_w(at(0), at(1)), house.box.power_w) == (0, FULL_W)

    house.limit(6000)
    await house.wait(0)
    assert "'limit': Decimal('8.6')" in house.box.commands[-1].text
    await house.wait_until_hour(2)
    assert house.box.peak_w(at(1.11)) == approx(8.6 * 690)
    assert (charge.outcome, house.box.energy_kwh) == ("done", approx(5, abs=0.05))
    assert charge.delivered_kwh == approx(house.box.energy_kwh, abs=0.01)
    [record] = await ems.recorder.read()
    assert (record.obeyed, record.peak_w) == (True, approx(5934))


async def test_a_charger_without_the_first_kind_of_profile_gets_the_second(house, start):
    ems = await start({"purposes": ("TxDefaultProfile",)}, switches_phases=True)
    house.limit(3500)
    ems.request_charge(5, None)
    await house.wait(30)
    assert house.box.power_w == approx(15.2 * 230)


async def test_a_charger_that_takes_no_profile_is_never_started(house, start):
    ems = await start({"purposes": ()})
    ems.request_charge(5, None)
    await house.wait(100)
    assert house.box.energy_kwh == 0
    assert "refuses charging profiles" in ems.charge_point().wallbox.state.fault


async def test_a_limit_set_during_an_outage_or_lost_in_a_reboot_is_sent_again(house, start):
    ems = await start()
    charge = ems.request_charge(30, None)
    await house.wait(60)
    house.box.offline = True
    house.box.drop_connection()
    await house.wait(1)
    house.limit(5000)
    await house.wait(300)
    assert ems.charge_point().power_w is None

    house.box.offline, back = False, house.clock.now()
    await house.wait(60)
    assert house.box.power_w == approx(7.2 * 690)
    house.box.reboot()
    await house.wait(60)
    assert house.box.power_w == house.box.peak_w(back + timedelta(seconds=12)) == approx(7.2 * 690)
    assert charge.outcome is None
    assert house.ems.charge_point().charge.delivered_kwh == approx(house.box.energy_kwh, abs=0.1)


@pytest.mark.parametrize(
    ("settings", "fallback_w"),
    [({}, 0), ({"failsafe_a": 6}, 4140), ({"failsafe_seconds": 0}, FULL_W), ({"skew_s": 7200}, 0)],
    ids=str,
)
async def test_the_charger_falls_back_only_without_the_ems(house, start, settings, fallback_w):
    ems = await start(**{"failsafe_seconds": 60} | settings)
    ems.request_charge(30, None)
    await house.wait(100)
    assert [power_w for _, power_w in house.box.trace] == [0, FULL_W]
    await house.stop_ems()
    await house.wait(61)
    assert house.box.power_w == fallback_w


@pytest.mark.parametrize("skew_s", [-180, -30, 30])
async def test_a_wrong_clock_does_not_make_a_chargers_samples_old(house, start, skew_s):
    ems = await start(skew_s=skew_s)
    ems.request_charge(30, None)
    await house.wait(130)
    house.limit(6000)
    await house.wait(15)
    [record] = await ems.recorder.read()
    assert (record.obeyed, record.came_down_w) == (True, approx(5934))


async def test_a_charger_that_has_booted_may_offer_all_until_it_has_its_profile_again(house, start):
    ems = await start()
    house.limit(0, "red")
    await house.wait(20)
    point = ems.charge_point()
    assert point.most_w == 0
    point.wallbox.handlers["BootNotification"]({})
    assert point.most_w == FULL_W
    await house.wait(1)
    assert point.most_w == 0


@pytest.mark.parametrize(("ems_dies", "powers_w"), [(True, [0, FULL_W, 0]), (False, [0, FULL_W, approx(5934)])])
async def test_an_announced_limit_is_kept_with_and_without_the_ems(house, start, ems_dies, powers_w):
    ems = await start(failsafe_a=10)
    ems.request_charge(30, None)
    await house.wait(10)
    begins = house.clock.now() + timedelta(seconds=20.5)
    house.limit(phase="green", announced=(Announcement(id=1, phase="yellow", max_w=6000, start=begins),))
    assert ems.charge_point().awaits_cut
    assert await house.clock.advance(0, until=lambda: not ems.charge_point().awaits_cut)
    if ems_dies:
        await house.stop_ems()
    await house.wait(29)
    assert [power_w for _, power_w in house.box.trace] == powers_w


async def test_a_charger_that_takes_one_period_only_is_steered_without_a_failsafe(house, start, monkeypatch, caplog):
    def set_profile(box, message, real=OcppSimulator._set_profile):
        periods = message["cs_charging_profiles"]["charging_schedule"]["charging_schedule_period"]
        return real(box, message) if len(periods) == 1 else {"status": "Rejected"}

    monkeypatch.setattr(OcppSimulator, "_set_profile", set_profile)
    ems = await start()
    ems.request_charge(30, None)
    await house.wait(10)
    house.limit(6000)
    await house.wait(10)
    assert (house.box.power_w, caplog.text.count("it has no failsafe")) == (approx(5934), 1)


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"login": None}, 401),
        ({"login": "cp1:wrong"}, 401),
        ({"identity": "cp2", "login": f"cp2:{PASSWORD}"}, 401),
    ],
)
async def test_only_known_chargers_get_in(start, caplog, changes, status):
    ems = await start(None)
    with pytest.raises(InvalidStatus) as refusal:
        await dial(ems, **changes)
    assert refusal.value.response.status_code == status
    assert PASSWORD not in caplog.text


async def test_another_version_gets_a_handshake_and_then_a_close(start):
    async with dial(await start(None), protocol="ocpp2.0.1") as socket:
        assert socket.subprotocol is None
        with pytest.raises(ConnectionClosed):
            await socket.recv()


async def test_the_standards_example_of_a_binary_key_gets_in(start):
    ems = await start(None, id="AL1000", password="0001020304050607" + "FF" * 12)
    login = {"Authorization": "Basic QUwxMDAwOgABAgMEBQYH////////////////"}
    url = f"ws://{ems.ocpp_address}/ocpp/AL%31000"
    async with connect(url, subprotocols=["ocpp1.6"], additional_headers=login, proxy=None) as socket:
        assert socket.subprotocol == "ocpp1.6"


async def test_answers_that_nobody_waits_for_are_not_kept(house):
    async def strays():
        for number in range(50):
            yield json.dumps([3, str(number), {}])

    peer = OcppPeer(strays(), {}, house.clock)
    await peer.listen()
    assert peer._library._response_queue.empty()


async def test_idle_connections_lock_no_charger_out(house, start):
    ems = await start()
    async with AsyncExitStack() as stack:
        for _ in range(80):
            _, writer = await asyncio.open_connection(ems.ocpp_address.host, ems.ocpp_address.port)
            stack.callback(writer.close)
        house.box.drop_connection()
        await house.wait(10)
        assert house.box.connected


@pytest.mark.parametrize(
    "message",
    ["", "{}", "[2]", "[" * 5000, '[2,"1",[],{}]', '[2,"1","MeterValues",7]', '[2,"1","Nope",{}]', "x" * 70_000],
    ids=range(8),
)
async def test_nonsense_does_not_harm_the_ems(house, start, message):
    ems = await start(None)
    async with dial(ems) as socket:
        await socket.send(message)
        await house.wait(1)
    async with dial(ems) as socket:
        await socket.send(json.dumps([2, "a", "Heartbeat", {}]))
        while (answer := json.loads(await socket.recv()))[0] != 3:
            pass
    assert answer == [3, "a", {"currentTime": "2025-05-10T16:00:06Z"}]
    assert ems.failure is None


async def test_no_call_precedes_the_answer_to_a_boot(house, start):
    async with dial(await start(None)) as socket:
        await house.wait(1)
        await socket.send(json.dumps([2, "a", "BootNotification", {"chargePointVendor": "v", "chargePointModel": "m"}]))
        first, second = json.loads(await socket.recv()), json.loads(await socket.recv())
    assert (first[:2], second[2]) == ([3, "a"], "SetChargingProfile")


async def test_a_charger_that_stops_answering_is_dropped(house, start):
    ems = await start(None)
    async with dial(ems) as socket:
        await house.wait(33)
        with pytest.raises(ConnectionClosed):
            while await socket.recv():
                pass
    assert not ems.charge_point().is_reachable


def test_samples_are_read_in_any_unit_and_by_phase():
    by_phase = [{"measurand": POWER, "unit": "kW", "phase": f"L{n}", "value": "1.2"} for n in "123"]
    assert read_samples([*by_phase, {"value": "12500"}]).power_w == approx(3600)
    assert read_samples([*by_phase, {"value": "12500"}]).energy_kwh == 12.5
    assert read_samples([*by_phase, {"measurand": POWER, "value": "3500"}]).power_w == 3500
    assert read_samples([{"measurand": CURRENT, "phase": "L1", "value": "10"}]).power_w == 2300
    assert read_samples([{"measurand": POWER, "value": "nan"}]).power_w is None


@given(
    st.lists(
        st.fixed_dictionaries(
            {"value": st.text(max_size=5) | st.floats().map(str)},
            optional={
                "measurand": st.sampled_from([POWER, ENERGY, CURRENT, VOLTAGE, "SoC"]),
                "phase": st.sampled_from(["L1", "L2", "L3-N", "N", "L1-L2"]),
                "unit": st.sampled_from(["W", "kW", "kWh"]),
            },
        )
    )
)
def test_any_samples_give_finite_figures(samples):
    reading = read_samples(samples)
    assert all(value is None or 0 <= value < 1e13 for value in vars(reading).values())
