"""A house with a KEBA box, an OCPP charger and a heat pump on Modbus, each behind its real driver."""

from contextlib import asynccontextmanager

from smgwkit.ems.devices.household.config import DeviceSettings
from smgwkit.lab.devices.car import Car
from smgwkit.lab.devices.household import SIMULATORS
from smgwkit.lab.devices.keba import KebaSimulator
from smgwkit.lab.devices.ocpp import OcppSimulator
from smgwkit.link.ports import free_address

PASSWORD = "0123456789abcdef"
DEVICES = {
    "pump": {
        "kind": "heat_pump",
        "max_w": 3000,
        "heat_loss_w_per_k": 400,
        "heat_capacity_kwh_per_k": 80,
        "indoor_c": 9,
    },
    "battery": {"kind": "battery", "capacity_kwh": 80, "stored_kwh": 4, "max_charge_w": 5000, "max_discharge_w": 3000},
}


@asynccontextmanager
async def equipped(house, *names, wallbox=None, **settings):
    """Start it with a simulator for each name: `keba...`, `ocpp...`, `pump` or `battery`. Each box has a car."""
    address, simulators, wallboxes, devices = free_address(), {}, [], []
    for name in names:
        if name.startswith("keba"):
            simulators[name] = await house.add_box()
            wallboxes.append({"id": name, "address": str(simulators[name].address), **(wallbox or {})})
        elif name.startswith("ocpp"):
            simulators[name] = await OcppSimulator(house.clock, address, name, PASSWORD).__aenter__()
            house.boxes.append(simulators[name])
            wallboxes.append({"id": name, "kind": "ocpp", "password": PASSWORD, **(wallbox or {})})
        else:
            kind = SIMULATORS[DEVICES[name]["kind"]]
            simulators[name] = await kind(house.clock, DeviceSettings(id=name, **DEVICES[name]).example()).__aenter__()
            own = {key: value for key, value in DEVICES[name].items() if key not in kind.readings}
            modbus = {"connection": str(simulators[name].address), **kind.register_map()}
            devices.append({"id": name, **own, "modbus": modbus})
    try:
        house.configure(wallboxes=wallboxes, devices=devices, ocpp={"listen": str(address)}, **settings)
        await house.restart()
        await house.wait(10)
        for box in house.boxes:
            box.plug_in(Car(capacity_kwh=500))
        await house.wait(10)
        yield simulators
    finally:
        await house.stop_ems()
        for device in devices:
            await simulators[device["id"]].__aexit__()


def set_silent(simulator, is_silent):
    if isinstance(simulator, KebaSimulator):
        simulator.silent = is_silent
    elif isinstance(simulator, OcppSimulator):
        simulator.offline = is_silent
        if is_silent:
            simulator.drop_connection()
    elif is_silent:
        simulator.fail("silent")
    else:
        simulator.recover()


def peak_of_sum_w(boxes, since):
    moments = {since, *(sample.at for box in boxes for sample in box.trace if sample.at > since)}
    return max(sum(box.power_at(moment) for box in boxes) for moment in moments)
