"""The page's forms: what they show at first, and what a submitted one does."""

from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta

from ....base.errors import InputError, RefusedError
from ....base.times import BERLIN
from ...devices.household.device import HouseholdDevice
from ...devices.wallboxes.charge import MAX_ENERGY_KWH, next_departure
from ...devices.wallboxes.charge_point import ChargePoint

_USUAL_KWH, _USUAL_DEPARTURE = 20, time(7)
_OFFERED_DAYS = 8

Form = dict[str, str]


def offered_days(points: Iterable[ChargePoint], now: datetime) -> list[date]:
    """A later departure that came through the API is among them, or changing its charge would move it."""
    today = now.astimezone(BERLIN).date()
    days = {today + timedelta(days=offset) for offset in range(_OFFERED_DAYS)}
    return sorted(days | {date.fromisoformat(usual_form(point, now)["day"]) for point in points})


def usual_form(point: ChargePoint, now: datetime) -> Form:
    """The running charge, or else the last one's energy and time of day, or else the configured ones."""
    usual, last, running = point.config.usual_charge, point.charge, point.running_charge
    energy_kwh, time_of_day = (usual.energy_kwh, usual.departure) if usual else (_USUAL_KWH, _USUAL_DEPARTURE)
    if last:
        energy_kwh = max(0.1, round(last.remaining_kwh, 1)) if running else last.energy_kwh
        time_of_day = last.departure.astimezone(BERLIN).time() if last.departure else time_of_day
    departure = next_departure(time_of_day, now)
    if running and running.departure and running.departure > now:
        departure = running.departure
    local = departure.astimezone(BERLIN)
    return {"energy_kwh": f"{energy_kwh:g}", "day": local.date().isoformat(), "time": f"{local:%H:%M}"}


def carry_out_for_wallbox(point: ChargePoint, form: Form) -> str | None:
    """Do what the form asks, or give the key of the text that says why not."""
    if form.get("action") == "stop":
        point.stop()
        return None
    try:
        energy_kwh = float(form.get("energy_kwh", "").replace(",", "."))
    except ValueError:
        return "bad-energy"
    if not 0 < energy_kwh <= MAX_ENERGY_KWH:
        return "bad-energy"
    try:
        departure = None
        if form.get("action") != "now":
            day, time_of_day = date.fromisoformat(form.get("day", "")), time.fromisoformat(form.get("time", ""))
            departure = datetime.combine(day, time_of_day, BERLIN).astimezone(UTC)
        point.request(energy_kwh, departure)
    except (ValueError, OverflowError, InputError):
        return "bad-departure"
    return None


def carry_out_for_device(device: HouseholdDevice, form: Form, now: datetime) -> str | None:
    """Do what the form asks, or give the key of the text that says why not."""
    action = form.get("action")
    try:
        if action in ("join", "leave"):
            device.choose(takes_part=action == "join")
        elif action == "cancel":
            device.cancel_run()
        else:
            device.request_run(next_departure(time.fromisoformat(form.get("time", "")), now))
    except RefusedError:
        return "is-running"
    except (ValueError, InputError):
        return "bad-end"
    return None
