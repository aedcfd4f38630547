"""The live chart: prices, and measured and planned power under the limits."""

from collections import deque
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from ....link.web.charts import Band, Panel, Series, render_chart, steps
from ....wire.messages import Phase
from ....wire.prices.slots import slots_between
from ..view import Viewer
from .texts import Words

_PAST = timedelta(hours=4)
_SHORTEST_FUTURE = timedelta(hours=14)
_LONGEST_FUTURE = timedelta(hours=72)
_MAX_SAMPLES = 3000


class _Sample(NamedTuple):
    at: datetime
    power_w: float | None
    phase: Phase
    max_w: float | None


class LiveChart:
    """It remembers the last hours itself, in memory."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._samples: deque[_Sample] = deque(maxlen=_MAX_SAMPLES)
        viewer.controller.listeners.append(self._sample)
        self._sample()

    def render(self, words: Words) -> str:
        viewer, now = self._viewer, self._viewer.clock.now()
        charges = [point.running_charge for point in viewer.charge_points.values() if point.running_charge]
        latest = max((charge.departure + timedelta(hours=1) for charge in charges if charge.departure), default=now)
        start, end = now - _PAST, min(max(latest, now + _SHORTEST_FUTURE), now + _LONGEST_FUTURE)

        past = [
            (max(sample.at, start), after.at, sample)
            for sample, after in pairwise([*self._samples, _Sample(now, None, Phase.GREEN, None)])
            if after.at > start
        ]
        limits = [(since, until, sample.phase, sample.max_w) for since, until, sample in past]
        limits += [
            (since, min(until or end, end), later.phase, later.max_w)
            for since, until, later in viewer.limits.timeline(now)
            if since < end
        ]
        measured = [(since, until, each.power_w / 1000) for since, until, each in past if each.power_w is not None]
        power = [Series(words("measured"), steps(measured), colour="teal", fill=True)]
        plans = [device.plan for device in viewer.devices.values() if device.plan]
        household = [(max(now, p.start), p.end, p.power_w) for plan in plans for p in plan.periods if p.end > now]
        planned = _summed([*(span for charge in charges for span in charge.periods_from(now)), *household], end)
        power.append(Series(words("planned"), steps(planned, between=0), colour="blue", fill=True))
        if caps := [(since, until, max_w / 1000) for since, until, _, max_w in limits if max_w is not None]:
            power.append(Series(words("limit"), steps(caps), colour="red", dashed=True))

        prices = [
            (max(slot.start, start), min(slot.end, end), slot.eur_per_kwh * 100)
            for slot in slots_between(viewer.prices.slots, start, end)
        ]
        label = words("generated" if viewer.prices.generated else "price")
        panels = [Panel(words("price"), "ct/kWh", [Series(label, steps(prices), colour="orange")])] if prices else []
        if planned or caps or any(power_kw for _, _, power_kw in measured) or not panels:
            panels.append(Panel(words("power"), "kW", power))
        bands = _bands([(since, until, phase) for since, until, phase, _ in limits], words)
        return render_chart(panels, bands=bands, x_range=(start, end), x_label="", marker=now, language=words.language)

    def _sample(self) -> None:
        power_w, in_force = self._viewer.controller.devices_w, self._viewer.controller.in_force
        sample = _Sample(self._viewer.clock.now(), power_w and round(power_w, -2), in_force.phase, in_force.max_w)
        if not self._samples or sample[1:] != self._samples[-1][1:]:
            self._samples.append(sample)


def _summed(spans: list[tuple[datetime, datetime, float]], end: datetime) -> list[tuple[datetime, datetime, float]]:
    """Of several devices, in kW."""
    edges = sorted({min(edge, end) for span in spans for edge in span[:2]})
    return [
        (since, until, sum(power_w for first, last, power_w in spans if first <= since < last) / 1000)
        for since, until in pairwise(edges)
    ]


def _bands(phases: list[tuple[datetime, datetime, Phase]], words: Words) -> list[Band]:
    joined: list[tuple[datetime, datetime, Phase]] = []
    for since, until, phase in phases:
        joined.append((joined.pop()[0] if joined and joined[-1][2] is phase else since, until, phase))
    return [
        Band(since, until, "red" if phase is Phase.RED else "yellow", words(phase))
        for since, until, phase in joined
        if phase is not Phase.GREEN
    ]
