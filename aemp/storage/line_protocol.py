"""Measurements as lines for InfluxDB, with times in microseconds.

Only names from the operator's config become tags. Nothing that a site writes becomes a name, so no site can add series.
"""

import re
from collections.abc import Mapping
from datetime import datetime

from ...wire.messages import Flexibility, Phase, Status
from ...wire.prices.slots import PriceSlot
from ..fleet.models import GroupView

_PHASE_NUMBERS = {Phase.GREEN: 0, Phase.YELLOW: 1, Phase.RED: 2}
_SPECIAL_IN_TAGS = re.compile(r"[,= ]")


def _line(name: str, tags: Mapping[str, str | None], fields: Mapping[str, float | None], at: datetime) -> str | None:
    escaped = {key: _SPECIAL_IN_TAGS.sub(r"\\\g<0>", value) for key, value in tags.items() if value}
    series = "".join(f",{key}={value}" for key, value in sorted(escaped.items()))
    values = ",".join(f"{key}={float(value)!r}" for key, value in fields.items() if value is not None)
    return f"{name}{series} {values} {round(at.timestamp() * 1e6)}" if values else None


def reading_line(
    tags: Mapping[str, str | None], status: Status, phase: Phase | None, quota_w: float | None
) -> str | None:
    fields = {
        "power_w": status.power_w,
        "estimated_w": status.estimated_w,
        "limit_w": status.limit_w,
        "quota_w": quota_w,
    }
    return _line("reading", tags, {**fields, "phase": _PHASE_NUMBERS[phase] if phase else None}, status.at)


def flexibility_line(tags: Mapping[str, str | None], report: Flexibility) -> str | None:
    fields = {"reducible_w": report.reducible_w, "increasable_w": report.increasable_w}
    return _line("flexibility", tags, fields, report.at)


def group_line(group: GroupView, at: datetime) -> str | None:
    counts = ("sites", "connected", "obeying", "violating", "troubled", "in_doubt", "unmeasured")
    fields = {name: getattr(group, name) for name in (*counts, "reducible_w", "increasable_w")}
    return _line("totals", {"kind": group.kind, "group": group.name}, fields | {"power_w": group.known_power_w}, at)


def price_line(slot: PriceSlot) -> str | None:
    return _line("price", {}, {"eur_per_kwh": slot.eur_per_kwh}, slot.start)
