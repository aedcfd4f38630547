"""The operator's console. Its pages work without scripts; with them they refresh themselves."""

import re
import secrets
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar
from urllib.parse import urlencode

from fastapi import APIRouter, Form
from fastapi.responses import HTMLResponse, RedirectResponse, Response
from pydantic import BaseModel

from ...base.errors import InputError, SmgwkitError
from ...link.web.server import load_templates
from ...wire.messages import Phase
from ...wire.prices.generated import GENERATED_LABEL
from ..desk import Desk
from ..fleet.local_time import parse_moment
from ..fleet.models import PhaseRequest, Progress, checked
from ..fleet.requests import NotFoundError
from ..fleet.site import Site
from ..fleet.views import phase_of
from ..health import Health
from ..metering.receiver import ReportReceiver
from ..prices.sender import PriceSender
from .formats import kilowatts, local_time, standing
from .site_chart import site_chart

T = TypeVar("T")

_ROWS_A_PAGE = 50
_CHART_HOURS = {6: "6 h", 24: "24 h", 72: "3 days", 168: "7 days"}
_FILTERS: dict[str, Callable[[Site], bool]] = {
    "all": lambda _site: True,
    "violating": lambda site: site.obeys is False,
    "offline": lambda site: not site.connected,
    "connected": lambda site: site.connected,
    "limited": lambda site: phase_of(site) is not Phase.GREEN,
}
_WORST_FIRST = [Progress.VIOLATED, Progress.MISSED, Progress.PENDING, Progress.SENT, Progress.ACKNOWLEDGED]


class PhaseForm(BaseModel):
    """As it was typed, so that it can be shown again beside a complaint."""

    phase: str = ""
    target: str = ""
    max_kw: str = ""
    start: str = ""
    end: str = ""
    request_id: str = ""


