"""A device of which nothing is known counts as the most that it may be drawing, and no longer than that."""

from datetime import timedelta

import pytest
from pytest import approx

from smgwkit.ems.interfaces.web.texts import Words
from smgwkit.lab.devices.actuators import ActuatorGateway
from smgwkit.lab.devices.ocpp import OcppSimulator
from support.house import FULL_W
from support.mixed_house import equipped, peak_of_sum_w, set_silent


@pytest.mark.parametrize("other", ["keba-2", "ocpp-2"])
@pytest.mark.parametrize("silent", ["keba-1", "ocpp-1"])
async def test_a_box_that_is_out_of_reach_at_a_restart_keeps_its_share_until_its_failsafe(house, silent, other):
    async with equipped(house, other, silent) as boxes:
        house.limit(6000)
        for name in (silent, other):
            house.ems.request_charge(50, None, name)
            await house.wait(30)
        assert (boxes[silent].power_w, boxes[other].power_w) == (approx(6000, abs=70), 0)
        set_silent(boxes[silent], True)
        since = house.clock.now()
        await house.restart(keeps_limits=True)
        await house.wait(400)
        assert peak_of_sum_w(boxes.values(), since) <= 6000
        assert (boxes[silent].power_w, boxes[other].power_w) == (0, approx(6000, abs=70))


@pytest.mark.parametrize("silent", ["keba-1", "ocpp-1"])
@pytest.mark.parametrize("why", ["it has no failsafe", "the database is lost"])
async def test_a_box_that_is_not_known_to_fall_back_counts_until_it_answers(house, silent, why):
    wallbox = {"failsafe_seconds": 0} if why == "it has no failsafe" else {}
    async with equipped(house, silent, "keba-2", wallbox=wallbox) as boxes:
        house.limit(12_000)
        set_silent(boxes[silent], True)
        if why == "the database is lost":
            await house.stop_ems()
            (house.config.state / "ems.db").unlink()
        await house.restart()
        house.limit(12_000)
        house.ems.request_charge(50, None, "keba-2")
        await house.wait(900)
        assert boxes["keba-2"].energy_kwh == 0
        set_silent(boxes[silent], False)
        await house.wait(60)
        assert boxes["keba-2"].power_w == FULL_W


@pytest.mark.parametrize(("name", "most_w"), [("pump", 3000), ("battery", 5000)])
@pytest.mark.parametrize("restarts", [False, True])
async def test_a_silent_modbus_device_counts_with_its_rating(house, name, most_w, restarts):
    async with equipped(house, "keba", name) as parts:
        house.limit(10_000)
        set_silent(parts[name], True)
        await house.wait(30)
        if restarts:
            await house.restart(keeps_limits=True)
        house.ems.request_charge(50, None, "keba")
        await house.wait(60)
        assert parts["keba"].power_w == parts["keba"].peak_w() == approx(10_000 - most_w, abs=1)


async def test_a_restart_does_not_interrupt_boxes_that_answer(house):
    async with equipped(house, "keba-1", "keba-2", "pump") as parts:
        house.limit(19_000)
        for name in ("keba-2", "keba-1"):
            house.ems.request_charge(50, None, name)
            await house.wait(30)
        before = [len(part.trace) for part in parts.values()]
        await house.restart(keeps_limits=True)
        await house.wait(60)
        assert [len(part.trace) for part in parts.values()] == before
        assert sum(part.power_w for part in parts.values()) == approx(19_000, abs=2)


async def test_a_box_that_fell_silent_in_green_may_have_a_new_car_at_full_power(house):
    async with equipped(house, "keba-1", "keba-2") as boxes:
        house.ems.request_charge(50, None, "keba-2")
        boxes["keba-1"].silent = True
        boxes["keba-1"].plug_in()
        await house.wait(90)
        house.limit(12_000)
        await house.wait(9)
        assert [box.power_w for box in boxes.values()] == [FULL_W, 0]


