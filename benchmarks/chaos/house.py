"""One site of a chaos run: its devices with their own meters, the people who charge there, and what has ailed it."""

import json
import math
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta

from chaos.judges.limits import DISARMED, FAILSAFE_S, PHASES, POLL_S, REACTION_S, REBOOT, Steps
from chaos.judges.times import Spans
from smgwkit.base.documents.reading import read_document
from smgwkit.lab.devices.car import Car
from smgwkit.lab.devices.ocpp import OcppSimulator

KEBA, OCPP, HEAT_PUMP = "wallbox", "ocpp", "heat-pump"
WALLBOXES = (KEBA, OCPP)
HEAT_PUMP_SPEC = {"kind": "heat_pump", "id": HEAT_PUMP, "max_w": 3000, "indoor_c": 21}
HEAT_PUMP_SPEC |= {"heat_loss_w_per_k": 200, "heat_capacity_kwh_per_k": 10}
# A car that needs 60 kWh this soon charges without a pause. That is far cheaper to plan than a charge at once.
HURRY_S = 5 * 3600
_PASSWORD = "a-password-for-the-chaos-run"
_OCPP_BACK_S = 7  # The charger dials each 5 s, and the EMS then waits 2 s for a BootNotification.


@dataclass
class Device:
    simulator: object
    is_wallbox: bool
    silent: Spans
    found_s: float
    """How long after a silence the EMS must have found it again."""
    greeted_s: float = 0
    """The same after a start of the EMS."""
    incidents: list[tuple[float, str]] = field(default_factory=list)
    unplugged_s: float = -math.inf
    wanted_kwh: float = 0
    """What its meter will show once a confirmed request to charge without a pause is fulfilled."""

    def meter(self):
        return Steps((at.timestamp(), power_w) for at, power_w in self.simulator.trace)


class House:
    def __init__(self, world, site, witness):
        self.name, self.witness, clock = site.name, witness, world.clock
        self.cut_off, self.ems_down, self.wrong_clock = Spans(clock), Spans(clock), Spans(clock)
        self._world = world
        server = world.files.address(f"{site.name}/ocpp")
        self.devices = {
            KEBA: Device(site.wallbox, True, Spans(clock), POLL_S),
            OCPP: Device(OcppSimulator(clock, server, OCPP, _PASSWORD), True, Spans(clock), _OCPP_BACK_S, _OCPP_BACK_S),
            HEAT_PUMP: Device(site.equipment.device(HEAT_PUMP), False, Spans(clock), POLL_S),
        }
        config = read_document(site.ems.config).data
        slowly = {"poll_seconds": POLL_S, "idle_poll_seconds": POLL_S, "failsafe_seconds": FAILSAFE_S}
        config["wallboxes"][0] |= slowly
        config["wallboxes"].append({"id": OCPP, "kind": "ocpp", "password": _PASSWORD} | slowly)
        config |= {"ocpp": {"listen": str(server)}, "house": {"replan_seconds": 4 * 3600}}
        site.ems.config.write_text(json.dumps(config))

    @property
    def power_w(self):
        return sum(device.simulator.power_w for device in self.devices.values())

    def box(self, name):
        return self.devices[name].simulator

    def range_w(self, start_s, end_s):
        """The least and the most that a sum of one reading of each device from that span can be."""
        readings_w = [device.meter().between(start_s - 1e-3, end_s + 1e-3) for device in self.devices.values()]
        return sum(map(min, readings_w)), sum(map(max, readings_w))

    def idle_boxes(self):
        """Those that owe a car a charge without a pause, and give it nothing."""
        owing = [name for name in WALLBOXES if self.box(name).energy_kwh < self.devices[name].wanted_kwh - 2]
        return [name for name in owing if not self.box(name).power_w]

    async def change_car(self, rng, name):
        world = self._world
        self.unplug(name)
        await world.clock.sleep(rng.choice([rng.uniform(0, 4), rng.uniform(4, 60), rng.uniform(60, 3600)]))
        if not world.people_rest and not self.box(name).car:
            self.plug_in(name, Car(1000, phases=rng.choice([1, 2, 3, 3, 3]), max_a=rng.choice([16, 16, 32])))
            await world.clock.sleep(rng.uniform(1, 30))
            await self.request_charge(name, rng.choice([None, *[HURRY_S] * 4, *[rng.uniform(6, 12) * 3600] * 2]))

    def unplug(self, name):
        device, now_s = self.devices[name], self._world.now_s
        if car := device.simulator.car:
            self._world.note(f"{self.name}/{name}: unplug")
            device.incidents += [(now_s, PHASES)] if car.phases < 3 else [(now_s, DISARMED)] if name == KEBA else []
            device.unplugged_s, device.wanted_kwh = now_s, 0
            device.simulator.unplug()

    def plug_in(self, name, car):
        self.unplug(name)
        self._world.note(f"{self.name}/{name}: plug in {car}")
        self.box(name).plug_in(car)

    async def request_charge(self, name, within_s):
        world, device = self._world, self.devices[name]
        energy_kwh, device.wanted_kwh = 60 + next(world.marks) / 1000, 0
        request = world.programs[f"{self.name}/ems"].call(_request_charge, name, energy_kwh, within_s)
        if await world.attempt(f"{self.name}/{name}: request {energy_kwh} kWh within {within_s} s", request):
            world.ledger.replace("charge request", (self.name, name), energy_kwh)
            # News of the last car's leaving that comes only now would end the new charge.
            since_s = device.unplugged_s - device.found_s - REACTION_S
            is_heard = not any(each.touch(since_s, world.now_s) for each in (device.silent, self.ems_down))
            is_hurried = (within_s or 0) <= HURRY_S and not self.wrong_clock.touch(world.now_s, world.now_s)
            if is_heard and is_hurried and device.simulator.car:
                device.wanted_kwh = device.simulator.energy_kwh + energy_kwh

    def reboot(self, name):
        self.box(name).reboot()
        if name == KEBA:
            self.devices[name].incidents.append((self._world.now_s, REBOOT))
        else:
            with self.devices[name].silent.during():  # Until it has dialled again.
                pass

    @contextmanager
    def silenced(self, name):
        with self.devices[name].silent.during():
            self._set_silent(name, True)
            yield
            self._set_silent(name, False)

    def forget(self, before_s):
        """The judges' own memory must stay flat too."""
        self.witness.forget(before_s)
        for spans in (self.cut_off, self.ems_down, self.wrong_clock, *(each.silent for each in self.devices.values())):
            spans.forget(before_s)
        for device in self.devices.values():
            device.incidents = [each for each in device.incidents if each[0] > before_s]
            del device.simulator.trace[:-1]
        del self.box(KEBA).pacing_violations[:], self.box(HEAT_PUMP).temperatures[:-1]
        for name in WALLBOXES:
            del self.box(name).commands[:]

    def _set_silent(self, name, is_silent):
        simulator = self.box(name)
        if name == KEBA:
            simulator.silent = is_silent
        elif name == OCPP:
            simulator.offline = is_silent
            simulator.drop_connection()
        else:
            simulator.fail("silent") if is_silent else simulator.recover()


async def _request_charge(ems, wallbox, energy_kwh, within_s):
    """As the page does it. With a full disk the page shows the problem, and promises nothing."""
    ems.request_charge(energy_kwh, within_s and ems.clock.now() + timedelta(seconds=within_s), wallbox)
    await ems.settle()
    return ems.store.problem is None
