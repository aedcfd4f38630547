"""The web application: the JSON API, the page, and the server that they share."""

from pathlib import Path

from ....link.web.charts import CHART_CSS
from ....link.web.config import WebConfig
from ....link.web.server import WebServer, new_app
from ..view import Viewer
from .api import Settle, api_routes
from .devices import device_routes
from .page import Page


def serve_page(config: WebConfig, viewer: Viewer, settle: Settle) -> WebServer:
    app = new_app("smgwkit EMS", Path(__file__).with_name("static"), {"chart.css": CHART_CSS})
    app.include_router(api_routes(viewer, settle), prefix="/api/v1")
    app.include_router(device_routes(viewer.devices, settle, viewer.clock), prefix="/api/v1")
    app.include_router(Page(viewer, settle, has_login=config.password is not None).routes(), include_in_schema=False)
    return WebServer(app, config, viewer.clock, name="ems")
