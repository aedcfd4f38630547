"""The driver of one OCPP 1.6J charger with one connector. It steers by charging profiles."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from datetime import datetime

from .....link.clock import Clock
from .....link.field.ocpp import Handler, OcppPeer, Payload
from ....control.device import REACTION_S
from ....control.reading import Reading
from ....planning.ratings import NOMINAL_VOLTS
from ..config import WallboxConfig
from ..interface import Fallback, Setpoint, Wallbox
from .charger_clock import ChargerClock
from .profile import Profile, timestamp
from .readings import CURRENT, ENERGY, POWER, VOLTAGE, by_time, read_samples

log = logging.getLogger(__name__)

_ID_TAG = "smgwkit"
_HEARTBEAT_S = 300
_RETRY_S = 30.0
_BOOT_WAIT_S = 2.0
_OFFLINE_AFTER_S = 60.0
# For a car to follow, and for a clock that is a little slow.
_FALLBACK_MARGIN_S = 20.0
# The first caps all profiles of other purposes. The second is for chargers that lack it.
_PURPOSES = ("ChargePointMaxProfile", "TxDefaultProfile")
_PLUGGED = ("Preparing", "Charging", "SuspendedEV", "SuspendedEVSE", "Finishing")
_AT_REST = ("Available", "Preparing", "SuspendedEV", "SuspendedEVSE", "Finishing", "Reserved", "Unavailable")
_ACCEPTED: Payload = {"id_tag_info": {"status": "Accepted"}}


class OcppWallbox(Wallbox):
    def __init__(self, config: WallboxConfig, clock: Clock) -> None:
        super().__init__(config.max_a)
        self.config = config
        self._clock = clock
        self._has_work = asyncio.Event()
        self._has_booted = asyncio.Event()
        self._wanted: Profile | None = None
        self._has_left = asyncio.Event()
        self._charger_clock = ChargerClock()
        self._offered_s = self._polled_s = clock.monotonic_s()
        self._lacks_failsafe = self._was_polled = False
        self._status: str | None = None
        self._errands: list[tuple[str, Payload]] = []
        self._profile_due_s = self._start_due_s = self._poll_due_s = 0.0
        self._proof_due_s = math.inf

    @property
    def handlers(self) -> dict[str, Handler]:
        """The charger is authenticated and the profile decides on power, so every tag may start a transaction."""
        return {
            "BootNotification": self._booted,
            "Heartbeat": lambda _: {"current_time": timestamp(self._clock.now())},
            "StatusNotification": self._take_status,
            "MeterValues": self._take_meter_values,
            "Authorize": lambda _: _ACCEPTED,
            "StartTransaction": self._started,
            "StopTransaction": self._stopped,
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "DiagnosticsStatusNotification": lambda _: {},
            "FirmwareStatusNotification": lambda _: {},
        }

    async def start(self) -> None:
        self.spawn(self._notice_absence())
        self.spawn(self._notice_fallback())

    def set(self, setpoint: Setpoint) -> None:
        before, self._wanted = self._wanted, Profile.of(setpoint, self.config)
        if self._wanted != before:
            self.state.confirmed, self._profile_due_s = False, 0
            self.state.awaits_cut |= bool(self.state.online and before and self._wanted.is_stricter(before))
            self._has_work.set()

    def measure_in(self, delay_s: float) -> None:
        due_s = self._clock.monotonic_s() + delay_s
        self._proof_due_s = due_s if self._proof_due_s == math.inf else max(due_s, self._proof_due_s)
        self._has_work.set()

    async def steer(self, peer: OcppPeer) -> None:
        """Run for as long as the connection stands."""
        self._begin_again()
        self.state.online = True
        self.on_change()
        # A charger that has just booted may ignore calls until its BootNotification is answered.
        self._has_booted.clear()
        await self._clock.wait(self._has_booted, _BOOT_WAIT_S)
        while True:
            self._has_work.clear()
            due_s, step = min(self._steps(), key=lambda each: max(each[0], self._clock.monotonic_s()))
            if (wait_s := due_s - self._clock.monotonic_s()) > 1e-6:
                await self._clock.wait(self._has_work, wait_s)
            else:
                await step(peer)

    def disconnected(self) -> None:
        state = self.state
        state.online, state.reading, state.confirmed, state.awaits_cut = False, state.reading.lost(), False, False
        self._has_left.set()
        self.on_change()

    def _steps(self) -> list[tuple[float, Callable[[OcppPeer], Awaitable[None]]]]:
        """When each is due, in order of precedence."""
        wanted = self._wanted
        may_start = wanted and wanted.current_a and self.state.confirmed and self._status in ("Preparing", "Finishing")
        return [
            (self._profile_due_s if wanted else math.inf, self._send_profile),
            (0 if self._errands else math.inf, self._run_errand),
            (self._start_due_s if may_start else math.inf, self._start_transaction),
            (min(self._poll_due_s, self._proof_due_s), self._poll),
        ]

    def _begin_again(self) -> None:
        """After a new connection or a reboot, nothing that the charger was told can be relied on."""
        self.state.confirmed = self._lacks_failsafe = self._was_polled = False
        self.state.session = frozenset()
        self._profile_due_s = self._start_due_s = self._poll_due_s = 0
        self._status = None
        settings = {
            "MeterValuesSampledData": ",".join((POWER, ENERGY, CURRENT, VOLTAGE)),
            "MeterValueSampleInterval": str(round(self.config.poll_seconds)),
        }
        self._errands = [("ChangeConfiguration", {"key": key, "value": value}) for key, value in settings.items()]
        self._errands.append(("TriggerMessage", {"requested_message": "StatusNotification", "connector_id": 1}))
        self._has_work.set()

    async def _send_profile(self, peer: OcppPeer) -> None:
        state, wanted, now_s = self.state, self._wanted, self._clock.monotonic_s()
        assert wanted
        state.offered_a, self._offered_s = max(state.offered_a, wanted.current_a), now_s
        self._profile_due_s = retry_s = now_s + _RETRY_S
        failsafe_s = self.config.failsafe_seconds
        lasts_s = math.inf if self._lacks_failsafe else wanted.lasts_s(failsafe_s, now_s)
        is_accepted = await self._offer(peer, wanted, lasts_s)
        if not is_accepted and lasts_s < math.inf and await self._offer(peer, wanted, math.inf):
            log.warning("wallbox %s takes no profile of two periods, so it has no failsafe", self.config.id)
            is_accepted, self._lacks_failsafe, lasts_s = True, True, math.inf
        is_current = self._profile_due_s == retry_s  # No new setpoint and no boot has come meanwhile.
        state.confirmed = is_accepted and is_current
        state.awaits_cut &= not is_current
        if is_accepted:
            state.offered_a, state.fault, state.fallback = wanted.current_a, None, self._fallback()
            if is_current:
                self._profile_due_s = now_s + failsafe_s / 2 if failsafe_s and lasts_s < math.inf else math.inf
        else:
            state.offered_a, state.fault = self.config.max_a, "it refuses charging profiles, so it cannot keep a limit"
            state.fallback = None
        self.on_change()

    def _fallback(self) -> Fallback | None:
        """It holds for the next profile too, which a kill may keep us from remembering."""
        if self._lacks_failsafe or not self.config.failsafe_seconds:
            return None
        lag_s = max(0, -round(self._charger_clock.offset_s))
        return Fallback(self.config.failsafe_seconds + lag_s, self.config.failsafe_a)

    async def _offer(self, peer: OcppPeer, profile: Profile, lasts_s: float) -> bool:
        lasts_s += self._lead_s
        for purpose in _PURPOSES:
            payload = profile.payload(purpose, self._clock.now(), lasts_s)
            answer = await peer.call("SetChargingProfile", connector_id=0, cs_charging_profiles=payload)
            if answer and answer["status"] == "Accepted":
                if not self.state.confirmed:
                    self._poll_due_s = min(self._poll_due_s, self._clock.monotonic_s() + REACTION_S)
                return True
        return False

    async def _run_errand(self, peer: OcppPeer) -> None:
        action, payload = self._errands.pop(0)
        answer = await peer.call(action, **payload)
        if not answer or answer["status"] != "Accepted":
            log.info("wallbox %s did not accept %s %s", self.config.id, action, next(iter(payload.values())))

    async def _start_transaction(self, peer: OcppPeer) -> None:
        self._start_due_s = self._clock.monotonic_s() + _RETRY_S
        await peer.call("RemoteStartTransaction", id_tag=_ID_TAG, connector_id=1)

    async def _poll(self, peer: OcppPeer) -> None:
        now_s = self._clock.monotonic_s()
        if self._proof_due_s <= now_s + 1e-6:
            self._proof_due_s = math.inf
        self._postpone_poll()
        self._was_polled = True
        await peer.call("TriggerMessage", requested_message="MeterValues", connector_id=1)
        state, polled_s, self._polled_s = self.state, self._polled_s, now_s
        # Outside a transaction many chargers send no samples. An empty socket needs none.
        if self._status == "Available" and not state.reading.is_since(now_s) and not state.reading.power_w:
            state.reading = Reading.measured(0, now_s, self._lasts_s)
        elif self._status in _AT_REST and not (state.reading.is_measured and state.reading.is_since(polled_s)):
            state.reading = Reading.estimated(0, now_s, self._lasts_s)
        self.on_change()

    @property
    def _poll_s(self) -> float:
        return 1.5 * self.config.poll_seconds if self._status == "Charging" else self.config.idle_poll_seconds

    def _postpone_poll(self) -> None:
        """A charger that sends samples by itself is never polled while it charges."""
        self._poll_due_s = self._clock.monotonic_s() + self._poll_s

    def _booted(self, _: Payload) -> Payload:
        self._begin_again()
        self.state.offered_a = self.config.max_a  # It may have lost its profile.
        self._has_booted.set()
        return {"status": "Accepted", "current_time": timestamp(self._clock.now()), "interval": _HEARTBEAT_S}

    def _take_status(self, message: Payload) -> Payload:
        state, status = self.state, message["status"]
        if status == "Faulted":
            state.fault = f"it reports {message['error_code']}"
        elif state.confirmed:
            state.fault = None
        if message["connector_id"] == 1:
            self._status, self._start_due_s = status, self._start_due_s if status == self._status else 0
            state.plugged = state.plugged if status == "Faulted" else status in _PLUGGED
            self._infer_power(status)
            self._poll_due_s = min(self._poll_due_s, self._clock.monotonic_s() + 2)
            self._has_work.set()
        self.on_change()
        return {}

    def _infer_power(self, status: str) -> None:
        """A status that contradicts the last sample replaces it, until the next sample comes."""
        state, now_s = self.state, self._clock.monotonic_s()
        power_w = state.reading.as_of(now_s).power_w
        if status in _AT_REST and power_w != 0:
            state.reading, state.active_phases = Reading.estimated(0, now_s, self._lasts_s), 0
        elif status == "Charging" and power_w == 0:
            offered_w = state.offered_a * self.config.phases * NOMINAL_VOLTS
            state.reading = Reading.estimated(offered_w, now_s, self._lasts_s)

    def _take_meter_values(self, message: Payload) -> Payload:
        if message["connector_id"] > 1:
            return {}
        state = self.state
        phases = (self._wanted and self._wanted.phases) or self.config.phases
        for stamp, values in by_time(message["meter_value"]).items():
            samples, age_s = read_samples(values, phases), self._age_s(stamp)
            self._count(samples.energy_kwh)
            taken_s = self._clock.monotonic_s() - age_s
            if samples.power_w is not None and taken_s >= state.reading.at_s and age_s < self._lasts_s:
                reading_of = Reading.measured if samples.is_whole else Reading.estimated
                state.reading = reading_of(samples.power_w, taken_s, self._lasts_s)
                state.volts, state.active_phases = samples.volts or state.volts, samples.active_phases
                # What a charger has queued while it was away may be of a transaction that has ended since.
                is_present = self._was_polled and not age_s and "transaction_id" in message
                state.session = frozenset([f"transaction {message['transaction_id']}"] if is_present else [])
                if not age_s:
                    self._postpone_poll()
        self.on_change()
        return {}

    def _started(self, message: Payload) -> Payload:
        self._count(message["meter_start"] / 1000 if 0 < message["meter_start"] < 1e12 else None)
        return {**_ACCEPTED, "transaction_id": int(self._clock.now().timestamp()) % 2**31}

    def _stopped(self, message: Payload) -> Payload:
        self.state.session = frozenset()
        self._count(message["meter_stop"] / 1000 if 0 < message["meter_stop"] < 1e12 else None)
        self.on_change()
        return {}

    def _count(self, energy_kwh: float | None) -> None:
        """A little below the last value is a late or rounded sample; far below it, the counter began again."""
        known_kwh = self.state.meter_kwh
        if energy_kwh is not None and (known_kwh is None or not known_kwh / 2 < energy_kwh < known_kwh):
            self.state.meter_kwh = energy_kwh

    def _age_s(self, stamp: str) -> float:
        try:
            lead_s = (datetime.fromisoformat(stamp) - self._clock.now()).total_seconds()
        except (ValueError, TypeError):
            return 0
        before_s = self._lead_s
        age_s = self._charger_clock.age_s(lead_s, self._clock.monotonic_s())
        if self._lead_s != before_s:
            self._profile_due_s = 0
            self._has_work.set()
        return age_s

    @property
    def _lead_s(self) -> float:
        """A charger whose clock is ahead would fall back at once."""
        return max(0.0, self._charger_clock.offset_s)

    @property
    def _lasts_s(self) -> float:
        """For how long a reading counts."""
        return 2 * self._poll_s + _RETRY_S

    async def _notice_absence(self) -> None:
        await self._clock.sleep(_OFFLINE_AFTER_S)
        if self.state.online is None:
            self.disconnected()

    async def _notice_fallback(self) -> None:
        """The profile of a charger that is out of reach runs into its second period."""
        state = self.state
        while True:
            self._has_left.clear()
            wait_s = math.inf
            if not state.online and state.fallback and state.offered_a > state.fallback.current_a:
                wait_s = self._offered_s + state.fallback.after_s + _FALLBACK_MARGIN_S - self._clock.monotonic_s()
                if wait_s <= 1e-6:
                    state.offered_a, wait_s = state.fallback.current_a, math.inf
                    self.on_change()
            await self._clock.wait(self._has_left, None if wait_s == math.inf else wait_s)
