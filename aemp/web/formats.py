"""How the console writes figures, times and verdicts."""

from datetime import datetime

from ...base.times import BERLIN
from ..fleet.models import SiteView


def kilowatts(power_w: float | None, missing: str = "\N{EN DASH}") -> str:
    if power_w is None:
        return missing
    figure, unit = (power_w / 1e6, "MW") if abs(power_w) >= 1e6 else (power_w / 1000, "kW")
    digits = 0 if abs(figure) >= 100 else 1 if abs(figure) >= 10 else 2
    return f"{round(figure, digits) + 0:g}\N{NO-BREAK SPACE}{unit}"


def local_time(moment: datetime | None, now: datetime, seconds: bool = False) -> str:
    """German local time, with as much of the date as differs from today's."""
    if moment is None:
        return "\N{EN DASH}"
    local, today = moment.astimezone(BERLIN), now.astimezone(BERLIN)
    day = "" if local.date() == today.date() else f"{local.day} {local:%b} "
    year = "" if local.year == today.year else f"{local.year} "
    return f"{day}{year}{local:%H:%M:%S}" if seconds else f"{day}{year}{local:%H:%M}"


def standing(site: SiteView, sets_phases: bool = True) -> tuple[str, str]:
    """A word for a site's state, and its tone."""
    if site.obeys is False:
        return "violates", "bad"
    if not site.connected:
        return "offline", "off"
    if not sets_phases:
        return "connected", "good"
    if site.obeys:
        return "obeys", "good"
    return ("acknowledged", "wait") if site.acknowledged else ("unconfirmed", "wait")
