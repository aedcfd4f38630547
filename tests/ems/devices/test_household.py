import asyncio
import json
import threading
import urllib.error
import urllib.request
from contextlib import AsyncExitStack

import numpy as np
import pytest
from hypothesis import given, seed
from hypothesis import strategies as st

from smgwkit.base.config import load_config
from smgwkit.base.errors import InputError, RefusedError
from smgwkit.ems import EmsConfig
from smgwkit.ems.devices.household.config import DeviceSettings
from smgwkit.ems.loop import replanning
from smgwkit.ems.planning import Device, DevicePlan
from smgwkit.ems.planning.kinds.heat_pump import HeatPump
from smgwkit.ems.planning.live import Reading
from smgwkit.ems.planning.program import Flow
from smgwkit.ems.planning.site import WISH_COST
from smgwkit.ems.records.export import to_csv
from smgwkit.lab.devices.household import SIMULATORS, Surroundings
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.field.modbus import Register
from support.house import HOUR, at

PUMP = {"kind": "heat_pump", "max_w": 3000, "heat_loss_w_per_k": 200, "heat_capacity_kwh_per_k": 8, "indoor_c": 19}
BATTERY = {"kind": "battery", "capacity_kwh": 8, "stored_kwh": 4, "max_charge_w": 5000, "max_discharge_w": 3000}
PV = {"kind": "pv", "peak_w": 10_000}
WASHER = {"kind": "appliance", "programme": [{"minutes": 10, "power_w": 2000}, {"minutes": 20, "power_w": 200}]}
NOON = at(19)


@pytest.fixture
async def equip(house):
    """Start the house with simulated devices, each named after its keyword."""
    async with AsyncExitStack() as stack:

        async def start(settings=None, prices=(), **devices):
            simulators, entries = [], []
            for name, fields in devices.items():
                kind = SIMULATORS[fields["kind"]]
                simulator = kind(house.clock, DeviceSettings(id=name, **fields).example(), Surroundings())
                simulators.append(await stack.enter_async_context(simulator))
                modbus = {"connection": str(simulator.address), "poll_seconds": 60, **kind.register_map()}
                own = {key: value for key, value in fields.items() if key not in kind.readings}
                entries.append({"id": name, **own, "modbus": modbus})
            await house.start(prices, devices=entries, **{"house": {"base_load_w": 500}} | (settings or {}))
            return simulators

        yield start
        await house.stop_ems()


def site_w(house, *simulators):
    return 500 + house.box.power_w + sum(each.power_w for each in simulators)


async def test_limits_are_obeyed_while_the_planner_hangs(house, equip, monkeypatch):
    house.clock = SimulatedClock(NOON)
    pump, battery, pv = await equip(pump=PUMP, battery=BATTERY, pv=PV | {"peak_w": 20_000})
    assert (pump.power_w, pv.power_w) == (3000, -pv.available_w)
    release = threading.Event()
    monkeypatch.setattr(replanning, "plan", lambda *_, **__: release.wait() and None)
    try:
        house.limit(phase="red", min_w=1000, scope="site")
        await house.until(lambda: site_w(house, pump, battery, pv) == pytest.approx(1000, abs=30))
        assert battery.power_w == 5000  # It stores before it curtails.
        house.limit(0, phase="red")
        await house.until(lambda: pump.power_w + battery.power_w <= -pv.power_w - 500)
    finally:
        monkeypatch.undo()
        release.set()


async def test_a_yellow_pmax_gives_way_to_a_cold_house_and_a_red_one_does_not(house, equip, caplog):
    [pump] = await equip(pump=PUMP)
    house.limit(1500, scope="site")
    await house.wait(80)
    assert pump.power_w == 3000
    assert "the yellow Pmax of 1500 W cannot be kept; the power is 3500 W" in caplog.text
    house.limit(1500, phase="red", scope="site")
    await house.wait(20)
    assert (pump.power_w, house.ems.recorder.unkept) == (1000, [])
    assert (await house.ems.recorder.read())[-1].obeyed is None  # So far the rest of the house is only assumed.
    house.measure_house(1500)
    yellow, red = await house.ems.recorder.read()
    assert (yellow.obeyed, bool(yellow.unkept_at), red.obeyed, red.unkept_at) == (False, True, True, None)
    assert "unkept_at" in to_csv([yellow])


async def test_the_battery_follows_the_house_meter_under_a_pmax_until_it_is_empty(house, equip):
    [battery] = await equip(battery=BATTERY | {"stored_kwh": 0.2})
    house.limit(1000, phase="red", scope="site")
    for _ in range(12):
        await house.wait(10)
        house.measure_house(3000 + battery.power_w)
    assert battery.power_w <= -2000
    for _ in range(40):
        await house.wait(10)
        house.measure_house(3000 + battery.power_w)
    assert [(each.bound, round(each.power_w, -2)) for each in house.ems.recorder.unkept] == [("max", 3000)]


