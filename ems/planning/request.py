"""What the planner is asked, and the site that it describes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Annotated, Self, cast

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, SerializeAsAny, model_validator

from ...base.config_faults import too_large
from ...wire.prices.slots import EurPerKwh, PriceSlot, Span
from .device import Device
from .kinds import device_kinds
from .kinds.vehicle import Vehicle
from .site import Bound, Floats, Site, edges_of
from .spans import MAX_SPANS, Limit, Model, PowerSpans, Spans, Time, Watts, in_order

MAX_DEVICES = 100
MAX_SIZE = 250_000
MAX_HOUSEHOLD_DAYS = 14
_DEFAULT_EUR_PER_KWH = 0.30


def _device_of_its_kind(value: object) -> object:
    if not isinstance(value, Mapping):
        return value
    fields, kinds = cast(Mapping[str, object], value), device_kinds()
    if (kind := str(fields.get("kind"))) not in kinds:
        raise ValueError(f"a device's kind must be one of {', '.join(sorted(kinds))}")
    return kinds[kind].model_validate(fields)


AnyDevice = Annotated[SerializeAsAny[Device], BeforeValidator(_device_of_its_kind)]


class PlanRequest(Model):
    now: Time
    prices: Annotated[Spans[PriceSlot], AfterValidator(in_order)] = ()
    limits: Annotated[Sequence[Limit], Field(max_length=MAX_SPANS)] = ()
    vehicles: Annotated[Sequence[Vehicle], Field(max_length=MAX_DEVICES)] = ()
    devices: Annotated[Sequence[AnyDevice], Field(max_length=MAX_DEVICES)] = ()
    base_load: PowerSpans = ()  # Negative where PV that is not listed as a device gives a surplus.
    connection_max_w: Watts | None = None
    feed_in_max_w: Watts | None = None
    feed_in_eur_per_kwh: EurPerKwh = 0
    unpaid_feed_in: Spans[Span] = ()  # As at negative spot prices.
    unknown_eur_per_kwh: EurPerKwh | None = None
    until: Time | None = None

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        for name, count in Counter(device.id for device in self.all_devices).items():
            if count > 1:
                raise ValueError(f"the id {name!r} is used {count} times")
        spans = len(self.prices) + len(self.limits) + len(self.base_load)
        if len(self.all_devices) * spans > MAX_SIZE:
            raise too_large(f"the number of devices times the number of spans is above the limit of {MAX_SIZE:,}")
        if self.until and self.until <= self.now:
            raise ValueError("until must come after now")
        if self.devices and self.end - self.now > timedelta(days=MAX_HOUSEHOLD_DAYS):
            raise too_large(f"a plan with household devices covers at most {MAX_HOUSEHOLD_DAYS} days")
        return self

    @property
    def all_devices(self) -> list[Device]:
        return [*self.vehicles, *self.devices]

    @property
    def end(self) -> datetime:
        """The last deadline. A device without one is planned up to `until`, or as far as prices are known."""
        known = self.prices[-1].end if self.prices and self.prices[-1].end > self.now else self.now + timedelta(days=1)
        open_end = self.until or min(known, self.now + timedelta(days=7))
        deadlines = [device.deadline() or open_end for device in self.all_devices] or [open_end]
        return max(*deadlines, self.now + timedelta(seconds=1))

    @property
    def estimate_eur_per_kwh(self) -> float:
        """The price of unknown time: the highest known one, so that a plan never bets on a guess."""
        if self.unknown_eur_per_kwh is not None:
            return self.unknown_eur_per_kwh
        highest = max((slot.eur_per_kwh for slot in self.prices), default=0)
        return highest if highest > 0 else _DEFAULT_EUR_PER_KWH


def build_site(request: PlanRequest) -> Site:
    """The site before any device is planned."""
    now, end = request.now, request.end
    prices = [
        ((slot.start - now).total_seconds(), (slot.end - now).total_seconds(), slot.eur_per_kwh)
        for slot in request.prices
        if slot.end > now and slot.start < end
    ]
    price_table = np.array(prices, dtype=np.float64).reshape(-1, 3)
    edges_s = _find_edges_s(request, price_table)
    zeros = np.zeros(len(edges_s) - 1)
    site = Site(now, edges_s, zeros, zeros > 0, zeros, 1, zeros, zeros, zeros)

    eur_per_kwh = site.sample(price_table, default=np.nan)
    is_estimated = np.isnan(eur_per_kwh)
    if is_estimated.any():
        eur_per_kwh[is_estimated] = request.estimate_eur_per_kwh
    feed_in = np.full(len(site), float(request.feed_in_eur_per_kwh))
    for span in request.unpaid_feed_in:
        feed_in[_within(site, span.start, span.end)] = 0
    net_w = site.sample_power(request.base_load)
    for device in request.devices:
        net_w = net_w + device.fixed_w(site)
    scale = max(float(np.abs(eur_per_kwh).max()), abs(request.feed_in_eur_per_kwh), 0.01)
    site = Site(now, edges_s, eur_per_kwh, is_estimated, feed_in, scale, net_w, zeros, np.maximum(-net_w, 0))
    return replace(site, bounds=_find_bounds(request, site))


def _find_edges_s(request: PlanRequest, price_table: Floats) -> Floats:
    now = request.now
    length_s = (request.end - now).total_seconds()
    moments = edges_of([*request.base_load, *request.unpaid_feed_in])
    moments += [edge for limit in request.limits for edge in (limit.start, limit.end) if edge]
    moments += [moment for device in request.all_devices for moment in device.moments(now)]
    edges_s = [price_table[:, :2].ravel(), [0, length_s], [(moment - now).total_seconds() for moment in moments]]
    if any(device.needs_quarter_hours for device in request.devices):
        past_s = now.minute % 15 * 60 + now.second + now.microsecond / 1e6
        edges_s.append(np.round(np.arange(-past_s, length_s, 900), 6))
    return np.unique(np.clip(np.concatenate(edges_s), 0, length_s))


def _within(site: Site, start: datetime, end: datetime | None) -> slice:
    return slice(*np.searchsorted(site.edges_s, [site.seconds(start), site.seconds(end) if end else np.inf]))


def _find_bounds(request: PlanRequest, site: Site) -> list[Bound]:
    bounds: dict[tuple[bool, int, bool], Floats] = {}

    def tighten(on_devices: bool, sign: int, binding: bool, where: slice, limit_w: float) -> None:
        limits_w = bounds.setdefault((on_devices, sign, binding), np.full(len(site), sign * np.inf))
        limits_w[where] = sign * np.minimum(sign * limits_w[where], sign * limit_w)

    if request.connection_max_w is not None:
        tighten(False, 1, True, slice(None), request.connection_max_w)
    if request.feed_in_max_w is not None:
        tighten(False, -1, True, slice(None), -request.feed_in_max_w)
    for limit in request.limits:
        where = _within(site, limit.start, limit.end)
        if limit.max_w is not None:
            tighten(limit.scope == "devices", 1, limit.binding, where, limit.max_w)
        if limit.min_w:
            tighten(False, -1, limit.binding, where, limit.min_w)
        if limit.max_feed_in_w is not None:
            tighten(False, -1, limit.binding, where, -limit.max_feed_in_w)
    return [
        Bound(on_devices, sign, binding, limits_w + site.surplus_w if on_devices else limits_w)
        for (on_devices, sign, binding), limits_w in bounds.items()
    ]
