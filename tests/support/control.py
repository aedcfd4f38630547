"""The EMS's control with devices that are only numbers: no socket, and no clock."""

import math
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from smgwkit.ems.control.config import HouseConfig, LimitsConfig, Scope
from smgwkit.ems.control.device import ControlledDevice
from smgwkit.ems.control.limits import Limits, Order
from smgwkit.ems.control.reading import Reading
from smgwkit.ems.control.sharing import Sharing
from smgwkit.ems.planning.live import Leeway, Role

START = datetime(2025, 5, 10, 16, tzinfo=UTC)


def moment(seconds):
    return START + timedelta(seconds=seconds)


def watts(power_w, at_s=0):
    return Reading.measured(power_w, at_s)


AT_REST = watts(0)


@dataclass(eq=False)
class Plain(ControlledDevice):
    """It has only what every device must have, and wants all that it can get."""

    id: str
    full_w: float = 11_000
    reading: Reading = AT_REST
    role: Role = Role.LOAD
    least_running_w: float = 0
    applied: tuple | None = None
    changes_at: datetime | None = None

    def wanted_w(self, now):
        assert now >= START
        return self.full_w

    def fit_w(self, available_w):
        return min(available_w, self.full_w) if available_w >= self.least_running_w else 0

    def apply(self, power_w, *, limited):
        self.applied = power_w, limited

    def for_planner(self, now):
        return None

    def adopt(self, plan):
        raise AssertionError("nothing is planned here")

    def next_change(self, now):
        return self.changes_at if self.changes_at and self.changes_at > now else None


@dataclass(eq=False)
class Device(Plain):
    """Each thing that control asks of it is a field."""

    offers: Leeway | None = None
    given_w: float | None = None
    urgent: float = 0
    keeps_w: float = math.inf
    useful_w: float = math.inf
    pending_w: float = -math.inf
    is_steered: bool = True
    is_reachable: bool = True
    is_steady: bool = True
    has_followed: bool = True
    cut_s: float | None = None
    asked_in_s: list = field(default_factory=list)

    def leeway(self, now):
        wanted_w = self.wanted_w(now)
        return self.offers or Leeway(0, wanted_w, wanted_w, least_running_w=self.least_running_w)

    def urgency(self, now):
        assert now >= START
        return self.urgent

    def kept_w(self, now):
        assert now >= START
        return self.keeps_w

    def expect_cut(self, cut_s):
        self.cut_s = cut_s

    def measure_in(self, delay_s):
        self.asked_in_s.append(round(delay_s, 3))


def car(name, power_w=0, **fields):
    return Device(name, **{"reading": watts(power_w), "least_running_w": 4000, "keeps_w": 4000} | fields)


def pump(power_w=0, wanted_w=3000, needed_w=0, least_w=0, **fields):
    offers = Leeway(0, wanted_w, 3000, needed_w, least_w)
    return Device("pump", 3000, **{"reading": watts(power_w), "offers": offers, "least_running_w": least_w} | fields)


def battery(power_w=0, wanted_w=0, **fields):
    offers = Leeway(-3000, wanted_w, 5000)
    fields = {"reading": watts(power_w), "offers": offers, "urgent": -1e12} | fields
    return Device("battery", 5000, role=Role.STORAGE, **fields)


def pv(power_w, name="pv", peak_w=10_000, **fields):
    fields = {"reading": watts(power_w), "offers": Leeway(power_w, -peak_w, 0)} | fields
    return Device(name, peak_w, role=Role.GENERATOR, **fields)


def washer(name="washer", needed_w=0, **fields):
    """It is about to start with 1500 W, and its highest step is 2000 W."""
    return Device(name, 2000, role=Role.HOUSEHOLD, **{"offers": Leeway(0, 1500, 2000, needed_w)} | fields)


class Site:
    def __init__(self, *devices, limits=None, **house):
        self.limits = Limits(LimitsConfig(**limits or {}), 1)
        self.sharing = Sharing(self.limits, HouseConfig(**house))
        self.sharing.devices += devices
        self.now_s = 0

    def limit(self, max_w=None, phase="red", source="test", **more):
        self.limits.set(source, Order(phase=phase, max_w=max_w, received_at=moment(self.now_s), **more))
        return self

    def meter(self, power_w):
        self.sharing.house.take(Reading.measured(power_w, self.now_s, 120), self.sharing.devices)
        return self

    def shares(self, after_s=0):
        """Decide, and give what each device was told."""
        self.now_s += after_s
        self.sharing.decide(moment(self.now_s), self.now_s)
        return [device.applied and device.applied[0] for device in self.sharing.devices]

    def stands_for_s(self):
        return self.sharing.stands_for_s(moment(self.now_s), self.now_s)

    def count(self, scope=Scope.DEVICES):
        demand = self.limits.at(moment(self.now_s)).of("test")
        return self.sharing.count(scope, demand, self.now_s)
