"""What all pages of the console share: the frame with its notices, and tables in pages."""

import re
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlencode

from fastapi.responses import HTMLResponse, Response

from ...link.web.server import load_templates
from ..desk import Desk
from ..health import Health
from . import formats

T = TypeVar("T")

ROWS_A_PAGE = 50


class Pages:
    def __init__(self, desk: Desk, health: Health, role: str) -> None:
        self._desk = desk
        self._health = health
        self._role = role
        self._templates = load_templates(Path(__file__).with_name("templates"))

    def render(self, template: str, status: int = 200, **values: Any) -> Response:
        desk = self._desk
        now, sets_phases = desk.clock.now(), desk.traffic_light is not None
        common = {"role": self._role, "sets_phases": sets_phases, "problems": self._health.problems(), "now": now}
        helpers: dict[str, object] = {
            "formats": formats,
            "kw": formats.kilowatts,
            "counted": formats.counted,
            "when": partial(formats.local_time, now=now),
            "standing": partial(formats.standing, sets_phases=sets_phases),
            "link": _link,
        }
        return HTMLResponse(self._templates.get_template(template).render(common | helpers | values), status)


def natural(name: str) -> str:
    """So that house-2 comes before house-10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name)


def page_of(rows: list[T], page: int) -> tuple[list[T], int, int]:
    pages = max(1, -(-len(rows) // ROWS_A_PAGE))
    page = min(max(page, 1), pages)
    return rows[(page - 1) * ROWS_A_PAGE : page * ROWS_A_PAGE], page, pages


def _link(path: str, query: dict[str, object], **changes: object) -> str:
    given = {name: value for name, value in (query | changes).items() if value}
    return f"{path}?{urlencode(given)}" if given else path