async def test_the_others_make_room_for_a_charger_that_ignores_its_profile(house, monkeypatch):
    async with equipped(house, "keba", "ocpp") as boxes:
        for name in boxes:
            house.ems.request_charge(50, None, name)
        await house.wait(30)
        monkeypatch.setattr(boxes["ocpp"], "_follow_profiles", lambda: None)
        house.limit(16_000)
        await house.wait(50)
        assert [box.power_w for box in boxes.values()] == [approx(16_000 - FULL_W, abs=1), FULL_W]


async def test_a_reading_goes_stale_while_the_box_still_answers(house, monkeypatch):
    ems = await house.charging()
    [box] = ems.viewer.describe().wallboxes
    assert (box.power.quality, box.power.power_w, box.power.most_w) == ("measured", FULL_W, None)
    assert 0 <= box.power.age_seconds <= 30
    monkeypatch.setattr(house.box, "_report", lambda n, real=house.box._report: {"P": "?"} if n == 3 else real(n))
    house.limit(6000)
    await house.wait(130)
    [box] = ems.viewer.describe().wallboxes
    assert (box.power.quality, box.power_w, box.power.most_w) == ("unknown", None, approx(6000, abs=1))
    shown = Words("en", house.clock.now()).reading(box.power).replace("\N{NO-BREAK SPACE}", " ")
    assert shown == "Power unknown, so it counts as 6.0 kW · last reading 2 min ago"
    [record] = await ems.recorder.read()
    assert (record.obeyed, record.unmeasured, house.box.power_w) == (None, True, approx(6000, abs=1))


async def test_a_box_without_a_meter_is_estimated_and_proves_nothing(house, monkeypatch):
    box = await house.add_box()
    real = box._report
    monkeypatch.setattr(box, "_report", lambda n: dict.fromkeys(real(n), 0) if n == 3 else real(n))
    ems = await house.charging()
    house.limit(6000)
    await house.wait(100)
    reading, [record] = ems.charge_point().reading, await ems.recorder.read()
    assert (reading.quality, reading.power_w) == ("estimated", approx(6000, abs=1))
    assert (record.obeyed, record.peak_w, record.unmeasured) == (None, None, True)


async def test_a_sample_that_a_charger_had_queued_proves_nothing_about_a_later_limit(house, monkeypatch):
    async with equipped(house, "ocpp") as boxes:
        box, sample = boxes["ocpp"], OcppSimulator._queue_meter_values
        monkeypatch.setattr(box, "_queue", lambda action, **payload: queued.append((action, payload)))
        queued = []
        sample(box)
        monkeypatch.undo()
        monkeypatch.setattr(box, "_queue_meter_values", lambda: None)
        house.ems.request_charge(50, None)
        await house.wait(20)
        house.limit(6000)
        await house.wait(12)
        box._queue(queued[0][0], **queued[0][1])
        await house.wait(1)
        assert not house.ems.charge_point().reading.is_measured
        assert (await house.ems.recorder.read())[0].obeyed is None


async def test_a_power_that_a_device_cannot_deliver_is_unknown(house, monkeypatch):
    async with equipped(house, "keba", "pump") as parts:
        house.limit(9000)
        house.ems.request_charge(50, None, "keba")
        monkeypatch.setattr(parts["pump"], "choose_w", lambda: -(2.0**31))
        await house.wait(60)
        [pump] = house.ems.viewer.describe().devices
        assert (pump.power.quality, pump.power.most_w, "cannot be right" in pump.fault) == ("unknown", 3000, True)
        assert parts["keba"].peak_w() == approx(6000, abs=1)


async def test_an_actuator_behind_a_dead_radio_gateway_does_not_stay_known(house):
    async with ActuatorGateway(house.clock, {1: 2000}) as gateway:
        switching = {"address": str(gateway.address), "actuators": {"boiler": 1}, "loads_w": {"boiler": 2000}}
        ems = await house.charging(switching=switching)
        house.limit(8000)
        await house.wait(15)
        [record] = await ems.recorder.read()
        assert (gateway.power_w, house.box.power_w, record.obeyed) == (0, approx(8000, abs=1), True)
        assert record.came_down_at >= record.due_at + timedelta(seconds=9)
    await house.wait(1100)
    assert (ems.controller.devices[1].reading.quality, house.box.power_w) == ("unknown", approx(6000, abs=1))


