"""The aEMP's web server, put together."""

from pathlib import Path

from fastapi import Request
from fastapi.responses import JSONResponse, Response

from ...link.web.charts import CHART_CSS
from ...link.web.config import WebConfig
from ...link.web.server import WebServer, new_app
from ..desk import Desk
from ..fleet.requests import NotFoundError
from ..front.service import Front
from ..health import Health
from ..metering.receiver import ReportReceiver
from ..prices.sender import PriceSender
from ..sites.exchange import Exchange
from .api import api_routes
from .console import Console
from .decisions import Decisions
from .metrics import FleetCollector, monitoring_routes
from .pages import Pages

_MAX_BODY_BYTES = 1 << 20  # Room for one command with a quota for each of 10,000 sites.


def web_server(
    config: WebConfig,
    role: str,
    desk: Desk,
    health: Health,
    exchange: Exchange,
    front: Front | None,
    prices: PriceSender | None,
    reports: ReportReceiver | None,
) -> WebServer:
    app = new_app("smgwkit aEMP", Path(__file__).with_name("static"), {"chart.css": CHART_CSS})
    pages = Pages(desk, health, role)

    async def not_found(request: Request, error: Exception) -> Response:
        if request.url.path.startswith("/api/"):
            return JSONResponse({"detail": str(error)}, 404)
        return pages.render("problem.html", status=404, title="Not found", problem=str(error))

    app.add_exception_handler(NotFoundError, not_found)
    app.include_router(api_routes(desk, prices, reports), prefix="/api/v1")
    app.include_router(monitoring_routes(FleetCollector(desk, health, exchange, front, reports), health))
    app.include_router(Console(desk, pages, prices, reports).routes(), include_in_schema=False)
    app.include_router(Decisions(desk, pages).routes(), include_in_schema=False)
    if "max_body_bytes" not in config.limits.model_fields_set:
        limits = config.limits.model_copy(update={"max_body_bytes": _MAX_BODY_BYTES})
        config = config.model_copy(update={"limits": limits})
    return WebServer(app, config, desk.clock, name="aemp", public=["/health"])
