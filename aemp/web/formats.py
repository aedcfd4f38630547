"""How the console and the command line write figures, times and verdicts."""

from datetime import datetime
from typing import NamedTuple

from ...base.times import BERLIN
from ..fleet.models import CommandView, Delivery, GroupView, Recovery, SiteView

UNKNOWN = "unknown"


class Figure(NamedTuple):
    """The note gives the value's age, and what it lacks."""

    value: str
    note: str


class Remark(NamedTuple):
    word: str
    cause: str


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


def counted(number: int, noun: str = "site") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    for unit, unit_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_s:
            return f"{seconds // unit_s:.0f}\N{NO-BREAK SPACE}{unit}"
    return f"{max(seconds, 0):.0f}\N{NO-BREAK SPACE}s"


def age(moment: datetime, now: datetime) -> str:
    return f"{duration((now - moment).total_seconds())} ago"


def site_power(site: SiteView, now: datetime) -> Figure:
    if site.power_at is None:
        return Figure(UNKNOWN, "no reading yet")
    ago = age(site.power_at, now)
    if site.power_w is None and site.estimated_w is None:
        return Figure(UNKNOWN, f"not measured, {ago}")
    value = f"up to {kilowatts(site.estimated_w)}" if site.power_w is None else kilowatts(site.power_w)
    note = f"estimate, {ago}" if site.power_w is None else ago
    return Figure(value, note) if site.connected and not site.stale else Figure(UNKNOWN, f"was {value}, {note}")


def site_flexibility(site: SiteView, power_w: float | None, now: datetime) -> Figure:
    if not site.connected or site.flexibility_at is None:
        return Figure(UNKNOWN, "not reported" if site.connected else "offline")
    return Figure(kilowatts(power_w), age(site.flexibility_at, now))


def group_power(group: GroupView, now: datetime) -> Figure:
    return _sum(group, group.power_w, group.unmeasured, group.oldest_power_at, now)


def group_flexibility(group: GroupView, power_w: float, now: datetime) -> Figure:
    return _sum(group, power_w, group.without_flexibility, group.oldest_flexibility_at, now)


def _sum(group: GroupView, power_w: float, silent: int, oldest: datetime | None, now: datetime) -> Figure:
    lacking = group.sites - group.connected + silent
    notes = [f"lacks {counted(lacking)}"] if lacking else []
    if oldest is None:
        return Figure(UNKNOWN, "".join(notes))
    return Figure(kilowatts(power_w), ",\n".join([*notes, f"oldest {age(oldest, now)}"]))


def standing(site: SiteView, sets_phases: bool = True) -> tuple[str, str]:
    """A word for a site's state, and its tone."""
    if site.obeys is False:
        return "violates", "bad"
    if site.problem:
        return "problem", "bad"
    if not site.connected:
        return "offline", "off"
    if not sets_phases:
        return "connected", "good"
    if site.in_doubt:
        return "in doubt", "warn"
    if site.obeys:
        return "obeys", "good"
    if not site.acknowledged:
        return "unconfirmed", "wait"
    is_unmeasured = site.stale or (site.power_at is not None and site.power_w is None)
    return ("unmeasured", "warn") if is_unmeasured else ("acknowledged", "wait")


def can_be_cancelled(command: CommandView) -> bool:
    return (command.open_sites > 0 or command.binds_newcomers) and command.cancelled_at is None


def command_marks(command: CommandView) -> list[tuple[str, str]]:
    """What its counts by state do not tell, each with its tone."""
    marks = [
        (command.learnt, "learnt", "warn"),
        (command.late_sites, f"{command.late_sites:,} late", "warn"),
        (command.undelivered_sites, f"{command.undelivered_sites:,} undelivered", "warn"),
        (command.binds_newcomers, "binds newcomers", "off"),
    ]
    return [(words, tone) for applies, words, tone in marks if applies]


def delivery_remarks(delivery: Delivery) -> list[Remark]:
    """What went wrong on the way, and why. A refusal's cause is the site's own text."""
    remarks: list[Remark] = []
    if delivery.refusal is not None:
        word = "refused" if delivery.acknowledged_at is None else "refused at first"
        remarks.append(Remark(word, f'the site said "{delivery.refusal}"'))
    if delivery.late_seconds is not None:
        remarks.append(Remark("late", f"it reached the site {duration(delivery.late_seconds)} after its start"))
    if delivery.undelivered:
        cause = "it could be sent" if delivery.sent_at is None else "the site confirmed that it had it"
        remarks.append(Remark("undelivered", f"it ended before {cause}"))
    if delivery.unmeasured:
        remarks.append(Remark("unmeasured", "the site had no measurement for some of the time"))
    return remarks


def effect_of_confirming(recovery: Recovery) -> str:
    doubted = len(recovery.sites_in_doubt)
    kept = "Confirming keeps the learnt commands"
    if not doubted:
        return f"{kept}. No site is in doubt, so it lifts no limit."
    return (
        f"{kept}, and sends what the database has to {counted(doubted)} in doubt. "
        "That may lift a limit which such a site holds."
    )
