"""One site's price, phase and power over time."""

from datetime import datetime, timedelta
from itertools import pairwise

from ...link.web.charts import Band, Panel, Series, render_chart, steps
from ...wire.messages import Phase
from ..fleet.models import moment
from ..fleet.timeline import Order, in_force
from ..storage.store import Store

_MAX_POINTS = 720
_MAX_ORDERS = 500
# A site reports at least every quarter of an hour by default. After a longer silence its power is unknown.
_READING_LASTS_S = 1800


def site_chart(store: Store, site: str, now: datetime, hours: float, price_label: str) -> str:
    """It reads the database, and so blocks. Orders that lie ahead show to the right of the present."""
    start, end = now - timedelta(hours=hours), now + timedelta(hours=min(hours / 2, 24))
    start_s, now_s, end_s = start.timestamp(), now.timestamp(), end.timestamp()
    spans = _spans([order for order, _ in reversed(store.orders_of(site, start_s, _MAX_ORDERS))], start_s, end_s)
    step_s = hours * 3600 / _MAX_POINTS
    peaks = store.peak_power(site, start_s, step_s)
    power = [
        (moment(at_s), moment(min(next_s, at_s + max(_READING_LASTS_S, 2 * step_s))), power_w / 1000)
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
    times = {at_s for order in orders for at_s in (order.start_s, order.end_s, order.ended_s) if at_s}
    edges = [start_s, *sorted(at_s for at_s in times if start_s < at_s < end_s), end_s]
    return [
        (moment(begin_s), moment(until_s), order)
        for begin_s, until_s in pairwise(edges)
        if (order := in_force(orders, begin_s))
    ]
