"""The state of the house as the household sees it: on the page, in the JSON API and in Home Assistant."""

from datetime import datetime
from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel

from ...wire.messages import Phase
from ..devices.wallboxes.charge import Charge, Outcome
from ..devices.wallboxes.charge_point import ChargePoint
from ..planning import ChargingPeriod
from ..records.obedience import Unkept
from ..sources.aemp.config import Sends, Shared
from .device_view import DeviceView, describe_device

if TYPE_CHECKING:
    from ..service import Ems

Activity = Literal["unreachable", "fault", "no-car", "idle", "waiting", "held", "offering", "charging", "done"]


class ChargeView(BaseModel):
    energy_kwh: float
    delivered_kwh: float
    departure: datetime | None
    outcome: Outcome | None
    shortfall_kwh: float
    shortfall_reason: str | None
    cost_eur: float | None
    """Spent so far. Costs are null where a price is not known."""
    expected_cost_eur: float | None
    at_once_cost_eur: float | None
    saving_eur: float | None
    periods: list[ChargingPeriod]


class WallboxView(BaseModel):
    id: str
    activity: Activity
    plugged: bool
    power_w: float | None
    fault: str | None
    charge: ChargeView | None


class LinkView(BaseModel):
    name: str
    hks: int
    connected: bool
    since: datetime | None
    error: str | None
    sends: tuple[Sends, ...]
    shared: tuple[Shared, ...]
    waiting_readings: int
    refused_messages: int


class LimitView(BaseModel):
    start: datetime
    end: datetime | None
    phase: Phase
    max_w: float | None
    min_w: float | None


class SiteView(BaseModel):
    version: Literal[1] = 1
    site: str
    now: datetime
    phase: Phase
    max_w: float | None
    min_w: float | None
    releasing: bool
    """Power is returning gradually."""
    announced: list[LimitView]
    eur_per_kwh: float | None
    prices_generated: bool
    house_w: float | None
    wallboxes: list[WallboxView]
    devices: list[DeviceView]
    unkept: list[Unkept]
    links: list[LinkView]
    disk_problem: str | None
    planner_problem: str | None


def describe(ems: "Ems") -> SiteView:
    now, in_force = ems.clock.now(), ems.in_force
    return SiteView(
        site=ems.config.site,
        now=now,
        phase=in_force.phase,
        max_w=in_force.max_w,
        min_w=in_force.min_w,
        releasing=ems.controller.releasing,
        announced=[
            LimitView(start=start, end=end, phase=later.phase, max_w=later.max_w, min_w=later.min_w)
            for start, end, later in ems.limits.timeline(now)[1:]
        ],
        eur_per_kwh=next((slot.eur_per_kwh for slot in ems.prices.slots if slot.start <= now < slot.end), None),
        prices_generated=ems.prices.generated,
        house_w=ems.controller.house_w,
        wallboxes=[describe_wallbox(ems, point) for point in ems.charge_points.values()],
        devices=[describe_device(ems, device) for device in ems.household.devices.values()],
        unkept=ems.recorder.unkept,
        links=[
            LinkView(
                name=name,
                hks=uplink.config.tunnel.hks,
                connected=uplink.connected,
                since=uplink.changed_at,
                error=str(uplink.tunnel.last_error) if uplink.tunnel.last_error else None,
                sends=uplink.config.sends,
                shared=uplink.config.shared,
                waiting_readings=len(ems.reporters[name].outbox),
                refused_messages=uplink.refused,
            )
            for name, uplink in ems.uplinks.items()
        ],
        disk_problem=ems.store.problem,
        planner_problem=ems.replanner.problem,
    )


def describe_wallbox(ems: "Ems", point: ChargePoint) -> WallboxView:
    return WallboxView(
        id=point.id,
        activity=_activity(ems, point),
        plugged=point.plugged,
        power_w=point.power_w,
        fault=point.wallbox.state.fault,
        charge=_describe_charge(ems, point, point.charge) if point.charge else None,
    )


def _activity(ems: "Ems", point: ChargePoint) -> Activity:
    if not point.is_reachable:
        return "unreachable"
    if point.wallbox.state.fault:
        return "fault"
    if not point.plugged:
        return "no-car"
    if point.running_charge is None:
        return "done" if point.charge and point.charge.outcome == "done" else "idle"
    if point.setpoint and point.setpoint.current_a:
        return "charging" if point.power_w else "offering"
    is_held = point.id in ems.controller.shed or not point.fit_w(min(ems.controller.budget_w, point.full_w))
    return "held" if is_held else "waiting"


def _describe_charge(ems: "Ems", point: ChargePoint, charge: Charge) -> ChargeView:
    now = ems.clock.now()
    has_figures = charge.metered_kwh or charge.periods
    expected_eur = charge.expected_cost_eur(ems.prices, now) if has_figures else None
    at_once_eur = charge.at_once_cost_eur(ems.prices, now, point.top_w)
    return ChargeView(
        energy_kwh=charge.energy_kwh,
        delivered_kwh=round(charge.delivered_kwh, 4),
        departure=charge.departure,
        outcome=charge.outcome,
        shortfall_kwh=charge.shortfall_kwh,
        shortfall_reason=charge.shortfall_reason,
        cost_eur=charge.cost_eur,
        expected_cost_eur=expected_eur,
        at_once_cost_eur=at_once_eur,
        saving_eur=None if expected_eur is None or at_once_eur is None else at_once_eur - expected_eur,
        periods=[period for period in charge.periods if period.end > now],
    )
