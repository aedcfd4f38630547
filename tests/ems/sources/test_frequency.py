import asyncio
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from smgwkit.ems.devices.actuators.driver import SwitchingConfig, SwitchingDriver
from smgwkit.ems.sources.frequency.response import FrequencyResponse, FrequencyResponseConfig
from smgwkit.ems.sources.frequency.shedding import LOAD_GROUPS, FrequencyController, GroupState
from smgwkit.ems.sources.grid_meter import GridMeter, GridMeterConfig
from smgwkit.lab.devices.actuators import ActuatorGateway
from smgwkit.lab.devices.frequency_meter import FrequencyMeter
from smgwkit.lab.devices.meters import GridStateMeter
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.wire.meters.mbus.grid_state import GridTelegram

GROUPS = ["I", "II", "III", "IV", "V"]


def returns(frequency_at, seed=0):
    """When each group came back on, and the controller."""
    controller, back_s = FrequencyController(seed=seed), {}
    for step in range(4 * 320):
        for switch in controller.step(step / 4, frequency_at(step / 4)):
            if switch.on:
                assert switch.group not in back_s
                back_s[switch.group] = step / 4
    return back_s, controller


@pytest.mark.parametrize(("hz", "shed"), [(49.7, 0), (49.69, 1), (49.49, 2), (49.29, 3), (48.99, 4), (48.89, 5)])
def test_each_group_goes_off_with_the_first_reading_below_its_threshold(hz, shed):
    assert [(each.group, each.on) for each in FrequencyController().step(0, hz)] == [(g, False) for g in GROUPS[:shed]]


@pytest.mark.parametrize("afterwards_hz", [48.8, None])
def test_without_recovery_each_group_returns_within_its_longest_time_off(afterwards_hz):
    assert [group.max_off_s for group in LOAD_GROUPS] == [300, 210, 120, 15, 4]
    runs = [returns(lambda at: afterwards_hz if at else 48.8, seed) for seed in range(8)]
    for back_s, controller in runs:
        assert list(back_s) == GROUPS[::-1]
        assert all(g.max_off_s - g.random_s <= back_s[g.name] <= g.max_off_s for g in LOAD_GROUPS)
        assert set(controller.states.values()) == {GroupState.AWAITING_NOMINAL}
    assert len({back_s["I"] for back_s, _ in runs}) > 5


def test_recovery_cuts_monitoring_short_and_only_the_nominal_frequency_rearms():
    back_s, controller = returns(lambda at: 49.6 if at < 40 else 49.9)
    assert 40 + 90 <= back_s["I"] <= 40 + 90 + 30
    assert controller.step(400, 49.6) == []
    controller.step(401, 50.0)
    assert [each.group for each in controller.step(402, 49.6)] == ["I"]


def test_a_group_waits_for_the_later_groups():
    back_s, _ = returns(lambda at: 49.6 if at < 1 else 49.4 if 100 <= at < 101 else 49.9)
    assert 190 <= back_s["II"] <= back_s["I"] <= back_s["II"] + 30.25


@asynccontextmanager
async def running(*parts):
    tasks = [asyncio.create_task(part.run()) for part in parts]
    yield
    assert not any(task.done() for task in tasks)
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


@pytest.fixture
def clock():
    return SimulatedClock(datetime(2026, 1, 1, tzinfo=UTC))


async def test_a_drop_sheds_relays_and_actuators_and_they_return(clock):
    async with FrequencyMeter(clock) as meter, ActuatorGateway(clock, {1: 100}) as radio:
        driver = SwitchingDriver(SwitchingConfig(address=radio.address, actuators={"fridge": 1}), clock)
        config = FrequencyResponseConfig(
            meter={"connection": str(meter.address), "interval_seconds": 0.5},
            relays={"connection": str(meter.address)},
            loads=[{"group": "I", "actuator": "fridge"}, *({"group": g, "coil": n} for n, g in enumerate(GROUPS))],
        )
        async with running(driver, FrequencyResponse(config, clock, hold_actuator=driver.hold_off)):
            await clock.advance(10.2)
            meter.frequency_hz, readings = 48.8, meter.readings
            assert await clock.advance(0.5, until=lambda: not any(meter.coils[:5]))
            assert meter.readings == readings + 1
            assert await clock.advance(0.1, until=lambda: not radio.loads[1].on)
            meter.frequency_hz = 50
            assert await clock.advance(160, until=lambda: all(meter.coils) and radio.loads[1].on)


@pytest.mark.parametrize("fault", ["silent", "torn", "bad-checksum", 0.0, 49.7])
async def test_only_a_sound_low_reading_sheds(clock, fault):
    held = {}
    async with FrequencyMeter(clock, fault if isinstance(fault, float) else 48) as meter:
        if isinstance(fault, str):
            meter.fail(fault)
        config = FrequencyResponseConfig(
            meter={"connection": str(meter.address)}, loads=[{"group": "I", "device": "a"}]
        )
        async with running(FrequencyResponse(config, clock, hold_device=held.__setitem__)):
            await clock.advance(3)
            assert held == {"a": False}
            meter.recover()
            meter.frequency_hz = 49.6
            assert await clock.advance(2, until=lambda: held["a"])


async def test_it_stops_at_whatever_point_of_an_exchange_it_is_cancelled(clock):
    async with FrequencyMeter(clock) as meter:
        config = FrequencyResponseConfig(
            meter={"connection": str(meter.address)}, loads=[{"group": "I", "device": "a"}]
        )
        for turns in range(25):
            task = asyncio.create_task(FrequencyResponse(config, clock, hold_device=lambda *_: None).run())
            for _ in range(turns):
                await asyncio.sleep(0)
            task.cancel()
            await clock.settle()
            assert task.cancelled(), turns


async def test_reading_from_the_server_of_pymodbus(clock):
    address = free_address()
    device = SimDevice(7, simdata=[SimData(300, values=4925, datatype=DataType.UINT16)])
    server = ModbusTcpServer(device, address=(address.host, address.port))
    await server.serve_forever(background=True)
    meter = {
        "connection": str(address),
        "unit": 7,
        "register": 300,
        "table": "holding",
        "format": "uint16",
        "scale": 0.01,
    }
    config = FrequencyResponseConfig(meter=meter, loads=[{"group": g, "device": g} for g in GROUPS])
    held = {}
    async with running(response := FrequencyResponse(config, clock, hold_device=held.__setitem__)):
        await clock.advance(0.2)
    await server.shutdown()
    assert (response.frequency_hz, [g for g in GROUPS if held[g]]) == (49.25, ["I", "II", "III"])


async def test_the_grid_state_stands_through_faults_and_then_lapses(clock):
    states = []
    async with GridStateMeter(red := GridTelegram("red", 4200, 0)) as source:
        config = GridMeterConfig(connection=str(source.address), hold_for_seconds=120)
        async with running(GridMeter(config, clock, states.append)):
            await clock.advance(15)
            source.set(colour="green")
            for fault in ("bad-checksum", "torn", "silent"):
                source.fail(fault)
                await clock.advance(30)
            assert states == [red]
            await clock.advance(60)
            source.recover()
            await clock.advance(15)
    assert states == [red, None, GridTelegram("green", 4200, 0)]