async def test_a_standing_feed_in_limit_holds_when_the_sun_comes_out(house, equip):
    house.clock = SimulatedClock(NOON)
    [pv] = await equip({"house": {"base_load_w": 500, "feed_in_max_w": 2000}}, pv=PV)
    for clearness in (0.1, 1):
        pv.surroundings.clearness = clearness
        await house.wait(130)
    assert min(power_w for moment, power_w in pv.trace if moment > NOON) == -2500


async def test_heat_is_bought_when_it_is_cheap(house, equip):
    [pump] = await equip(prices=(5, 5, *[50] * 30), pump=PUMP | {"indoor_c": 20})
    await house.wait(HOUR)
    assert pump.power_w == 3000
    await house.wait(2 * HOUR)
    assert (pump.power_w, 20 < pump.indoor_c < 23) == (0, True)


async def test_an_appliance_waits_for_the_cheap_hour_and_outlasts_red_and_a_restart(house, equip):
    [washer] = await equip(prices=(40, 10, 40, 40), washer=WASHER)
    house.ems.household.device("washer").request_run(at(3))
    await house.wait(5)
    washer.load()
    await house.wait_until_hour(1.1)
    house.limit(0, phase="red", scope="site")
    await house.restart()
    with pytest.raises(RefusedError, match="never broken off"):
        house.ems.household.device("washer").cancel_run()
    await house.wait(HOUR)
    assert [(run.started_at, run.ended_at, run.paused_s) for run in washer.runs] == [(at(1), at(1.5), 0)]
    assert house.ems.household.device("washer").job is None


@pytest.mark.parametrize(("phase", "runs"), [("yellow", 1), ("red", 0)])
async def test_only_red_keeps_an_appliance_past_its_last_start(house, equip, phase, runs):
    [washer] = await equip(washer=WASHER)
    house.limit(1000, phase=phase, scope="site")
    house.ems.household.device("washer").request_run(at(1))
    await house.wait(5)
    washer.load()
    await house.wait_until_hour(0.49)
    assert washer.runs == []
    await house.wait(120)
    assert len(washer.runs) == runs


async def test_the_car_makes_room_for_a_device_that_stays_out_or_does_not_answer(house, equip, caplog):
    [pump] = await equip(pump=PUMP | {"takes_part": False})
    house.box.plug_in()
    house.ems.request_charge(30, None)
    house.limit(8000, phase="red")
    await house.wait(60)
    assert (pump.is_steered, pump.power_w, house.box.power_w) == (False, 3000, pytest.approx(5000, abs=20))
    house.ems.household.device("pump").choose(takes_part=True)
    await house.wait(10)
    pump.fail("silent")
    await house.wait(120)
    assert house.box.power_w <= 5000
    assert (await house.ems.recorder.read())[0].unmeasured
    assert "no answer" in caplog.text
    pump.recover()
    await house.wait(70)
    assert house.ems.household.device("pump").is_reachable


async def test_a_limit_awaits_a_device_until_it_has_its_setpoint_or_counts_as_unreachable(house, equip):
    [pump] = await equip(pump=PUMP)
    device = house.ems.household.device("pump")
    house.limit(1000, "red")
    assert device.awaits_cut
    await house.wait(0)
    assert not device.awaits_cut
    pump.fail("silent")
    house.limit(0, "red")
    await house.wait(5)
    assert (device.awaits_cut, device.is_reachable) == (False, False)


async def test_a_senseless_reading_is_a_fault(house, equip):
    [pump] = await equip(pump=PUMP)
    pump.indoor_c = 2100
    await house.wait(61)
    assert "check register, format and scale" in house.ems.household.device("pump").fault


async def test_devices_count_for_section_14a_and_flexibility(house, equip):
    await equip({"limits": {"section_14a": {}}}, pump=PUMP | {"max_w": 6000, "indoor_c": 10}, battery=BATTERY)
    assert house.ems.limits.minimum_w == 10_500
    pump, battery = house.ems.household.devices.values()
    assert (pump.reducible_w, pump.increasable_w) == (6000, 0)
    assert (battery.reducible_w, battery.increasable_w) == (battery.power_w + 3000, 5000 - battery.power_w)
    pump.choose(takes_part=False)
    assert pump.reducible_w == 0


