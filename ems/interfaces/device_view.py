"""A household device as the page and the JSON API show it."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel

from ..devices.household.device import HouseholdDevice
from ..devices.household.wishes import Job
from ..planning import PowerSpan
from .power_view import PowerView, describe_power

Activity = Literal["unreachable", "drawing", "delivering", "held", "waiting", "idle"]

_NOISE_W = 20


class ReadingView(BaseModel):
    name: str
    label: dict[str, str]
    """By language."""
    value: float | None
    unit: str


class DeviceView(BaseModel):
    id: str
    kind: str
    label: dict[str, str]
    takes_part: bool
    activity: Activity
    power_w: float | None
    """Negative where it is delivered."""
    power: PowerView
    fault: str | None
    readings: list[ReadingView]
    runs_once: bool
    run: Job | None
    periods: list[PowerSpan]
    problems: list[str]
    """The wishes that the plan cannot meet."""


def describe_device(device: HouseholdDevice, now: datetime, now_s: float) -> DeviceView:
    plan = device.plan
    return DeviceView(
        id=device.id,
        kind=device.config.kind,
        label=dict(zip(("en", "de"), device.kind.title or (), strict=True)),
        takes_part=device.takes_part,
        activity=_activity(device),
        power_w=device.power_w,
        power=describe_power(device, now_s),
        fault=device.fault,
        readings=[
            ReadingView(name=name, label={"en": english, "de": german}, value=device.value_of(name), unit=unit)
            for name, unit, english, german, _ in device.kind.readings
        ],
        runs_once=device.runs_once,
        run=device.job,
        periods=[period for period in plan.periods if period.end > now] if plan else [],
        problems=list(plan.problems) if plan else [],
    )


def _activity(device: HouseholdDevice) -> Activity:
    if not device.is_reachable or (power_w := device.power_w) is None:
        return "unreachable"
    if abs(power_w) > _NOISE_W:
        return "drawing" if power_w > 0 else "delivering"
    if device.now_possible.wanted_w > _NOISE_W and device.setpoint_w <= 0:
        return "held"
    return "waiting" if device.job and not device.job.started_at else "idle"
