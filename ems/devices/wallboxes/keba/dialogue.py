"""What to send to a KEBA P30 and when, and what its replies mean. It has no socket and no clock.

KEBA advises `currtime` for everyday use, but unplugging undoes it, and it takes up the box's one timer. So while a
limit holds or is announced, the box is *guarded*: it gets `curr` and `ena`, which stand until a reboot.
"""

import math
from enum import IntEnum, auto

from .....wire.devices import keba
from .....wire.devices.keba import Receipt, Report
from ....control.device import REACTION_S
from ....control.reading import Reading
from ....planning.ratings import NOMINAL_VOLTS
from ..config import WallboxConfig
from ..interface import Setpoint, WallboxState
from .guards import Failsafe, StopTimer
from .meter import take_meter_report
from .silence import OFFLINE_AFTER_S, Silence

# `currtime` shows in report 2 only after its delay of one second.
_READ_BACK_S = 1.5
_REVIVE_GAP_S = 60.0
# When a cut in power is due. It does not wait out the pause between repeats.
_AT_ONCE = -math.inf


class Job(IntEnum):
    """In order of precedence."""

    CURRENT = auto()
    FAILSAFE = auto()
    STOP_TIMER = auto()
    REVIVE = auto()
    ENABLE = auto()
    PHASE_SOURCE = auto()
    PHASES = auto()
    STATUS = auto()
    PROOF = auto()
    METER = auto()


