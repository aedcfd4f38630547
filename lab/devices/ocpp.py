"""An OCPP 1.6J charger with one connector, on a real WebSocket. It needs the extra `ocpp`."""

import asyncio
import base64
import math
from contextlib import suppress
from datetime import datetime

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException

from ...base.address import Address
from ...base.errors import SmgwkitError
from ...base.offsets import with_offset
from ...link.clock import Clock, Timer
from ...link.field.ocpp import QUIET_LOG, SUBPROTOCOL, Handler, OcppPeer, Payload
from .car import LoggedCommand, SimulatedWallbox

PURPOSES = ("ChargePointMaxProfile", "TxDefaultProfile", "TxProfile")
_RETRY_S = 5.0
_ACCEPTED: Payload = {"status": "Accepted"}
_REJECTED: Payload = {"status": "Rejected"}


class OcppSimulator(SimulatedWallbox):
    """It charges only inside a transaction, and follows the schedule of each of its charging profiles.

    Faults: `drop_connection()`, `offline`, `reboot()`, and profile purposes left out of `purposes`.
    """

    def __init__(
        self,
        clock: Clock,
        server: Address,
        identity: str,
        password: str,
        *,
        max_a: float = 32,
        volts: float = 230,
        reaction_s: float = 3,
        purposes: tuple[str, ...] = ("ChargePointMaxProfile", "TxDefaultProfile"),
    ) -> None:
        super().__init__(clock, volts)
        self.offline = False
        self.purposes = purposes
        self.last_error: str | None = None
        self._url = f"ws://{server}/ocpp/{identity}"
        self._credentials = base64.b64encode(f"{identity}:{password}".encode()).decode()
        self._max_a = max_a
        self._reaction_s = reaction_s
        self._connection: ClientConnection | None = None
        self._unsent: asyncio.Queue[tuple[str, Payload]] = asyncio.Queue()
        self._schedules: dict[str, Payload] = {}
        self._purposes_by_id: dict[int, str] = {}
        self._next_period: Timer | None = None
        self.cleanup.callback(lambda: self._next_period and self._next_period.cancel())
        self._has_booted = self._in_transaction = False
        self._transaction_id = 0
        self._sample_s = 60
        self._told_status: str | None = None

    @property
    def connected(self) -> bool:
        return self._connection is not None

    async def start(self) -> None:
        self.spawn(self._stay_connected())
        self.spawn(self._sample())

    def drop_connection(self) -> None:
        if self._connection:
            self._connection.transport.abort()

    def reboot(self) -> None:
        """It loses its profiles and its transaction."""
        self._schedules.clear()
        self._has_booted = self._in_transaction = False
        self._offer(0)
        self.drop_connection()

    async def _stay_connected(self) -> None:
        while True:
            try:
                if not self.offline:
                    await self._converse()
            except (OSError, WebSocketException) as error:
                self.last_error = str(error)
            await self._clock.sleep(_RETRY_S)

    async def _converse(self) -> None:
        connection = self._connection = await connect(
            self._url,
            subprotocols=[SUBPROTOCOL],
            additional_headers={"Authorization": f"Basic {self._credentials}"},
            proxy=None,
            ping_interval=None,
            logger=QUIET_LOG,
        )
        actions: dict[str, Handler] = {
            "SetChargingProfile": self._set_profile,
            "RemoteStartTransaction": self._start_transaction,
            "ClearChargingProfile": self._clear_profiles,
            "RemoteStopTransaction": self._stop_transaction,
            "TriggerMessage": self._trigger,
            "ChangeConfiguration": self._configure,
        }
        peer = OcppPeer(connection, {name: self._logged(name, each) for name, each in actions.items()}, self._clock)
        sending = self.spawn(self._send(peer))
        try:
            with suppress(SmgwkitError):
                await peer.listen()
        finally:
            sending.cancel()
            self.drop_connection()
            self._connection = None

    async def _send(self, peer: OcppPeer) -> None:
        try:
            if not self._has_booted:
                await peer.call("BootNotification", charge_point_vendor="smgwkit", charge_point_model="simulator")
                self._has_booted = True
            while True:
                action, payload = await self._unsent.get()
                if action == "MeterValues" and self._in_transaction and self._transaction_id:
                    payload = {**payload, "transaction_id": self._transaction_id}
                answer = await peer.call(action, **payload) or {}
                self._transaction_id = answer.get("transaction_id", self._transaction_id)
        except SmgwkitError:
            self.drop_connection()

    async def _sample(self) -> None:
        while True:
            await self._clock.sleep(self._sample_s)
            if self._in_transaction:
                self._queue_meter_values()

    def _logged(self, action: str, handler: Handler) -> Handler:
        def handle(payload: Payload) -> Payload:
            self.commands.append(LoggedCommand(self._clock.now(), f"{action} {payload}"))
            return handler(payload)

        return handle

    def _set_profile(self, message: Payload) -> Payload:
        profile = message["cs_charging_profiles"]
        purpose, schedule = profile["charging_profile_purpose"], profile["charging_schedule"]
        if purpose not in self.purposes or (purpose == "TxProfile" and not self._in_transaction):
            return _REJECTED
        # Outside a transaction the box is idle anyway, so only a profile that would hold it back counts.
        if any(float(period["limit"]) == 0 for period in schedule["charging_schedule_period"]):
            self._note_steering()
        if profile["charging_profile_kind"] == "Relative" or not schedule.get("start_schedule"):
            schedule = schedule | {"start_schedule": self._clock.now().isoformat()}
        # A profile replaces the one with its id, and the one of its purpose.
        self._schedules.pop(self._purposes_by_id.get(profile["charging_profile_id"], ""), None)
        self._schedules[purpose], self._purposes_by_id[profile["charging_profile_id"]] = schedule, purpose
        self._clock.call_later(self._reaction_s, self._follow_profiles)
        return _ACCEPTED

    def _clear_profiles(self, message: Payload) -> Payload:
        if "id" in message:
            purposes = [self._purposes_by_id.pop(message["id"], "")]
        else:
            purposes = [message["charging_profile_purpose"]] if "charging_profile_purpose" in message else PURPOSES
        cleared = [self._schedules.pop(purpose) for purpose in purposes if purpose in self._schedules]
        self._clock.call_later(self._reaction_s, self._follow_profiles)
        return _ACCEPTED if cleared else {"status": "Unknown"}

    def _follow_profiles(self) -> None:
        in_force: dict[str, tuple[float, int]] = {}
        waits_s: list[float] = []
        for purpose, schedule in self._schedules.items():
            age_s = (
                self._clock.now() - with_offset(datetime.fromisoformat(schedule["start_schedule"]))
            ).total_seconds()
            listed: list[Payload] = schedule["charging_schedule_period"]
            duration_s: float = schedule.get("duration") or math.inf
            for period in [each for each in listed if each["start_period"] <= age_s < duration_s][-1:]:
                phases = min(3, max(1, period.get("number_phases", 3)))
                per_ampere = self.volts * phases if schedule["charging_rate_unit"] == "W" else 1
                in_force[purpose] = float(period["limit"]) / per_ampere, phases
            changes_s = (*(period["start_period"] for period in listed), duration_s)
            waits_s += [at_s - age_s for at_s in changes_s if age_s < at_s < math.inf]
        if "TxProfile" in in_force:
            in_force.pop("TxDefaultProfile", None)
        if self._next_period:
            self._next_period.cancel()
        self._next_period = self._clock.call_later(min(waits_s), self._follow_profiles) if waits_s else None
        self._supply_phases = min((phases for _, phases in in_force.values()), default=3)
        limits_a = [self._max_a, *(limit_a for limit_a, _ in in_force.values())]
        self._offer(min(limits_a) if self._in_transaction else 0)

    def _start_transaction(self, message: Payload) -> Payload:
        if self.car is None or self._in_transaction:
            return _REJECTED
        self._in_transaction, self._transaction_id = True, 0
        self._note_steering()
        if profile := message.get("charging_profile"):
            self._set_profile({"cs_charging_profiles": profile})
        self._queue("StartTransaction", connector_id=1, id_tag=message["id_tag"], **self._stamp("meter_start"))
        self._clock.call_later(self._reaction_s, self._follow_profiles)
        return _ACCEPTED

    def _stop_transaction(self, message: Payload) -> Payload:
        if not self._in_transaction or message["transaction_id"] != self._transaction_id:
            return _REJECTED
        self._end_transaction("Remote")
        self._offer(0)
        return _ACCEPTED

    def _trigger(self, message: Payload) -> Payload:
        match message["requested_message"]:
            case "StatusNotification":
                self._told_status = None
                self._flow_changed()
            case "MeterValues":
                self._queue_meter_values()
            case _:
                return {"status": "NotImplemented"}
        return _ACCEPTED

    def _configure(self, message: Payload) -> Payload:
        if message["key"] == "MeterValueSampleInterval" and message["value"].isdecimal():
            self._sample_s = max(1, int(message["value"]))
        return _ACCEPTED if message["key"].startswith("MeterValue") else {"status": "NotSupported"}

    def _unplugged(self) -> None:
        if self._in_transaction:
            self._end_transaction("EVDisconnected")

    def _end_transaction(self, reason: str) -> None:
        self._in_transaction, self._offered_a = False, 0
        self._schedules.pop("TxProfile", None)
        self._queue("StopTransaction", transaction_id=self._transaction_id, reason=reason, **self._stamp("meter_stop"))

    def _flow_changed(self) -> None:
        if not self._in_transaction:
            status = "Preparing" if self.car else "Available"
        else:
            status = "Charging" if self.power_w else "SuspendedEV" if self._offered_a else "SuspendedEVSE"
        if status != self._told_status:
            self._told_status = status
            self._queue("StatusNotification", connector_id=1, error_code="NoError", status=status)

    def _queue_meter_values(self) -> None:
        samples = [
            {"measurand": "Energy.Active.Import.Register", "unit": "Wh", "value": str(int(self.energy_kwh * 1000))},
            {"measurand": "Power.Active.Import", "unit": "kW", "value": f"{self.power_w / 1000:.3f}"},
            {"measurand": "Voltage", "unit": "V", "phase": "L1-N", "value": f"{self.volts:.1f}"},
            *(
                {"measurand": "Current.Import", "unit": "A", "phase": f"L{number}", "value": f"{current_a:.2f}"}
                for number, current_a in enumerate(self._currents_a(), 1)
            ),
        ]
        entry = {"timestamp": self._clock.now().isoformat(), "sampled_value": samples}
        self._queue("MeterValues", connector_id=1, meter_value=[entry])

    def _stamp(self, meter_key: str) -> Payload:
        return {meter_key: int(self.energy_kwh * 1000), "timestamp": self._clock.now().isoformat()}

    def _queue(self, action: str, **payload: object) -> None:
        self._unsent.put_nowait((action, payload))
