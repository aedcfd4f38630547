"""The web application: the JSON API, the page, and the server that they share."""

from pathlib import Path
from typing import TYPE_CHECKING

from ....link.web.charts import CHART_CSS
from ....link.web.config import WebConfig
from ....link.web.server import WebServer, new_app
from .api import api_routes
from .devices import device_routes
from .page import Page

if TYPE_CHECKING:
    from ...service import Ems


def serve_page(ems: "Ems", config: WebConfig) -> WebServer:
    app = new_app("smgwkit EMS", Path(__file__).with_name("static"), {"chart.css": CHART_CSS})
    app.include_router(api_routes(ems), prefix="/api/v1")
    app.include_router(device_routes(ems), prefix="/api/v1")
    app.include_router(Page(ems, has_login=config.password is not None).routes(), include_in_schema=False)
    return WebServer(app, config, ems.clock, name="ems")
