"""A KEBA KeContact P30 on a real UDP socket, written from its guides. It was never compared with a real box."""

import asyncio
import json
import math
from collections.abc import Callable
from typing import Any

from ...base.address import Address
from ...base.errors import LinkError
from ...link.clock import Clock, Timer
from ...link.ports import free_address
from ...wire.devices import keba
from ...wire.devices.keba import MAX_CURRENT_MA, MIN_CURRENT_MA, State
from .car import LoggedCommand, SimulatedWallbox

_FIRMWARE = "P30 v 3.10.57 (simulated)"
_MAX_DELAY_S = 860_400
_KEPT_SESSIONS = 30
_EXECUTION_S = 1.0
# Real clocks jitter, and the sender cannot help that.
_PACING_SLACK_S = 0.02

Fields = dict[str, int | str]


class KebaSimulator(SimulatedWallbox, asyncio.DatagramProtocol):
    """Replies go to `reply_port` on the sender's host, never to the source port.

    Faults: `silent` cuts the network, `drop_next` loses that many commands, and `reboot()` cuts the power.
    `pacing_violations` lists each command that came sooner than the guide allows.
    """

    def __init__(
        self,
        clock: Clock,
        *,
        address: Address | None = None,
        reply_port: int = keba.PORT,
        serial: str = "90000001",
        max_a: float = 32,
        volts: float = 230,
        phase_switch: bool = False,
        reaction_s: float = 5.5,
    ) -> None:
        """With the second that a command takes, `reaction_s` gives the guide's 6 to 7 s."""
        super().__init__(clock, volts)
        self.address = address or free_address()
        self.reply_port = reply_port
        self.serial = serial
        self.silent = False
        self.drop_next = 0
        self.failsafe_trips = 0
        self.pacing_violations: list[str] = []
        self._hardware_ma = round(max_a * 1000)
        self._has_phase_switch = phase_switch
        self._reaction_s = reaction_s
        self._transport: asyncio.DatagramTransport | None = None
        self._timers: dict[object, Timer] = {}
        self._saved_failsafe = (0, 0)
        self._session_start_kwh = 0.0
        self._sessions: list[Fields] = []
        self._phase_source = 0
        self._switched_s = -math.inf

    async def start(self) -> None:
        self._power_up()
        try:
            self._transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: self, local_addr=(self.address.host, self.address.port)
            )
        except OSError as error:
            raise LinkError(f"the simulated wallbox cannot listen on {self.address}: {error.strerror}") from error
        self.address = Address(self.address.host, self._transport.get_extra_info("sockname")[1])

    async def stop(self) -> None:
        self._cancel_timers()
        if self._transport:
            self._transport.abort()
            self._transport = None
            await asyncio.sleep(0)  # The socket is closed on the loop's next turn.
        await super().stop()

    def reboot(self) -> None:
        """Forget all that was not saved. A plugged car then charges at full power."""
        self._cancel_timers()
        self._power_up()
        if self.car:
            self._end_session()
            self._plugged()

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        if self.silent:
            return
        if self.drop_next:
            self.drop_next -= 1
            return
        text = data.decode("ascii", "replace")
        self.commands.append(LoggedCommand(self._clock.now(), text))
        self._check_pacing(text)
        self._commander = addr[0]
        self._send(self._answer(text))

    def _power_up(self) -> None:
        self._booted_s = self._clock.monotonic_s()
        self._commander: str | None = None
        self._pushed: Fields = {}
        self._quiet_until_s = -math.inf
        self._last_seen_s: dict[str, float] = {}
        self._user_ma, self._enabled = MAX_CURRENT_MA, True
        # `curr` and `ena` outlast unplugging, until a `currtime` overwrites them (guide 2.01, section 3.3).
        self._unplugged_ma, self._enabled_when_unplugged = MAX_CURRENT_MA, True
        self._timer_ma, self._timer_due_s = 0, 0.0
        self._energy_limit = self._output = 0
        self._failsafe_s, self._failsafe_ma = self._saved_failsafe
        self._missing_after_trip: set[str] = set()
        self._offer(0)
        self._feed_failsafe()
        self._react()

    def _check_pacing(self, text: str) -> None:
        now_s = self._clock.monotonic_s()
        if now_s + _PACING_SLACK_S < self._quiet_until_s:
            self.pacing_violations.append(f"{text!r} came {self._quiet_until_s - now_s:.2f} s early")
        self._last_seen_s = {
            seen: at_s for seen, at_s in self._last_seen_s.items() if now_s + _PACING_SLACK_S < at_s + keba.REPEAT_GAP_S
        }
        if text in self._last_seen_s:
            self.pacing_violations.append(f"{text!r} was repeated after {now_s - self._last_seen_s[text]:.2f} s")
        self._last_seen_s[text] = now_s
        disables = text in ("ena 0", "currtime 0 1")
        self._quiet_until_s = now_s + (keba.DISABLE_GAP_S if disables else keba.COMMAND_GAP_S)

    def _answer(self, text: str) -> str:
        if text == "i":
            return f'"Firmware":"{_FIRMWARE}"\n'
        name, *words = text.split(" ")
        if name in ("display", "unlock", "setdatetime"):
            return "TCH-OK :done\n"
        if not all(word.isdecimal() and len(word) < 12 for word in words):
            return "TCH-ERR\n"
        numbers = [int(word) for word in words]
        if name == "report" and len(numbers) == 1 and (fields := self._report(numbers[0])):
            uptime_s = int(self._clock.monotonic_s() - self._booted_s)
            return json.dumps({"ID": str(numbers[0]), **fields, "Serial": self.serial, "Sec": uptime_s}) + "\n"
        return "TCH-OK :done\n" if self._obey(name, numbers) else "TCH-ERR\n"

    def _obey(self, name: str, numbers: list[int]) -> bool:
        match name, numbers:
            case "ena", [value]:
                self._enabled = self._enabled_when_unplugged = value == 1
            case "curr", [current_ma]:
                self._user_ma = self._unplugged_ma = current_ma if _is_valid(current_ma) else MIN_CURRENT_MA
            case "currtime", [current_ma, delay_s] if _is_valid(current_ma) and delay_s <= _MAX_DELAY_S:
                self._timer_ma, self._timer_due_s = current_ma, self._clock.monotonic_s() + delay_s
                self._after("currtime", delay_s or None, self._take_timed_current)
            case "failsafe", [timeout_s, current_ma, 0 | 1 as save] if _is_valid(current_ma):
                if timeout_s and not 10 <= timeout_s <= 600:
                    return False
                self._failsafe_s, self._failsafe_ma = timeout_s, current_ma
                if save:
                    self._saved_failsafe = (timeout_s, current_ma)
            case "setenergy", [limit]:
                self._energy_limit = limit
                self._flow()
            case "output", [value]:
                self._output = value
            case "x2src", [source] if source <= keba.PHASE_SWITCH_BY_UDP:
                self._phase_source = source
            case "x2", [0 | 1 as three]:
                self._switch_phases(3 if three else 1)
            case _:
                return False
        if name in ("ena", "curr", "currtime", "failsafe"):
            self._missing_after_trip.discard(name)
            self._feed_failsafe()
        if name in ("ena", "curr", "currtime"):
            self._note_steering()
        if name in ("ena", "curr"):
            self._after((name, self._clock.monotonic_s()), _EXECUTION_S, self._react)
        return True

    def _take_timed_current(self) -> None:
        self._user_ma, self._enabled = self._timer_ma, self._timer_ma > 0
        self._unplugged_ma, self._enabled_when_unplugged = MAX_CURRENT_MA, True
        self._react()

    def _switch_phases(self, phases: int) -> None:
        now_s = self._clock.monotonic_s()
        if not self._has_phase_switch or self._phase_source != keba.PHASE_SWITCH_BY_UDP:
            return
        if now_s - self._switched_s < keba.PHASE_SWITCH_GAP_S:
            self.pacing_violations.append(f"phases were switched after {now_s - self._switched_s:.0f} s")
        elif phases != self._supply_phases:
            self._supply_phases = phases
            self._switched_s = now_s
            self._flow()

    def _feed_failsafe(self) -> None:
        self._after("failsafe", self._failsafe_s or None, self._trip)

    def _trip(self) -> None:
        self.failsafe_trips += 1
        self._missing_after_trip = {"curr", "ena"}
        self._react()

    def _allowed_ma(self) -> int:
        if self._missing_after_trip:
            return min(self._failsafe_ma, self._hardware_ma)
        return min(self._user_ma, self._hardware_ma) if self._enabled and self.car else 0

    def _react(self) -> None:
        allowed_ma = self._allowed_ma()
        self._after(("react", self._clock.monotonic_s()), self._reaction_s, lambda: self._offer(allowed_ma / 1000))

    def _plugged(self) -> None:
        self._session_start_kwh = self.energy_kwh
        number = int(self._sessions[0]["Session ID"]) + 1 if self._sessions else 1
        session: Fields = {"Session ID": number, "Curr HW": self._hardware_ma, "E start": _tenths(self.energy_kwh)}
        session |= {"E pres": 0, "started[s]": int(self._clock.now().timestamp()), "ended[s]": 0, "reason": 0}
        self._sessions = [session | {"RFID tag": "0" * 16, "RFID class": "0" * 20}, *self._sessions][:_KEPT_SESSIONS]
        self._offered_a = 0
        self._react()

    def _unplugged(self) -> None:
        self._end_session()
        for name in [name for name in self._timers if name != "failsafe"]:
            self._timers.pop(name).cancel()
        self._user_ma, self._enabled = self._unplugged_ma, self._enabled_when_unplugged
        self._energy_limit, self._offered_a = 0, 0

    def _end_session(self) -> None:
        self._sessions[0] |= {"E pres": self._session_energy(), "ended[s]": int(self._clock.now().timestamp())}
        self._sessions[0]["reason"] = 1

    def _session_energy(self) -> int:
        return _tenths(self.energy_kwh - self._session_start_kwh)

    def _flow_changed(self) -> None:
        left_s = None
        if self._energy_limit and self.power_w:
            left_s = max(0.0, (self._energy_limit - self._session_energy()) * 360 / self.power_w)
        self._after("setenergy", left_s, self._reach_energy_limit)
        status = self._status()
        for key in ("Plug", "State", "Enable sys", "Max curr", "E pres"):
            value = self._session_energy() if key == "E pres" else status[key]
            if self._pushed.get(key) != value:
                self._pushed[key] = value
                self._send(json.dumps({key: value}))

    def _reach_energy_limit(self) -> None:
        self._enabled = False
        self._offer(0)

    def _status(self) -> Fields:
        offered_ma = round(self._offered_a * 1000)
        state = State.CHARGING if self.power_w else State.READY if self.car and offered_ma else State.NOT_READY
        waits_s = math.ceil(self._timer_due_s - self._clock.monotonic_s()) if "currtime" in self._timers else 0
        return {
            "State": int(state),
            "Error1": 0,
            "Error2": 0,
            "Plug": 7 if self.car else 3,
            "AuthON": 0,
            "Authreq": 0,
            "Enable sys": int(offered_ma > 0 and not self._missing_after_trip),
            "Enable user": int(self._enabled),
            "Max curr": offered_ma,
            "Max curr %": round(offered_ma / 60) if offered_ma else 1000,
            "Curr HW": self._hardware_ma,
            "Curr user": self._user_ma,
            "Curr FS": self._failsafe_ma,
            "Tmo FS": self._failsafe_s,
            "Curr timer": self._timer_ma if waits_s else 0,
            "Tmo CT": max(0, waits_s),
            "Setenergy": self._energy_limit,
            "Output": self._output,
            "Input": 0,
            "X2 phaseSwitch source": self._phase_source,
            "X2 phaseSwitch": int(self._supply_phases == 3),
        }

    def _report(self, number: int) -> Fields | None:
        if number == 1:
            return {"Product": "KC-P30-EC240422-E00", "Firmware": _FIRMWARE, "COM-module": 0}
        if number == 2:
            return self._status()
        if number == 3:
            currents_a = self._currents_a()
            return {
                **{f"U{n}": round(self.volts) if current_a else 0 for n, current_a in enumerate(currents_a, 1)},
                **{f"I{n}": round(current_a * 1000) for n, current_a in enumerate(currents_a, 1)},
                "P": round(self.power_w * 1000),
                "PF": 1000 if self.power_w else 0,
                "E pres": self._session_energy(),
                "E total": _tenths(self._session_start_kwh if self.car else self.energy_kwh),
            }
        if not 100 <= number <= 100 + _KEPT_SESSIONS:
            return None
        index = max(0, number - 101)
        if index >= len(self._sessions):
            return {"Session ID": -1}
        return self._sessions[index] | ({"E pres": self._session_energy()} if index == 0 else {})

    def _send(self, text: str) -> None:
        if self._transport and self._commander and not self.silent:
            self._transport.sendto(text.encode(), (self._commander, self.reply_port))

    def _after(self, name: object, delay_s: float | None, action: Callable[[], object]) -> None:
        """Replace the timer of that name; with no delay, only cancel it."""

        def fire() -> None:
            self._timers.pop(name, None)
            action()

        if old := self._timers.pop(name, None):
            old.cancel()
        if delay_s is not None:
            self._timers[name] = self._clock.call_later(delay_s, fire)

    def _cancel_timers(self) -> None:
        while self._timers:
            self._timers.popitem()[1].cancel()


def _is_valid(current_ma: int) -> bool:
    return current_ma == 0 or MIN_CURRENT_MA <= current_ma <= MAX_CURRENT_MA


def _tenths(energy_kwh: float) -> int:
    """In the protocol's unit of 0.1 Wh."""
    return round(energy_kwh * 10_000)
