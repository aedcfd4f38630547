"""The grid telegram, actuators and frequency response inside a running EMS."""

import asyncio
from types import SimpleNamespace

import pytest

from smgwkit.base.errors import InputError
from smgwkit.lab.devices.actuators import ActuatorGateway
from smgwkit.lab.devices.car import Car
from smgwkit.lab.devices.frequency_meter import FrequencyMeter
from smgwkit.lab.devices.meters import GridStateMeter, MbusMeter
from support.house import FULL_W, START, House
from support.metering import Rig, meter_profile


@pytest.fixture
async def house(tmp_path):
    house = House(tmp_path)
    yield house
    await house.close()


async def charge(house):
    house.box.plug_in(Car(capacity_kwh=100))
    house.ems.request_charge(80, None)
    await house.wait(60)
    assert house.box.power_w == FULL_W


async def test_the_grid_telegram_limits_car_and_boiler_also_over_a_restart(house):
    async with GridStateMeter() as source, ActuatorGateway(house.clock, {1: 2000}, loss=0.2) as radio:
        source.set(max_w=1)
        await house.start(
            grid_meter={"connection": str(source.address), "hold_for_seconds": 300},
            switching={"address": str(radio.address), "actuators": {"boiler": 1}, "loads_w": {"boiler": 2000}},
        )
        await charge(house)
        assert radio.power_w == 2000
        source.set(colour="red", max_w=6000)
        await house.wait(60)
        assert (house.ems.in_force.phase, radio.power_w) == ("red", 0)
        assert 4140 <= house.box.power_w <= 6000
        source.fail("bad-checksum")
        await house.restart()
        await house.wait(200)
        assert house.box.power_w + radio.power_w <= 6000
        await house.wait(200)
        assert (house.box.power_w, radio.power_w) == (FULL_W, 2000)


async def test_under_frequency_stops_the_car_without_any_tunnel(house):
    async with FrequencyMeter(house.clock) as meter:
        response = {"meter": {"connection": str(meter.address), "interval_seconds": 1}}
        with pytest.raises(InputError, match="no device 'oven'; this site has a"):
            await house.start(frequency_response={**response, "loads": [{"group": "III", "device": "oven"}]})
        await house.start(frequency_response={**response, "loads": [{"group": "III", "device": "a"}]})
        await charge(house)
        meter.frequency_hz = 49.2
        await house.wait(12)
        assert house.box.power_w == 0
        await house.wait(130)
        assert house.box.power_w == FULL_W


async def test_house_power_comes_from_the_gateway(house, tmp_path):
    login = {"username": "anna", "password": "a-long-password"}
    async with Rig(tmp_path, START, house.clock) as rig:
        meter = await rig.start(MbusMeter(rig.clock, power_w=-2500))
        han = {"id": "anna", "scenario": "HKS2", "role": "consumer", "consumer_id": "anna", **login}
        gateway = await rig.start(rig.gateway(meter=[meter_profile("house", meter, interval_seconds=10)], han=[han]))
        address = gateway.metering.consumer_interface.listener.address
        await house.start(
            house_meter={
                "allowed": True,
                "address": address,
                "gateway_certificate": rig.file("gateway/han.crt"),
                **login,
            }
        )
        await house.wait(30)
        assert house.ems.controller.house_w == -2500
        await house.stop_ems()


@pytest.mark.parametrize("answers_after_s", [3, 300])
async def test_a_restart_does_not_hand_the_house_load_to_the_car(house, tmp_path, monkeypatch, answers_after_s):
    async def follow(seconds, base_w):
        for _ in range(seconds // 10):
            house.measure_house(base_w + house.box.power_w)
            await house.wait(10)

    monkeypatch.setattr("smgwkit.ems.service.HouseMeter", lambda *_: SimpleNamespace(run=asyncio.Event().wait))
    meter = {
        "allowed": True,
        "address": "127.0.0.1:1",
        "gateway_certificate": tmp_path,
        "username": "a",
        "password": "b",
    }
    await house.charging(house_meter=meter)
    house.limit(9000, "red", scope="site")
    await follow(100, 3000)
    since = house.clock.now()
    await house.restart(keeps_limits=True)
    await house.wait(answers_after_s)
    await follow(100, 3000)
    assert house.box.peak_w(since) == house.box.power_w == pytest.approx(6000, abs=1)

    await follow(1000, 500)
    await house.restart(keeps_limits=True)
    await house.wait(60)
    assert house.box.power_w == pytest.approx(8500, abs=1)
