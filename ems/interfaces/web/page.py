"""The page. Its forms work without a script; the script only keeps it current."""

from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from urllib.parse import parse_qsl

from fastapi import APIRouter, Request
from fastapi.responses import HTMLResponse, RedirectResponse, Response

from ....link.web.server import load_templates
from ..view import Viewer
from .api import Settle, find_wallbox
from .chart import LiveChart
from .devices import find_device
from .forms import Form, carry_out_for_device, carry_out_for_wallbox, offered_days, usual_form
from .texts import Language, Words, preferred_language

_LANGUAGE_COOKIE = "ems-language"
_RECENT = timedelta(days=7)
_SHOWN_RECORDS = 5


class Page:
    def __init__(self, viewer: Viewer, settle: Settle, *, has_login: bool) -> None:
        self._viewer = viewer
        self._settle = settle
        self._has_login = has_login
        self._chart = LiveChart(viewer)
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
        point = find_wallbox(self._viewer.charge_points, wallbox)
        return await self._take_form(request, wallbox, lambda form: carry_out_for_wallbox(point, form))

    async def submit_for_device(self, request: Request, device: str) -> Response:
        found, now = find_device(self._viewer.devices, device), self._viewer.clock.now()
        return await self._take_form(request, device, lambda form: carry_out_for_device(found, form, now))

    async def _take_form(self, request: Request, name: str, carry_out: Callable[[Form], str | None]) -> Response:
        form = dict(parse_qsl((await request.body()).decode(errors="replace")))
        if problem := carry_out(form):
            answer = await self._render_home(request, {name: form}, {name: problem})
            answer.status_code = 422
            return answer
        await self._settle()
        return RedirectResponse("/", 303)

    async def _render_home(self, request: Request, typed: dict[str, Form], problems: dict[str, str]) -> Response:
        viewer, words = self._viewer, self._words(request)
        now = viewer.clock.now()
        records = await viewer.recorder.read(now - _RECENT, latest=_SHOWN_RECORDS)
        return self._render(
            request,
            words,
            "home.html",
            site=viewer.describe(),
            chart=self._chart.render(words),
            has_prices=any(slot.end > now for slot in viewer.prices.slots),
            records=records[::-1],
            forms={name: usual_form(point, now) | typed.get(name, {}) for name, point in viewer.charge_points.items()},
            problems=problems,
            days=offered_days(viewer.charge_points.values(), now),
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
        return Words(language, self._viewer.clock.now())
