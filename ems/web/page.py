"""The page. Its forms work without a script; the script only keeps it current."""

from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse, RedirectResponse, Response

from ...base.errors import InputError
from ...base.times import BERLIN
from ...link.web import load_templates
from ..charge import MAX_ENERGY_KWH, next_departure
from ..charge_point import ChargePoint
from ..view import describe
from .api import find_wallbox
from .chart import LiveChart
from .devices import carry_out_for_device, find_device
from .texts import Language, Words, preferred_language

if TYPE_CHECKING:
    from ..service import Ems

_LANGUAGE_COOKIE = "ems-language"
_USUAL_KWH, _USUAL_DEPARTURE = 20, time(7)
_OFFERED_DAYS = 8
_RECENT = timedelta(days=7)
_SHOWN_RECORDS = 5

Form = dict[str, str]


class Page:
    def __init__(self, ems: "Ems", *, has_login: bool) -> None:
        self._ems = ems
        self._has_login = has_login
        self._chart = LiveChart(ems)
        self._templates = load_templates(Path(__file__).with_name("templates"))

    def routes(self) -> APIRouter:
        router = APIRouter()
        router.get("/")(self.home)
        router.get("/login")(self.login)
        router.post("/wallboxes/{wallbox}")(self.submit)
        router.post("/devices/{device}")(self.submit_for_device)
        return router

    async def home(self, request: Request) -> Response:
        return await self._render_home(request, {}, {})

    async def login(self, request: Request, failed: str = "") -> Response:
        if not self._has_login:
            return RedirectResponse("/", 303)
        problem = f"login-{failed}" if failed in ("wrong", "throttled") else None
        return self._render(request, self._words(request), "login.html", problem=problem)

    async def submit(self, request: Request, wallbox: str) -> Response:
        point = find_wallbox(self._ems, wallbox)
        return await self._take_form(request, wallbox, lambda form: _carry_out(point, form))

    async def submit_for_device(self, request: Request, device: str) -> Response:
        found = find_device(self._ems, device)
        return await self._take_form(request, device, lambda form: carry_out_for_device(self._ems, found, form))

    async def _take_form(self, request: Request, name: str, carry_out: Callable[[Form], str | None]) -> Response:
        form = dict(parse_qsl((await request.body()).decode(errors="replace")))
        if problem := carry_out(form):
            answer = await self._render_home(request, {name: form}, {name: problem})
            answer.status_code = 422
            return answer
        await self._ems.settle()
        return RedirectResponse("/", 303)

    async def _render_home(self, request: Request, typed: dict[str, Form], problems: dict[str, str]) -> Response:
        ems, words = self._ems, self._words(request)
        now = ems.clock.now()
        records = await ems.recorder.read(now - _RECENT, latest=_SHOWN_RECORDS)
        today = now.astimezone(BERLIN).date()
        return self._render(
            request,
            words,
            "home.html",
            site=describe(ems),
            chart=self._chart.render(words),
            has_prices=any(slot.end > now for slot in ems.prices.slots),
            records=records[::-1],
            forms={name: _usual_form(point, now) | typed.get(name, {}) for name, point in ems.charge_points.items()},
            problems=problems,
            days=[today + timedelta(days=offset) for offset in range(_OFFERED_DAYS)],
            has_login=self._has_login,
        )

    def _render(self, request: Request, words: Words, template: str, **values: object) -> Response:
        answer = HTMLResponse(self._templates.get_template(template).render(t=words, **values))
        if "lang" in request.query_params:
            answer.set_cookie(_LANGUAGE_COOKIE, words.language, max_age=400 * 86400, httponly=True)
        return answer

    def _words(self, request: Request) -> Words:
        chosen = request.query_params.get("lang") or request.cookies.get(_LANGUAGE_COOKIE)
        language: Language = preferred_language(chosen or request.headers.get("accept-language", ""))
        return Words(language, self._ems.clock.now())


def _usual_form(point: ChargePoint, now: datetime) -> Form:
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


def _carry_out(point: ChargePoint, form: Form) -> str | None:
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
