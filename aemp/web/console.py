"""The console's pages that show the state. They work without scripts; with them they refresh themselves."""

from collections.abc import Callable
from datetime import timedelta

from fastapi import APIRouter
from fastapi.responses import Response

from ...wire.messages import Phase
from ...wire.prices.generated import GENERATED_LABEL
from ..desk import Desk
from ..fleet.models import Delivery, Progress
from ..fleet.requests import NotFoundError
from ..fleet.site import Site
from ..fleet.views import phase_of, problem_of
from ..metering.receiver import ReportReceiver
from ..prices.sender import PriceSender
from .pages import ROWS_A_PAGE, Pages, natural, page_of
from .site_chart import site_chart

_CHART_HOURS = {6: "6 h", 24: "24 h", 72: "3 days", 168: "7 days"}
_WORST_FIRST = (
    *(Progress.VIOLATED, Progress.REFUSED, Progress.MISSED, Progress.PENDING),
    *(Progress.SENT, Progress.ACKNOWLEDGED, Progress.OBEYED),
)


class Console:
    def __init__(self, desk: Desk, pages: Pages, prices: PriceSender | None, reports: ReportReceiver | None) -> None:
        self._desk = desk
        self._render = pages.render
        self._prices = prices
        self._reports = reports

    def routes(self) -> APIRouter:
        routes = APIRouter()
        routes.get("/login")(self._login)
        routes.get("/")(self._fleet)
        routes.get("/sites/{name}")(self._site)
        routes.get("/commands")(self._commands)
        routes.get("/commands/{number}")(self._command)
        return routes

    async def _login(self, failed: str = "") -> Response:
        return self._render("login.html", failed=failed)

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
        elif len(groups) > ROWS_A_PAGE and (substations := [each for each in groups if each.kind == "substation"]):
            groups = substations + [each for each in groups if each.substation is None]
        found = [site for site in members if wanted in f"{site.name} {desk.roster.gateway_ids[site.name]}".casefold()]
        now_s = desk.clock.now().timestamp()
        troubled = {site for site in found if problem_of(desk.fleet, site, now_s)}
        filters = _filters(troubled)
        shown = sorted(filter(filters.get(show), found), key=lambda site: _needs_attention(site, troubled))
        rows, page, pages = page_of(shown, page)
        return self._render(
            "fleet.html",
            group=group,
            groups=groups,
            losses=list(self._reports.flagged.values()) if self._reports else [],
            sites=[desk.view(site) for site in rows],
            counts={name: sum(map(passes, found)) for name, passes in filters.items()},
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
        return self._render(
            "site.html",
            site=site,
            chart=chart,
            hours=hours,
            spans=_CHART_HOURS,
            latest=latest[0] if latest else None,
            deliveries=[delivery for _, delivery in orders],
        )

    async def _commands(self, before: int | None = None) -> Response:
        if before is not None and not 0 < before < 2**63:
            raise NotFoundError(f"there is no command {before}")
        commands = await self._desk.commands(ROWS_A_PAGE + 1, before)
        older = commands[ROWS_A_PAGE - 1].id if len(commands) > ROWS_A_PAGE else None
        return self._render("commands.html", commands=commands[:ROWS_A_PAGE], older=older)

    async def _command(self, number: int, page: int = 1) -> Response:
        command = await self._desk.command(number)
        rows, page, pages = page_of(sorted(command.deliveries or [], key=_worst_first), page)
        return self._render("command.html", command=command, deliveries=rows, page=page, pages=pages)


def _filters(troubled: set[Site]) -> dict[str, Callable[[Site], bool]]:
    return {
        "all": lambda _site: True,
        "violating": lambda site: site.obeys is False,
        "problem": troubled.__contains__,
        "in doubt": lambda site: site.in_doubt,
        "offline": lambda site: not site.connected,
        "connected": lambda site: site.connected,
        "limited": lambda site: phase_of(site) not in (Phase.GREEN, None),
    }


def _needs_attention(site: Site, troubled: set[Site]) -> tuple[bool, bool, bool, bool, str]:
    return site.obeys is not False, site not in troubled, not site.in_doubt, site.connected, natural(site.name)


def _worst_first(delivery: Delivery) -> tuple[int, bool, str]:
    return _WORST_FIRST.index(delivery.state), delivery.late_seconds is None, natural(delivery.site)