class Console:
    def __init__(
        self, desk: Desk, health: Health, role: str, prices: PriceSender | None, reports: ReportReceiver | None
    ) -> None:
        self._desk = desk
        self._health = health
        self._role = role
        self._prices = prices
        self._reports = reports
        self._templates = load_templates(Path(__file__).with_name("templates"))

    def routes(self) -> APIRouter:
        routes = APIRouter()
        for method, path, endpoint in (
            ("GET", "/login", self._login),
            ("GET", "/", self._fleet),
            ("GET", "/sites/{name}", self._site),
            ("GET", "/phase", self._phase_form),
            ("POST", "/phase", self._set_phase),
            ("GET", "/commands", self._commands),
            ("GET", "/commands/{number}", self._command),
            ("POST", "/commands/{number}/cancel", self._cancel),
        ):
            routes.add_api_route(path, endpoint, methods=[method])
        return routes

    def page(self, template: str, status: int = 200, **values: Any) -> Response:
        desk = self._desk
        now, sets_phases = desk.clock.now(), desk.traffic_light is not None
        common = {"role": self._role, "sets_phases": sets_phases, "problems": self._health.problems(), "now": now}
        helpers: dict[str, object] = {"kw": kilowatts, "when": partial(local_time, now=now), "link": _link}
        helpers["standing"] = partial(standing, sets_phases=sets_phases)
        return HTMLResponse(self._templates.get_template(template).render(common | helpers | values), status)

    async def _login(self, failed: str = "") -> Response:
        return self.page("login.html", failed=failed)

    async def _fleet(
        self, transformer: str = "", substation: str = "", show: str = "all", q: str = "", page: int = 1
    ) -> Response:
        desk, wanted = self._desk, q.strip().casefold()
        whole, *groups = desk.groups()
        members = desk.fleet.group(transformer or None, substation or None)
        chosen = ("transformer", transformer) if transformer else ("substation", substation)
        group = next((each for each in groups if (each.kind, each.name) == chosen), whole)
        if group is not whole:
            groups = [each for each in groups if each.kind == "transformer" and each.substation == substation]
        elif len(groups) > _ROWS_A_PAGE and (substations := [each for each in groups if each.kind == "substation"]):
            groups = substations + [each for each in groups if each.substation is None]
        found = [site for site in members if wanted in f"{site.name} {desk.roster.gateway_ids[site.name]}".casefold()]
        shown = sorted(filter(_FILTERS.get(show, _FILTERS["all"]), found), key=_needs_attention)
        rows, page, pages = _page_of(shown, page)
        return self.page(
            "fleet.html",
            group=group,
            groups=groups,
            losses=list(self._reports.flagged.values()) if self._reports else [],
            sites=[desk.view(site) for site in rows],
            counts={name: sum(map(passes, found)) for name, passes in _FILTERS.items()},
            query={"transformer": transformer, "substation": substation, "show": show, "q": q},
            page=page,
            pages=pages,
        )

    async def _site(self, name: str, hours: int = 24) -> Response:
        desk, now = self._desk, self._desk.clock.now()
        site, hours = desk.site(name), hours if hours in _CHART_HOURS else 24
        label = GENERATED_LABEL if self._prices and self._prices.generated else "as sent"
        latest = await desk.readings(name, until=now + timedelta(days=1), limit=1)
        chart = await desk.clock.in_thread(site_chart, desk.store, name, now, hours, label)
        orders = await desk.clock.in_thread(desk.store.orders_of, name, 0, 20)
        return self.page(
            "site.html",
            site=site,
            chart=chart,
            hours=hours,
            spans=_CHART_HOURS,
            details=latest[0].details if latest else {},
            deliveries=[delivery for _, delivery in orders],
        )

    async def _phase_form(self, target: str = "") -> Response:
        return self._show_form(PhaseForm(target=target, request_id=secrets.token_hex(16)))

    def _show_form(self, form: PhaseForm, problem: str | None = None) -> Response:
        groups = self._desk.groups()
        return self.page("phase.html", 422 if problem else 200, form=form, problem=problem, groups=groups)

    async def _set_phase(self, form: Annotated[PhaseForm, Form()]) -> Response:
        try:
            command = await self._desk.issue(self._request(form), "console")
        except SmgwkitError as error:
            return self._show_form(form, str(error))
        return RedirectResponse(f"/commands/{command.id}", 303)

    def _request(self, form: PhaseForm) -> PhaseRequest:
        kind, _, name = form.target.partition(":")
        targets: dict[str, dict[str, object]] = {"fleet": {"all": True}, "site": {"sites": [name]}}
        values: dict[str, object] = {"phase": form.phase, "request_id": form.request_id or None}
        values |= {kind: name} if kind in ("substation", "transformer") else targets.get(kind, {})
        for field, text in (("start", form.start), ("end", form.end)):
            values[field] = parse_moment(text, self._desk.clock.now()) if text.strip() else None
        if (quota := form.max_kw.strip()) and form.phase != Phase.GREEN:
            if not re.fullmatch(r"[0-9]{1,6}([.,][0-9]{1,2})?", quota):
                raise InputError(f"the quota {quota[:20]!r} is no figure in kW with up to two decimals, such as 4.2")
            values["max_w"] = round(float(quota.replace(",", ".")) * 1000)
        return checked(PhaseRequest, values)

    async def _commands(self, before: int | None = None) -> Response:
        if before is not None and not 0 < before < 2**63:
            raise NotFoundError(f"there is no command {before}")
        commands = await self._desk.commands(_ROWS_A_PAGE + 1, before)
        older = commands[_ROWS_A_PAGE - 1].id if len(commands) > _ROWS_A_PAGE else None
        return self.page("commands.html", commands=commands[:_ROWS_A_PAGE], older=older)

    async def _command(self, number: int, page: int = 1) -> Response:
        command = await self._desk.command(number)
        rank = {state: place for place, state in enumerate(_WORST_FIRST)}
        deliveries = sorted(command.deliveries or [], key=lambda each: (rank.get(each.state, 9), _natural(each.site)))
        rows, page, pages = _page_of(deliveries, page)
        return self.page("command.html", command=command, deliveries=rows, page=page, pages=pages)

    async def _cancel(self, number: int) -> Response:
        try:
            await self._desk.cancel(number)
        except SmgwkitError as error:
            return self.page("problem.html", 409, title=f"Command {number}", problem=str(error))
        return RedirectResponse(f"/commands/{number}", 303)


def _link(path: str, query: dict[str, object], **changes: object) -> str:
    given = {name: value for name, value in (query | changes).items() if value}
    return f"{path}?{urlencode(given)}" if given else path


def _natural(name: str) -> str:
    """So that house-2 comes before house-10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name)


def _needs_attention(site: Site) -> tuple[bool, bool, str]:
    return site.obeys is not False, site.connected, _natural(site.name)


def _page_of(rows: list[T], page: int) -> tuple[list[T], int, int]:
    pages = max(1, -(-len(rows) // _ROWS_A_PAGE))
    page = min(max(page, 1), pages)
    return rows[(page - 1) * _ROWS_A_PAGE : page * _ROWS_A_PAGE], page, pages
