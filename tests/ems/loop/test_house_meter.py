"""The house's base load beside real drivers."""

import asyncio
from types import SimpleNamespace

import pytest
from pytest import approx

from smgwkit.ems import service
from support.mixed_house import equipped, peak_of_sum_w, set_silent


async def follow(house, boxes, base_w, seconds):
    for _ in range(seconds // 10):
        house.measure_house(base_w + sum(box.power_w for box in boxes.values()))
        await house.wait(10)


def set_full(box, is_full):
    box.car.stored_kwh = box.car.capacity_kwh * is_full
    box._flow()


@pytest.mark.parametrize("name", ["keba", "ocpp"])
@pytest.mark.parametrize("pause_s", [2, 10])
async def test_a_car_that_pauses_is_no_surplus(house, name, pause_s):
    async with equipped(house, name) as boxes:
        house.limit(6000)
        house.ems.request_charge(50, None)
        await follow(house, boxes, 400, 80)
        since = house.clock.now()
        set_full(boxes[name], True)
        house.measure_house(400)
        await house.wait(pause_s)
        set_full(boxes[name], False)
        await follow(house, boxes, 400, 60)
        assert 5900 < boxes[name].power_w <= peak_of_sum_w(boxes.values(), since) <= 6000


@pytest.mark.parametrize("name", ["keba", "ocpp"])
@pytest.mark.parametrize("settled_s", [10, 400])
async def test_a_real_surplus_is_used_soon_in_spite_of_slow_polls(house, name, settled_s):
    async with equipped(house, name, wallbox={"poll_seconds": 300}) as boxes:
        house.limit(6000)
        house.ems.request_charge(50, None)
        await follow(house, boxes, 400, settled_s)
        await follow(house, boxes, -3000, 60 if settled_s < 30 else 20)
        assert boxes[name].power_w == approx(9000, abs=70)


async def test_the_base_load_is_kept_over_a_restart_although_a_box_is_silent(house, monkeypatch):
    monkeypatch.setattr(service, "HouseMeter", lambda *_: SimpleNamespace(run=asyncio.Event().wait))
    login = {"gateway_certificate": str(house.folder), "username": "a", "password": "b"}
    meter = {"allowed": True, "address": "127.0.0.1:1", **login}
    async with equipped(house, "keba-1", "keba-2", house_meter=meter) as boxes:
        set_silent(boxes["keba-2"], True)
        await house.wait(100)
        await follow(house, boxes, 3000, 20)
        await house.restart()
        assert house.ems.controller.house.most_base_w == 3000