class KebaDialogue:
    """Call `take_command` after every other call, and again at `wake_s`. Times are monotonic seconds."""

    def __init__(self, config: WallboxConfig, state: WallboxState, now_s: float) -> None:
        self.state = state
        self.wake_s = now_s
        self._config = config
        self._setpoint: Setpoint | None = None
        self._due_s = {Job.STATUS: now_s, Job.METER: now_s}
        self._quiet_until_s = now_s
        self._sent_s: dict[str, float] = {}
        self._silence = Silence(config, state, now_s)
        self._sent_ma: int | None = None
        self._changed_s = self._current_sent_s = self._switched_s = self._revived_s = -math.inf
        self._stands = False  # The current was last set by a command that outlasts unplugging.
        self._timed_until_s = -math.inf  # Until then a `currtime` is pending, and would overwrite any other command.
        self._box_ma: int | None = None  # The current that `ena 1` is known to release.
        self._owes_enable = False
        self._failsafe = Failsafe(int(config.failsafe_seconds))
        self._stop = StopTimer()
        self._last_sent: tuple[Job, str] | None = None
        self._unproven: set[Job] = set()  # Cuts and guards that have neither a receipt nor a read-back yet.
        self._is_charging = False
        # The protocol has no sure sign of a tripped failsafe, and nobody knows what happened before we started.
        self._may_have_tripped = True
        self._phases = None if config.switches_phases else config.phases

    def set(self, setpoint: Setpoint) -> None:
        self._setpoint = setpoint

    def measure_at(self, moment_s: float) -> None:
        self._due_s[Job.PROOF] = max(moment_s, self._due_s.get(Job.PROOF, moment_s))

    def take_command(self, now_s: float) -> str | None:
        self._silence.notice(now_s)
        current_ma = self._wanted_ma(now_s)
        self._schedule_changes(current_ma, now_s)
        command, self.wake_s = None, math.inf
        if job := self._first_ready(current_ma, now_s):
            command = self._command(job, current_ma, now_s)
            self._note_sent(job, command, current_ma, now_s)
            self._schedule_changes(current_ma, now_s)
            self.wake_s = math.inf
            self._first_ready(current_ma, now_s)
        self.wake_s = min(self.wake_s, self._silence.wake_s)
        self.state.awaits_cut = self._is_unprotected() and self.state.online is not False
        return command

    def receive(self, reply: Receipt | Report, now_s: float) -> None:
        if self.state.online is False:
            self._at_latest(Job.CURRENT, now_s)
        if self._silence.end(now_s) > (self._config.failsafe_seconds or math.inf) / 2 + 5:
            self._may_have_tripped = True
        if isinstance(reply, Receipt):
            self._take_receipt(reply)
            return
        self._take_plug_and_state(reply, now_s)
        if reply.id == 2:
            self._check_settings(reply, now_s)
        elif reply.id == 3:
            self._take_reading(reply, now_s)

    def _wanted_ma(self, now_s: float) -> int:
        setpoint = self._setpoint
        if setpoint is None:
            return 0
        # A current meant for one phase would be three times the power on three. Phases are switched without load.
        if self._must_switch() and (setpoint.phases == 1 or now_s >= self._switched_s + keba.PHASE_SWITCH_GAP_S):
            return 0
        return keba.to_milliamperes(setpoint.current_a)

    def _must_switch(self) -> bool:
        setpoint = self._setpoint
        if setpoint is None or not setpoint.current_a or not self._config.switches_phases:
            return False
        return setpoint.phases != (self._phases or 3)

    @property
    def _is_guarded(self) -> bool:
        return self._setpoint is not None and (self._setpoint.limited or self._setpoint.cut_s is not None)

    def _is_unprotected(self) -> bool:
        """Something that the limits rest on is still on its way, and would be lost with the EMS."""
        lacks_guard = self._failsafe.is_lax or (self._stop.wanted_s is not None and Job.STOP_TIMER in self._due_s)
        lacks_cut = self._due_s.get(Job.CURRENT) == _AT_ONCE or (self._is_guarded and not self._stands)
        return bool(self._unproven) or lacks_guard or lacks_cut

    def _is_timed(self, now_s: float) -> bool:
        """Whether the current goes by `currtime`. Only that replaces a timer which is about to run out."""
        ends_s = self._stop.ends_s
        is_in_the_way = ends_s is not None and ends_s < now_s + 3 and self._stop.command(now_s) is not None
        return not self._is_guarded or is_in_the_way or now_s + 1e-6 < self._timed_until_s

    def _schedule_changes(self, current_ma: int, now_s: float) -> None:
        if (setpoint := self._setpoint) is None:
            return
        self._schedule_guards(setpoint, current_ma, now_s)
        if current_ma != self._sent_ma:
            self.state.confirmed = False
            is_rise = self._sent_ma is not None and current_ma > self._sent_ma
            self._due_s[Job.CURRENT] = self._changed_s + keba.REPEAT_GAP_S if is_rise else _AT_ONCE
        elif self._is_guarded != self._stands:
            self._at_latest(Job.CURRENT, max(now_s, self._timed_until_s))
        if self._is_guarded:  # A box that has rebooted gives full current, and tells nobody.
            self._at_latest(Job.STATUS, now_s + self._config.poll_seconds)
        self._schedule_revival(current_ma, now_s)
        self._due_s.pop(Job.PHASES, None)
        if self._must_switch() and self._phases and self._sent_ma == 0 and self.state.confirmed:
            self._due_s[Job.PHASES] = max(self._changed_s + REACTION_S, self._switched_s + keba.PHASE_SWITCH_GAP_S)

    def _schedule_guards(self, setpoint: Setpoint, current_ma: int, now_s: float) -> None:
        failsafe, stop = self._failsafe, self._stop
        fallback_ma = keba.to_milliamperes(setpoint.fallback_a(self._config.failsafe_a))
        failsafe.wanted_ma = min(fallback_ma, current_ma) if setpoint.limited else fallback_ma
        stop.wanted_s = setpoint.cut_s if current_ma else None
        if stop.ends_s is not None and stop.ends_s <= now_s:
            stop.ends_s, self._stands, self._owes_enable, self._box_ma = None, False, True, None
        self._due_if(failsafe.command(), Job.FAILSAFE, now_s)
        self._due_if(stop.command(now_s), Job.STOP_TIMER, max(now_s, self._timed_until_s))

    def _schedule_revival(self, current_ma: int, now_s: float) -> None:
        # A tripped box gives its failsafe current, which may be more than a limit allows.
        must_follow = current_ma or (self._is_guarded and self._config.failsafe_a)
        if not must_follow and self._due_s.pop(Job.REVIVE, None) is not None:
            self._may_have_tripped = True
        if self._may_have_tripped and must_follow and current_ma == self._sent_ma and self.state.online:
            self._may_have_tripped, self._revived_s = False, now_s
            self._due_s[Job.REVIVE] = now_s
        self._due_if(self._owes_enable and self._box_ma and self._box_ma <= current_ma, Job.ENABLE, now_s)

    def _first_ready(self, current_ma: int, now_s: float) -> Job | None:
        """The job to do now. Otherwise `wake_s` is when there will be one."""
        for job, due_s in sorted(self._due_s.items()):
            if job is Job.CURRENT and self._setpoint is None:
                continue
            ready_s = max(due_s, self._quiet_until_s)
            # Only a cut in power, new or unanswered, does not wait out the pause between repeats.
            if not (job is Job.CURRENT and (due_s == _AT_ONCE or job in self._unproven)):
                sent_s = self._sent_s.get(self._command(job, current_ma, now_s), -math.inf)
                ready_s = max(ready_s, sent_s + keba.REPEAT_GAP_S)
            if ready_s <= now_s + 1e-6:
                return job
            self.wake_s = min(self.wake_s, ready_s)
        return None

    def _command(self, job: Job, current_ma: int, now_s: float) -> str:
        match job:
            case Job.CURRENT if self._is_timed(now_s):
                return keba.current_command(current_ma)
            case Job.CURRENT:
                return f"curr {current_ma}" if current_ma else "ena 0"
            case Job.FAILSAFE:
                return self._failsafe.command() or ""
            case Job.STOP_TIMER:
                return self._stop.command(now_s) or ""
            case Job.REVIVE:
                return f"curr {max(keba.MIN_CURRENT_MA, min(current_ma, self._sent_ma or 0))}"
            case Job.ENABLE:
                return "ena 1"
            case Job.PHASE_SOURCE:
                return f"x2src {keba.PHASE_SWITCH_BY_UDP}"
            case Job.PHASES:
                return "x2 0" if self._phases == 3 else "x2 1"
            case Job.STATUS:
                return "report 2"
            case Job.PROOF | Job.METER:
                return "report 3"

    def _note_sent(self, job: Job, command: str, current_ma: int, now_s: float) -> None:
        del self._due_s[job]
        self._sent_s = {text: at_s for text, at_s in self._sent_s.items() if now_s - at_s < keba.REPEAT_GAP_S}
        self._sent_s[command] = now_s
        if not command.startswith("report"):
            self._last_sent = job, command
        stops = job is Job.CURRENT and not current_ma
        self._quiet_until_s = now_s + (keba.DISABLE_GAP_S if stops else keba.COMMAND_GAP_S)
        self._silence.note_sent(now_s)
        is_busy = self._sent_ma or self.state.reading.power_w
        poll_s = self._config.poll_seconds if is_busy else self._config.idle_poll_seconds
        match job:
            case Job.CURRENT:
                self._note_current(current_ma, now_s)
            case Job.FAILSAFE:
                self._note_guard(job, now_s, tightens=self._failsafe.is_lax)
                self._failsafe.note_sent()
            case Job.STOP_TIMER:
                self._stop.note_sent(now_s)
                self._note_guard(job, now_s, tightens=self._stop.ends_s is not None)
            case Job.REVIVE | Job.ENABLE:
                self._owes_enable = job is Job.REVIVE
            case Job.PHASES:
                self._switched_s, self._phases = now_s, None
                self._at_latest(Job.STATUS, now_s + _READ_BACK_S)
            case Job.STATUS:
                is_settled = self.state.confirmed and not self._unproven
                self._due_s[job] = now_s + (poll_s if is_settled else keba.REPEAT_GAP_S)
            case Job.METER | Job.PROOF:
                self._due_s[Job.METER] = now_s + poll_s
            case _:
                pass

    def _note_guard(self, job: Job, now_s: float, *, tightens: bool) -> None:
        if tightens:
            self._unproven.add(job)
        if tightens or job is Job.FAILSAFE:
            self._at_latest(Job.STATUS, now_s + _READ_BACK_S)

    def _note_current(self, current_ma: int, now_s: float) -> None:
        is_change, stands = current_ma != self._sent_ma, not self._is_timed(now_s)
        # A cut is repeated until its receipt comes. Other repeats are driven by the read-back.
        is_cut = self._sent_ma is None or current_ma < self._sent_ma or (stands and not self._stands)
        if is_cut and self.state.online is not False:
            self._unproven.add(Job.CURRENT)
        elif is_change or self.state.online is False:
            self._unproven.discard(Job.CURRENT)
        if stands:
            self._owes_enable |= bool(current_ma) and not self._sent_ma
        else:
            self._stop.ends_s, self._timed_until_s = None, now_s + _READ_BACK_S
        self._stands, self._box_ma = stands, None
        self._sent_ma, self._current_sent_s = current_ma, now_s
        self.state.offered_a = max(self.state.offered_a, current_ma / 1000)
        self._silence.note_current(current_ma / 1000, now_s)
        self._silence.is_pinned &= stands
        if is_change:
            self._changed_s = now_s
        if is_change and self.state.reading.is_known:
            self._due_s[Job.METER] = now_s + REACTION_S
        if not self.state.confirmed:
            self._due_s[Job.STATUS] = min(self._due_s[Job.STATUS], now_s + _READ_BACK_S)
        retry_s = keba.DISABLE_GAP_S if is_change or is_cut else keba.REPEAT_GAP_S
        self._due_s[Job.CURRENT] = now_s + (retry_s if Job.CURRENT in self._unproven else self._refresh_s())

    def _refresh_s(self) -> float:
        """Reports do not feed the failsafe, so the current is repeated, in a pause too."""
        shortest_s = keba.REPEAT_GAP_S + 2 * keba.COMMAND_GAP_S  # Any sooner, and a revival's `curr` would get no turn.
        return max(shortest_s, self._config.failsafe_seconds / 2 - 2) if self._config.failsafe_seconds else math.inf

    def _take_receipt(self, receipt: Receipt) -> None:
        if not receipt.accepted:
            self.state.fault = "it refused a command"
        elif self._last_sent:  # A receipt does not name its command.
            job, command = self._last_sent
            if command.startswith("curr "):
                self._box_ma = int(command.split()[1])
            self._take_proof(job)

    def _take_proof(self, job: Job) -> None:
        was_awaited = job in self._unproven
        self._unproven.discard(job)
        if was_awaited and job is Job.CURRENT:
            self._due_s[Job.CURRENT] = self._current_sent_s + self._refresh_s()

    def _take_plug_and_state(self, report: Report, now_s: float) -> None:
        state = self.state
        if report.id not in (None, 2):
            return
        if (plug := report.number("Plug")) is not None:
            plugged = plug in keba.PLUGGED_AT_BOTH_ENDS
            if state.plugged is not None and plugged != state.plugged:
                state.confirmed = False  # Unplugging undoes `currtime`, and cancels its timer.
                if not plugged:
                    self._stop.ends_s = self._box_ma = None
                self._at_latest(Job.CURRENT, now_s if plugged else _AT_ONCE)
                self._at_latest(Job.METER, now_s)
            state.plugged = plugged
        if (number := report.number("State")) is not None:
            self._is_charging = number == keba.State.CHARGING
            if self._is_charging and not state.reading.power_w:
                self._at_latest(Job.METER, now_s + 1)
                self._at_latest(Job.STATUS, now_s + 1 if report.id is None else math.inf)
            elif not self._is_charging and state.reading.power_w:
                state.reading, state.active_phases = Reading.estimated(0, now_s, OFFLINE_AFTER_S), 0
                self._at_latest(Job.METER, now_s + 1)
        if report.id is None and (report.number("Max curr") or 0) > max(self._sent_ma or 0, state.offered_a * 1000):
            self._at_latest(Job.STATUS, now_s)

    def _check_settings(self, report: Report, now_s: float) -> None:
        """A receipt proves nothing, and reboots, unplugging and other programs all change the box's settings."""
        state = self.state
        state.fault = None
        if report.number("State") == keba.State.ERROR:
            state.fault = f"it reports error {report.number('Error1')}/{report.number('Error2')}"
        if self._config.switches_phases:
            self._phases = 1 if report.number("X2 phaseSwitch") == 0 else 3
            if report.number("X2 phaseSwitch source") not in (None, keba.PHASE_SWITCH_BY_UDP):
                self._at_latest(Job.PHASE_SOURCE, now_s)
        self._failsafe.take_report(report)
        self._silence.take_report(report)
        self._unproven -= {Job.FAILSAFE, Job.STOP_TIMER}
        if now_s + 1e-6 >= self._timed_until_s:
            self._stop.take_report(report, now_s)
            self._box_ma = report.number("Curr user")
        actual_ma = report.number("Curr user") if report.number("Enable user") else 0
        self._silence.is_pinned = self._stands and actual_ma == self._sent_ma
        if self._sent_ma is None:
            if actual_ma is not None:  # What an earlier run has left, or will leave when its timer runs out.
                left_ma = max(actual_ma, report.number("Max curr") or 0, report.number("Curr timer") or 0)
                state.offered_a = min(left_ma / 1000, self._config.max_a)
        elif actual_ma == self._sent_ma:
            state.confirmed, state.offered_a = True, self._sent_ma / 1000
            self._take_proof(Job.CURRENT)  # Behind NAT a receipt cannot be told from another box's.
            poll_s = self._config.poll_seconds if actual_ma else self._config.idle_poll_seconds
            self._due_s[Job.STATUS] = now_s + poll_s
            self._may_have_tripped |= self._looks_tripped(report, now_s)
        elif actual_ma is not None and now_s - self._current_sent_s > _READ_BACK_S - 0.1:
            state.confirmed = False
            state.offered_a = max(state.offered_a, min(actual_ma / 1000, self._config.max_a))
            self._owes_enable |= self._stands and not actual_ma
            if actual_ma or not self._stands or self._box_ma != self._sent_ma:
                self._at_latest(Job.CURRENT, now_s)

    def _looks_tripped(self, report: Report, now_s: float) -> bool:
        """As section 2.5 of the guide describes it. A box that waits for an RFID card can look the same."""
        is_settled = now_s > max(self._changed_s + REACTION_S, self._revived_s + _REVIVE_GAP_S)
        if not (is_settled and self._sent_ma and self.state.plugged and report.number("Tmo FS")):
            return False
        return report.number("Enable sys") == 0 and report.number("Max curr") == report.number("Curr FS")

    def _take_reading(self, report: Report, now_s: float) -> None:
        state, config = self.state, self._config
        is_busy = self._sent_ma or self._is_charging or report.number("P")
        poll_s = config.poll_seconds if is_busy else config.idle_poll_seconds
        unseen_w = state.offered_a * (self._phases or 3) * NOMINAL_VOLTS if self._is_charging else 0
        take_meter_report(state, report, now_s, 2 * poll_s + OFFLINE_AFTER_S, unseen_w)
        self._at_latest(Job.METER, now_s + poll_s)

    def _due_if(self, condition: object, job: Job, moment_s: float) -> None:
        if condition:
            self._due_s[job] = moment_s
        else:
            self._due_s.pop(job, None)

    def _at_latest(self, job: Job, moment_s: float) -> None:
        self._due_s[job] = min(self._due_s.get(job, math.inf), moment_s)
