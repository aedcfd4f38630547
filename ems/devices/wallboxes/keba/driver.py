"""The KEBA P30 driver: the dialogue, with a socket and a clock."""

import socket
from dataclasses import replace

from .....base.address import Address
from .....base.errors import LinkError
from .....link.clock import Clock, Timer
from .....wire.devices.keba import Receipt, Report
from ..config import WallboxConfig
from ..interface import Setpoint, Wallbox
from .dialogue import KebaDialogue
from .socket import KebaSocket


class KebaWallbox(Wallbox):
    def __init__(self, config: WallboxConfig, shared_socket: KebaSocket, clock: Clock) -> None:
        super().__init__(config.max_a)
        assert config.address
        self._config = config
        self._address = config.address
        self._socket = shared_socket
        self._clock = clock
        self._dialogue: KebaDialogue | None = None
        self._timer: Timer | None = None
        self._timer_due_s: float | None = None

    async def start(self) -> None:
        try:
            host = await self._clock.in_thread(socket.gethostbyname, self._address.host)
        except OSError as error:
            raise LinkError(f"wallbox {self._config.id}: found no IPv4 address for {self._address.host}") from error
        self._address = Address(host, self._address.port)
        self._dialogue = KebaDialogue(self._config, self.state, self._clock.monotonic_s())
        self._socket.register(self._address, self._config.serial, self._receive)
        self._send_what_is_due()

    async def stop(self) -> None:
        self._dialogue = None
        if self._timer:
            self._timer.cancel()
        await super().stop()

    def set(self, setpoint: Setpoint) -> None:
        if self._dialogue:
            self._dialogue.set(setpoint)
            self._send_what_is_due()

    def measure_in(self, delay_s: float) -> None:
        if self._dialogue:
            self._dialogue.measure_at(self._clock.monotonic_s() + delay_s)
            self._send_what_is_due()

    def _receive(self, reply: Receipt | Report) -> None:
        if self._dialogue:
            before = replace(self.state)
            self._dialogue.receive(reply, self._clock.monotonic_s())
            if self.state != before:
                self.on_change()
            self._send_and_tell()

    def _wake(self) -> None:
        self._timer_due_s = None
        self._send_and_tell()

    def _send_and_tell(self) -> None:
        state = self.state
        before = (state.online, state.offered_a, state.awaits_cut)
        self._send_what_is_due()
        if (state.online, state.offered_a, state.awaits_cut) != before:
            self.on_change()

    def _send_what_is_due(self) -> None:
        if (dialogue := self._dialogue) is None:
            return
        now_s = self._clock.monotonic_s()
        if command := dialogue.take_command(now_s):
            self._socket.send(self._address, command)
        if dialogue.wake_s != self._timer_due_s:
            if self._timer:
                self._timer.cancel()
            self._timer_due_s = dialogue.wake_s
            self._timer = self._clock.call_later(dialogue.wake_s - now_s, self._wake)
