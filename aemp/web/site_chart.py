"""One site's price, phase and power over time."""

import math
from datetime import datetime, timedelta
from itertools import pairwise

from ...link.web.charts import Band, Panel, Series, render_chart, steps
from ...wire.messages import Phase
from ..fleet.models import moment
from ..fleet.order import Order
from ..fleet.timeline import GREEN, course
from ..fleet.views import READING_LASTS_S
from ..storage.store import Store

_MAX_POINTS = 720
_MAX_ORDERS = 500


def site_chart(store: Store, site: str, now: datetime, hours: float, price_label: str) -> str:
    """It reads the database, and so blocks. Orders that lie ahead show to the right of the present."""
    start, end = now - timedelta(hours=hours), now + timedelta(hours=min(hours / 2, 24))
    start_s, now_s, end_s = start.timestamp(), now.timestamp(), end.timestamp()
    spans = _spans([order for order, _ in reversed(store.orders_of(site, start_s, _MAX_ORDERS))], start_s, end_s)
    step_s = hours * 3600 / _MAX_POINTS
    peaks = store.peak_power(site, start_s, step_s)
    power = [
        (moment(at_s), moment(min(next_s, at_s + max(READING_LASTS_S, 2 * step_s))), power_w / 1000)
        for (at_s, power_w), (next_s, _) in zip(peaks, [*peaks[1:], (now_s, None)], strict=False)
        if power_w is not None and at_s <= next_s
    ]
    quota = [(begin, until, order.max_w / 1000) for begin, until, order in spans if order.max_w is not None]
    lines = [Series("measured", steps(power), fill=True), Series("quota", steps(quota), colour="red", dashed=True)]
    panels = [Panel("Power", "kW", lines)]
    if slots := store.prices(start_s, end_s):
        prices = steps((slot.start, slot.end, slot.eur_per_kwh * 100) for slot in slots)
        panels.insert(0, Panel("Price", "ct/kWh", [Series(price_label, prices, colour="purple")], include_zero=False))
    bands = [
        Band(begin, until, "red" if order.phase is Phase.RED else "yellow", f"{order.phase} phase")
        for begin, until, order in spans
        if order.phase is not Phase.GREEN
    ]
    return render_chart(panels, bands=bands, x_range=(start, end), marker=now)


def _spans(orders: list[Order], start_s: float, end_s: float) -> list[tuple[datetime, datetime, Order]]:
    return [
        (moment(max(begin_s, start_s)), moment(min(until_s, end_s)), ruling.order)
        for (begin_s, ruling), (until_s, _) in pairwise([*course(orders), (math.inf, GREEN)])
        if ruling.order and begin_s < end_s and until_s > start_s
    ]
