"""What a KEBA P30's report 3 says about the power."""

from .....wire.devices.keba import Report
from ....control.reading import Reading
from ....planning.ratings import NOMINAL_VOLTS
from ..interface import MOST_THAT_FLOWS_W, WallboxState

_FLOWING_MA = 1_000


def take_meter_report(state: WallboxState, report: Report, now_s: float, lasts_s: float, unseen_w: float) -> None:
    """`unseen_w` is what the box may be giving by its state. A box without a meter reports zeros while it charges."""
    power_mw, energy = report.number("P"), report.number("E pres")
    if power_mw is None or energy is None or not 0 <= power_mw <= MOST_THAT_FLOWS_W * 1000:
        return
    if unseen_w and not any(report.number(key) for key in ("P", "E pres", "E total", "U1")):
        state.reading = Reading.estimated(unseen_w, now_s, lasts_s)
        return
    state.reading, state.meter_kwh = Reading.measured(power_mw / 1000, now_s, lasts_s), energy / 10_000
    state.session = _marks_of_session(energy, report.number("E total"))
    live = [phase for phase in "123" if (report.number(f"I{phase}") or 0) > _FLOWING_MA]
    state.active_phases = len(live)
    if live:
        state.volts = sum(report.number(f"U{phase}") or NOMINAL_VOLTS for phase in live) / len(live)


def _marks_of_session(present: float, total: float | None) -> frozenset[str]:
    """The counter at its start, whether or not `E total` includes the session. The difference may be rounded."""
    if not present or total is None:
        return frozenset()
    return frozenset((f"total {total}", f"start {total - present}", f"start {total - present + 1}"))
