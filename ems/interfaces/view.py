"""The state of the house as the household sees it: on the page, in the JSON API and in Home Assistant."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from pydantic import BaseModel

from ...link.clock import Clock
from ...wire.messages import Phase
from ..control.limits import Limits
from ..devices.household.device import HouseholdDevice
from ..devices.wallboxes.charge import Charge, Outcome
from ..devices.wallboxes.charge_point import ChargePoint
from ..loop.controller import Controller
from ..loop.replanning import Replanner
from ..planning import ChargingPeriod
from ..records.obedience import Recorder, Unkept
from ..records.prices import PriceBook
from ..records.store import Store
from ..sources.aemp.config import Sends, Shared
from ..sources.aemp.link import AempLink
from .device_view import DeviceView, describe_device
from .power_view import PowerView, describe_power, describe_reading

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
    power: PowerView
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
    house: PowerView
    wallboxes: list[WallboxView]
    devices: list[DeviceView]
    unkept: list[Unkept]
    links: list[LinkView]
    disk_problem: str | None
    planner_problem: str | None


@dataclass(frozen=True)
class Viewer:
    """The parts that the interfaces show. The household's wishes go to `charge_points` and `devices`."""

    site: str
    clock: Clock
    controller: Controller
    limits: Limits
    replanner: Replanner
    prices: PriceBook
    recorder: Recorder
    store: Store
    charge_points: Mapping[str, ChargePoint]
    devices: Mapping[str, HouseholdDevice]
    links: Sequence[AempLink]

    def describe(self) -> SiteView:
        now, now_s, in_force = self.clock.now(), self.clock.monotonic_s(), self.controller.in_force
        return SiteView(
            site=self.site,
            now=now,
            phase=in_force.phase,
            max_w=in_force.max_w,
            min_w=in_force.min_w,
            releasing=self.controller.releasing,
            announced=[
                LimitView(start=start, end=end, phase=later.phase, max_w=later.max_w, min_w=later.min_w)
                for start, end, later in self.limits.timeline(now)[1:]
            ],
            eur_per_kwh=next((slot.eur_per_kwh for slot in self.prices.slots if slot.start <= now < slot.end), None),
            prices_generated=self.prices.generated,
            house_w=self.controller.house_w,
            house=describe_reading(self.controller.house.reading, now_s),
            wallboxes=[self.describe_wallbox(point) for point in self.charge_points.values()],
            devices=[describe_device(device, now, now_s) for device in self.devices.values()],
            unkept=self.recorder.unkept,
            links=[_describe_link(link) for link in self.links],
            disk_problem=self.store.problem,
            planner_problem=self.replanner.problem,
        )

    def describe_wallbox(self, point: ChargePoint) -> WallboxView:
        return WallboxView(
            id=point.id,
            activity=self._activity(point),
            plugged=point.plugged,
            power_w=point.power_w,
            power=describe_power(point, self.clock.monotonic_s()),
            fault=point.wallbox.state.fault,
            charge=self._describe_charge(point, point.charge) if point.charge else None,
        )

    def _activity(self, point: ChargePoint) -> Activity:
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
        is_held = point.id in self.controller.shed or not point.fit_w(min(self.controller.budget_w, point.full_w))
        now, charge = self.clock.now(), point.running_charge
        coming = charge.periods_from(now)
        is_due = coming[0][0] <= now if coming else charge.is_at_once(now)  # So other devices have the power.
        return "held" if is_held or is_due else "waiting"

    def _describe_charge(self, point: ChargePoint, charge: Charge) -> ChargeView:
        now = self.clock.now()
        has_figures = charge.metered_kwh or charge.periods
        expected_eur = charge.expected_cost_eur(self.prices, now) if has_figures else None
        at_once_eur = charge.at_once_cost_eur(self.prices, now, point.top_w)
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


def _describe_link(link: AempLink) -> LinkView:
    uplink = link.uplink
    return LinkView(
        name=uplink.name,
        hks=uplink.config.tunnel.hks,
        connected=uplink.connected,
        since=uplink.changed_at,
        error=str(uplink.tunnel.last_error) if uplink.tunnel.last_error else None,
        sends=uplink.config.sends,
        shared=uplink.config.shared,
        waiting_readings=len(link.outbox),
        refused_messages=uplink.refused,
    )