async def test_the_load_of_a_house_whose_meter_falls_silent_still_counts(house):
    ems = await house.start(house={"connection_max_w": 10_000})
    house.box.plug_in()
    await house.wait(15)
    house.measure_house(3000)
    ems.request_charge(50, None)
    await house.wait(300)
    assert (ems.viewer.describe().house.quality, house.box.peak_w()) == ("unknown", approx(7000, abs=1))


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_charger_that_ignored_its_profile_is_not_believed_once_it_is_silent(house, monkeypatch, restarts):
    async with equipped(house, "keba", "ocpp") as boxes:
        for name in boxes:
            house.ems.request_charge(50, None, name)
        await house.wait(30)
        monkeypatch.setattr(boxes["ocpp"], "_offer", lambda _current_a: None)
        house.limit(16_000)
        await house.wait(60)
        since = house.clock.now()
        set_silent(boxes["ocpp"], True)
        if restarts:
            await house.restart(keeps_limits=True)
        await house.wait(400)
        assert peak_of_sum_w(boxes.values(), since) == approx(16_000, abs=1)

        monkeypatch.undo()
        set_silent(boxes["ocpp"], False)
        await house.wait(90)
        set_silent(boxes["ocpp"], True)
        await house.wait(400)
        assert [box.power_w for box in boxes.values()] == [FULL_W, 0]


async def test_a_silent_device_that_was_above_its_rating_counts_with_its_last_reading(house, monkeypatch):
    async with equipped(house, "keba", "pump") as parts:
        monkeypatch.setattr(parts["pump"], "choose_w", lambda: 9000)
        house.ems.request_charge(50, None, "keba")
        house.limit(14_000)
        await house.wait(60)
        set_silent(parts["pump"], True)
        await house.wait(60)
        assert parts["keba"].power_w == approx(5000, abs=1)


async def test_a_lost_actuator_whose_load_was_above_its_rating_counts_with_its_last_reading(house):
    async with ActuatorGateway(house.clock, {1: 3000}) as gateway:
        switching = {"address": str(gateway.address), "actuators": {"boiler": 1}, "loads_w": {"boiler": 2000}}
        ems = await house.charging(switching=switching)
        boiler = ems.controller.devices[1]
        await house.wait(600)
        assert boiler.power_w == 3000
    await house.wait(1100)
    assert (boiler.reading.quality, boiler.held_w) == ("unknown", 3000)


@pytest.mark.parametrize(
    ("measurand", "entries", "quality", "obeyed"),
    [
        ("Current.Import", ["1"], "estimated", None),
        ("Power.Active.Import", ["1"], "estimated", None),
        ("Power.Active.Import", ["1", "2", "3"], "measured", False),
    ],
)
async def test_one_phase_of_three_does_not_pass_for_the_whole(house, monkeypatch, measurand, entries, quality, obeyed):
    async with equipped(house, "ocpp") as boxes:
        box = boxes["ocpp"]

        def send_samples():
            value = str(box.power_w / 3 / (230 if measurand == "Current.Import" else 1))
            samples = [{"measurand": measurand, "phase": f"L{each}", "value": value} for each in entries]
            values = [{"timestamp": house.clock.now().isoformat(), "sampled_value": [each]} for each in samples]
            box._queue("MeterValues", connector_id=1, meter_value=values)

        monkeypatch.setattr(box, "_queue_meter_values", send_samples)
        house.ems.request_charge(50, None)
        await house.wait(30)
        monkeypatch.setattr(box, "_offer", lambda _current_a: None)
        house.limit(4200)
        await house.wait(90)
        reading, [record] = house.ems.charge_point().reading, await house.ems.recorder.read()
        assert (reading.quality, reading.power_w, record.obeyed) == (quality, approx(FULL_W), obeyed)


async def test_a_car_that_a_silent_device_keeps_from_charging_is_shown_as_held(house):
    async with equipped(house, "keba", "battery") as parts:
        house.limit(8000)
        house.ems.request_charge(50, None, "keba")
        set_silent(parts["battery"], True)
        await house.wait(60)
        assert (parts["keba"].power_w, house.ems.viewer.describe().wallboxes[0].activity) == (0, "held")
