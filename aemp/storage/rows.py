"""Commands and orders as rows of aemp.db, and back."""

import json
from dataclasses import astuple
from sqlite3 import Row

from ...wire.messages import Phase
from ...wire.obedience import Sample, Watch
from ..fleet.commands import Command, Group
from ..fleet.models import Delivery, moment
from ..fleet.order import Order, Reinstatement

PROGRESS = """CASE WHEN violated_at IS NOT NULL THEN 'violated'
    WHEN acknowledged_at IS NOT NULL THEN iif(obeyed_at IS NULL, 'acknowledged', 'obeyed')
    WHEN refusal IS NOT NULL THEN 'refused' WHEN sent_at IS NOT NULL THEN 'sent'
    WHEN ended_at IS NOT NULL THEN 'missed' ELSE 'pending' END"""
# The path leads to `Reinstatement.is_awaited`.
UNDELIVERED = "(ended_at IS NOT NULL AND delivered_at IS NULL) OR json_extract(watch, '$[2][3]') IS 1"
ORDERS = f"""SELECT orders.*, orders.start_at AS start, orders.end_at AS end, phase, sequence, {PROGRESS} AS state,
    {UNDELIVERED} AS undelivered FROM orders JOIN commands ON id = command"""
WRITE_COMMAND = """INSERT INTO commands VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?)
    ON CONFLICT (id)
    DO UPDATE SET cancelled_at = coalesce(cancelled_at, excluded.cancelled_at), binds = excluded.binds"""
# A site that returns to a group gets its command anew. A violation from its earlier stay must outlast that.
WRITE_ORDER = """INSERT OR REPLACE INTO orders SELECT ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, coalesce(?10, violated_at),
    ?11, ?12, ?13, ?14, coalesce(?15, violated_w), ?16, ?17, ?18, ?19, ?20, ?21, ?22, ?23, ?24, ?25, ?26, ?27, ?28
    FROM commands LEFT JOIN orders ON command = id AND site = ?2 WHERE id = ?1"""

_DELIVERY_TIMES = ("start", "end", "sent_at", "delivered_at", "acknowledged_at", "obeyed_at", "violated_at", "ended_at")
_NO_SAMPLE = (None, None)


def command_row(command: Command) -> tuple[object, ...]:
    quota = {
        name: getattr(command, name) for name in ("max_w", "min_w", "quotas_w", "cap_w", "transformers", "substations")
    }
    return (
        *(command.id, command.phase, command.target, command.issuer, command.issued_s, command.start_s, command.end_s),
        *(command.request_id, command.cancelled_s, command.sequence, *(command.group or (None, None))),
        *(json.dumps(quota) if command.group else None, command.binds),
    )


def read_command(row: Row) -> Command:
    return Command(
        id=row["id"],
        phase=Phase(row["phase"]),
        target=row["target"],
        issuer=row["issuer"],
        issued_s=row["issued_at"],
        start_s=row["start_at"],
        end_s=row["end_at"],
        request_id=row["request_id"],
        sequence=row["sequence"],
        group=Group(row["group_kind"], row["group_name"]) if row["group_kind"] else None,
        cancelled_s=row["cancelled_at"],
        binds=bool(row["binds"]),
        **json.loads(row["quota"] or "{}"),
    )


def order_row(order: Order) -> tuple[object, ...]:
    (obeyed_s, obeyed_w), (violated_s, violated_w) = order.obeyed or _NO_SAMPLE, order.violated or _NO_SAMPLE
    watch, again = order.watch, order.reinstatement
    watched = (order.watched_from_s, watch and (watch.came_down, watch.latest_excess), again and astuple(again))
    return (
        *(order.command, order.site, order.max_w, order.min_w, order.start_s, order.end_s, order.sent_s),
        *(order.acknowledged_s, obeyed_s, violated_s, order.ended_s, order.delivered_s, order.late_s, obeyed_w),
        *(violated_w, order.unmeasured, order.refusal, order.ordered_start_s, order.ordered_end_s, order.stands),
        *(order.is_immediate, order.bound, order.revision, order.joined_s, order.last_revision),
        *(order.cancelled_revision, json.dumps(watched) if watch or again else None, order.layer),
    )


def read_order(row: Row) -> Order:
    watched_from_s, samples, again = json.loads(row["watch"]) if row["watch"] else (0, None, None)
    return Order(
        command=row["command"],
        site=row["site"],
        phase=Phase(row["phase"]),
        max_w=row["max_w"],
        min_w=row["min_w"],
        ordered_start_s=row["ordered_start_at"],
        ordered_end_s=row["ordered_end_at"],
        start_s=row["start"],
        end_s=row["end"],
        stands=bool(row["stands"]),
        is_immediate=bool(row["immediate"]),
        sequence=row["sequence"],
        bound=row["bound"],
        revision=row["revision"],
        joined_s=row["joined_at"],
        layer=row["layer"],
        last_revision=row["last_revision"],
        cancelled_revision=row["cancelled_revision"],
        ended_s=row["ended_at"],
        sent_s=row["sent_at"],
        delivered_s=row["delivered_at"],
        late_s=row["late_seconds"],
        acknowledged_s=row["acknowledged_at"],
        refusal=row["refusal"],
        obeyed=_sample(row["obeyed_at"], row["obeyed_w"]),
        violated=_sample(row["violated_at"], row["violated_w"]),
        unmeasured=bool(row["unmeasured"]),
        watch=Watch(*(Sample(*each) if each else None for each in samples)) if samples else None,
        watched_from_s=watched_from_s,
        reinstatement=Reinstatement(*again) if again else None,
    )


def read_delivery(row: Row) -> Delivery:
    return Delivery.model_validate({**row, **{name: moment(row[name]) for name in _DELIVERY_TIMES}})


def _sample(at_s: float | None, power_w: float) -> Sample | None:
    """In format 1, the reading behind a verdict may have been forgotten. It then stays null."""
    return None if at_s is None else Sample(at_s, power_w)
