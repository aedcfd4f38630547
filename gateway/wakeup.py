"""Receiving wake-up packets. There is never an answer."""

import asyncio
import json
from collections.abc import Callable

from cryptography.hazmat.primitives.asymmetric import ec

from ..base.address import Address
from ..base.errors import LinkError, RefusedError, StorageError
from ..link.clock import Clock
from ..link.rate import HostRates, TokenBucket
from ..link.service import Service
from ..link.storage import Database
from ..link.tunnel.credentials import Trust
from ..wire.wakeup import parse_wakeup
from .logbook import Logbook
from .profile_store import ProfileStore
from .state import read_setting, write_setting

_REMEMBERED = 128  # More than the 61 different timestamps that can be fresh at one time.


class WakeupReceiver(Service, asyncio.DatagramProtocol):
    def __init__(
        self,
        address: Address,
        device_id: str,
        store: ProfileStore,
        trust: Trust,
        database: Database,
        logbook: Logbook,
        clock: Clock,
        on_wakeup: Callable[[], object],
    ) -> None:
        super().__init__()
        self.address = address
        self._device_id = device_id
        self._store = store
        self._trust = trust
        self._database = database
        self._logbook = logbook
        self._clock = clock
        self._on_wakeup = on_wakeup
        self._seen_s: list[int] = json.loads(read_setting(database, "wakeups") or "[]")
        self._checks_by_host = HostRates(per_second=10)
        self._signature_checks = TokenBucket(per_second=100, burst=200)
        self._refusal_reports = TokenBucket(per_second=1, burst=20)

    async def start(self) -> None:
        try:
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: self, (self.address.host, self.address.port)
            )
        except OSError as error:
            raise LinkError(f"the gateway cannot listen on {self.address} (UDP): {error.strerror}") from error
        self.cleanup.push_async_callback(asyncio.sleep, 0)  # The socket is closed on the loop's next turn.
        self.cleanup.callback(transport.close)
        self.address = Address(self.address.host, transport.get_extra_info("sockname")[1])

    def datagram_received(self, data: bytes, addr: tuple[str, int]) -> None:
        try:
            timestamp_s = self._check(data, addr[0])
        except RefusedError as error:
            if self._refusal_reports.take(self._clock.monotonic_s()):
                self._logbook.system("wake-up", f"refused a wake-up from {Address(*addr[:2])}: {error}", "W")
            return
        self._seen_s = [*self._seen_s[1 - _REMEMBERED :], timestamp_s]
        self.spawn(self._accept())

    def _check(self, packet: bytes, host: str) -> int:
        wakeup = parse_wakeup(packet, self._device_id, self._clock.now())
        if wakeup.timestamp_s in self._seen_s:
            raise RefusedError("it is a replay: a packet with this timestamp was accepted before")
        profile = self._store.management
        if profile is None or profile.sig_certificate is None:
            raise RefusedError("no MANAGEMENT profile with a SIG certificate is in force")
        now_s = self._clock.monotonic_s()
        if not (self._checks_by_host.take(host, now_s) and self._signature_checks.take(now_s)):
            raise RefusedError("too many packets are coming to check their signatures")
        key = profile.sig_certificate.leaf.public_key()
        assert isinstance(key, ec.EllipticCurvePublicKey), "the validator allows no other key"
        wakeup.check_signature(key)
        self._trust.verify(list(profile.sig_certificate.chain), "gwa", "sig")
        return wakeup.timestamp_s

    async def _accept(self) -> None:
        try:
            await self._clock.in_thread(self._remember)
        except StorageError as error:
            self._logbook.system("wake-up", f"a restart would forget this wake-up: {error}", "E")
        self._logbook.system("wake-up", "accepted a wake-up from the GWA")
        self._on_wakeup()

    def _remember(self) -> None:
        with self._database.transaction() as transaction:
            write_setting(transaction, "wakeups", json.dumps(self._seen_s))