async def test_page_and_api_show_and_switch_devices(house, equip):
    pump, _ = await equip({"web": {"listen": "127.0.0.1:0"}}, pump=PUMP, washer=WASHER)

    def ask(method, path, body=None):
        headers = {"Content-Type": "application/json"} if isinstance(body, dict) else {}
        data = json.dumps(body).encode() if headers else body
        request = urllib.request.Request(house.ems.web_url + path, data, headers, method=method)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    async def call(*arguments):
        return await asyncio.to_thread(ask, *arguments)

    house.limit(100, phase="red", scope="site")
    await house.wait(20)
    english, german = (await call("GET", "/"))[1], (await call("GET", "/?lang=de"))[1]
    assert all(words in english for words in ("Heat pump", "Indoors", "19.0", "A limit cannot be kept"))
    assert all(words in german for words in ("Wärmepumpe", "Innen", "19,0", "lässt sich nicht einhalten"))
    assert json.loads((await call("GET", "/api/v1/status"))[1])["unkept"][0]["power_w"] == 500

    assert "runs by itself" in (await call("POST", "/devices/pump", b"action=leave"))[1]
    await house.restart()
    house.limit(100, phase="red", scope="site")
    await house.wait(10)
    assert (pump.is_steered, pump.power_w) == (False, 3000)
    assert json.loads((await call("PATCH", "/api/v1/devices/pump", {"takes_part": True}))[1])["takes_part"]
    await house.wait(1)
    assert pump.power_w == 0

    assert "Cancel the run" in (await call("POST", "/devices/washer", b"action=run&time=07:00"))[1]
    assert json.loads((await call("DELETE", "/api/v1/devices/washer/run"))[1])["run"] is None
    for status, *request in (
        (422, "POST", "/devices/washer", b"action=run&time=18:10"),
        (422, "POST", "/api/v1/devices/washer/run", {"latest_end": "9999-12-31T00:00:00Z"}),
        (422, "POST", "/api/v1/devices/pump/run", {"latest_end": at(5).isoformat()}),
        (422, "PATCH", "/api/v1/devices/pump", {"takes_part": "perhaps"}),
        (404, "GET", "/api/v1/devices/nothing"),
    ):
        assert (await call(*request))[0] == status, request


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kind": "toaster"}, "must be one of"),
        ({"capacity_kwh": -1}, "capacity_kwh"),
        ({"capacity": 8}, "no field 'capacity'; its own are capacity_kwh"),
        ({"modbus": None}, "exactly one of modbus.setpoint and actuator"),
        ({"read": {"power_w": {"register": 0}}}, "needs a register for stored_kwh"),
        ({"setpoint": {"register": 9, "format": "uint16"}}, "cannot hold -5000 to 5000 W"),
        ({"setpoint": {"register": 9, "scale": 0}}, "cannot be 0"),
    ],
)
def test_a_faulty_device_is_refused_with_its_cause(tmp_path, change, cause):
    modbus = {"connection": "127.0.0.1:502", **SIMULATORS["battery"].register_map()}
    device = {key: value for key, value in BATTERY.items() if key != "stored_kwh"} | {"id": "b", "modbus": modbus}
    (modbus if change.keys() <= modbus.keys() else device).update(change)
    (tmp_path / "ems.json").write_text(json.dumps({"site": "a", "devices": [device]}))
    with pytest.raises(InputError, match=f"ems.json.*{cause}"):
        load_config(tmp_path / "ems.json", EmsConfig)


@seed(1)
@given(
    st.sampled_from(["float32", "int16", "int32"]),
    st.booleans(),
    st.sampled_from([1, -1, 10]),
    st.integers(-9999, 9999),
)
def test_a_setpoint_reads_back_and_is_never_rounded_up(number_format, low_word_first, scale, power_w):
    register = Register(register=0, format=number_format, low_word_first=low_word_first, scale=scale)
    read_w = register.decode(register.encode(power_w))
    assert abs(read_w - power_w) < abs(scale)
    assert abs(read_w) <= abs(power_w) + 0.001


async def test_a_new_kind_is_one_class(house):
    """Nothing else names it, yet it is configured, measured, planned, limited and shown."""

    class Boiler(Device):
        title = ("Boiler", "Warmwasser")
        readings = (Reading("lacking_kwh", "kWh", "Lacking", "Fehlend"),)
        kind: str = "boiler"
        max_w: float
        lacking_kwh: float

        def rated_w(self):
            return self.max_w

        def add_to(self, program, site):
            power = program.add_columns(len(site), upper=self.max_w / 1000)
            unmet = program.add_columns(1, cost=WISH_COST)
            program.add_matrix(
                np.append(power, unmet), np.append(site.hours, 1)[None], lower=self.lacking_kwh, upper=self.lacking_kwh
            )
            return [Flow(power, np.full(len(site), self.max_w), ((0, self.max_w),), np.full(len(site), True))]

        def unplanned(self, site):
            return []

        def answer(self, site, runs):
            return DevicePlan(id=self.id, kind=self.kind, periods=site.periods(runs))

    # Any Modbus device will do: here a heat pump's outdoor temperature of 5 stands for the energy that is lacking.
    fields = {key: value for key, value in PUMP.items() if key != "kind"}
    async with SIMULATORS["heat_pump"](house.clock, HeatPump(id="x", outdoor_c=5, **fields)) as boiler:
        modbus = boiler.register_map() | {"read": {"power_w": {"register": 0}, "lacking_kwh": {"register": 4}}}
        device = {"kind": "boiler", "id": "b", "max_w": 2500, "modbus": {"connection": str(boiler.address), **modbus}}
        await house.start((40, 5, 5, *[40] * 24), devices=[device])
        assert boiler.power_w == 0
        await house.wait_until_hour(1.05)
        assert boiler.power_w == 2500
        house.limit(700, phase="red")
        await house.wait(10)
        [shown] = house.ems.viewer.describe().devices
        assert (shown.label["de"], shown.power_w, shown.readings[0].value) == ("Warmwasser", 700, 5)
        await house.stop_ems()
