"""A grid state as the spans of time that it rules, so that two states can be compared. Times are Unix seconds."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from .messages import Announcement, GridState, Phase


def ceiling_w(max_w: float | None) -> float:
    """For comparing limits, where None is no limit."""
    return math.inf if max_w is None else max_w


class Span(NamedTuple):
    start_s: float
    end_s: float | None
    command: int | None
    phase: Phase
    max_w: float | None
    min_w: float | None

    @property
    def allowed_w(self) -> float:
        return ceiling_w(self.max_w)


def spans_of(state: GridState, now_s: float) -> list[Span]:
    """From now on, without a gap. The last has no end."""
    return _joined([_span_at(state, start_s) for start_s in _edges_s([state], now_s)])


def may_have_forgotten(offered: GridState, held: GridState, now_s: float) -> bool:
    """The aEMP has started anew, perhaps on an old database, and says something else than the site holds."""
    is_new_run = offered.run is not None and offered.run != held.run
    if not is_new_run or offered.replaces == held.id:
        return False
    has_fewer_commands = (offered.last_command or 0) < (held.last_command or 0)
    open_ids = {each.id for each in held.commands if each.end is None or each.end.timestamp() > now_s}
    lacks_command = not open_ids <= {each.id for each in offered.commands}
    return has_fewer_commands or lacks_command or spans_of(held, now_s) != spans_of(offered, now_s)


def stricter_of(held: GridState, offered: GridState, now_s: float) -> GridState:
    """What a site obeys until the aEMP has heard what it holds: a cut cannot wait for that, and a rise must."""
    spans: list[Span] = []
    for start_s in _edges_s([held, offered], now_s):
        both = [_span_at(state, start_s) for state in (offered, held)]
        lower = min(both, key=lambda span: (span.allowed_w, span.phase is not Phase.RED))
        min_w = max((span.min_w for span in both if span.min_w is not None), default=None)
        spans.append(lower._replace(min_w=None if min_w is None else min(min_w, lower.allowed_w)))
    present, *later = _joined(spans)
    quota = {"command": present.command, "phase": present.phase, "max_w": present.max_w, "min_w": present.min_w}
    return offered.model_copy(update=quota | {"id": held.id, "announced": tuple(map(_announcement, later))})


def by_either_clock(state: GridState, lag_s: float, now_s: float) -> GridState:
    """A state that seems `lag_s` old has been held up, or one clock is wrong. The stricter reading is safe in both."""
    lag = timedelta(seconds=lag_s)
    shifted = tuple(
        each.model_copy(update={"start": each.start + lag, "end": each.end and each.end + lag})
        for each in state.announced
    )
    return stricter_of(state.model_copy(update={"announced": shifted}), state, now_s)


def _announcement(span: Span) -> Announcement:
    start, end = (None if at_s is None else datetime.fromtimestamp(at_s, UTC) for at_s in (span.start_s, span.end_s))
    quota = {"phase": span.phase, "max_w": span.max_w, "min_w": span.min_w}
    return Announcement.model_validate({"id": span.command or 0, "start": start, "end": end, **quota})


def _edges_s(states: Sequence[GridState], now_s: float) -> list[float]:
    edges = {edge for state in states for each in state.announced for edge in (each.start, each.end) if edge}
    return [now_s, *sorted(at_s for edge in edges if (at_s := edge.timestamp()) > now_s)]


def _span_at(state: GridState, at_s: float) -> Span:
    """Of overlapping announcements the newest holds."""
    at = datetime.fromtimestamp(at_s, UTC)
    running = [each for each in state.announced if each.start <= at and (each.end is None or at < each.end)]
    latest = max(running, key=lambda each: (each.start, each.id), default=None)
    quota = latest or state
    return Span(at_s, None, (latest.id if latest else state.command) or None, quota.phase, quota.max_w, quota.min_w)


def _joined(starts: list[Span]) -> list[Span]:
    spans = starts[:1]
    for span in starts[1:]:
        if span[2:] != spans[-1][2:]:
            spans[-1:] = [spans[-1]._replace(end_s=span.start_s), span]
    return spans
