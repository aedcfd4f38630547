"""Reaching gateways: waking them, and sending sealed commands on the channel that they dial."""

import asyncio
import logging
import socket
from dataclasses import dataclass, field

from cryptography import x509

from ..base.address import Address
from ..base.errors import InputError, LinkError, ProtocolError, RefusedError
from ..link.administration.management import (
    CERTIFICATES_ROUTE,
    MAX_BODY_BYTES,
    SEALED_HEADERS,
    Sealer,
    Triple,
    decode,
    raise_for_problem,
)
from ..link.clock import Clock
from ..link.service import Service
from ..link.tunnel.channel import Channel, LinkTimeout
from ..link.tunnel.credentials import describe
from ..link.tunnel.ends import EmtEnd, EmtEndConfig
from ..link.tunnel.http import HttpClient, Request, Response
from ..pki.identity import WatchedIdentity, device_id_of, parse_certificates
from ..wire.wakeup import build_wakeup
from .config import GwaConfig

log = logging.getLogger("smgwkit.gwa")

_WAKEUP_WAITS_S = (2, 4, 8, 16)  # UDP may be lost, so a new packet follows each wait.


@dataclass(frozen=True)
class _Session:
    http: HttpClient
    sig: list[x509.Certificate]
    enc: list[x509.Certificate]


@dataclass
class _Known:
    wakeup_address: Address
    session: _Session | None = None
    connected: asyncio.Event = field(default_factory=asyncio.Event)
    waking: asyncio.Lock = field(default_factory=asyncio.Lock)
    last_wakeup_s: int = 0


class Gateways(Service):
    def __init__(self, config: GwaConfig, clock: Clock) -> None:
        super().__init__()
        self._config = config
        self._clock = clock
        self._known = {gateway_id: _Known(address) for gateway_id, address in config.gateways.items()}
        self._sig, self._enc = (
            WatchedIdentity(config.keys / f"{use}.crt", config.keys / f"{use}.key") for use in ("sig", "enc")
        )
        shared = {name: getattr(config, name) for name in EmtEndConfig.model_fields.keys() & GwaConfig.model_fields}
        end = EmtEndConfig(
            listen=config.management, certificate=config.keys / "tls.crt", key=config.keys / "tls.key", **shared
        )
        self.end = EmtEnd(end, self._attend, clock, admit=self._admit, name="the GWA", takes_quality_seals=True)

    async def start(self) -> None:
        await self.add(self.end)

    def connected(self) -> dict[str, bool]:
        return {gateway_id: known.connected.is_set() for gateway_id, known in self._known.items()}

    async def command(self, gateway_id: str, method: str, route: str, body: bytes = b"") -> Response:
        """Send a command, waking the gateway first if need be, and return its unsealed answer."""
        session = await self._session(gateway_id.upper())
        self.end.trust.verify(session.sig, "gateway", "sig")
        self.end.trust.verify(session.enc, "gateway", "enc")
        sealer = Sealer(self._sig.current(), self._enc.current(), session.sig[0], session.enc[0])
        sealed = await self._clock.in_thread(sealer.seal, body)
        answer = await session.http.request(Request(method, route, sealed, SEALED_HEADERS if body else {}))
        if answer.headers.get("content-type") != SEALED_HEADERS["content-type"]:
            raise_for_problem(answer)  # A gateway that could not unseal the command cannot seal its refusal.
            raise ProtocolError(f"{gateway_id} sent an answer that is not sealed")
        content = await self._clock.in_thread(sealer.unseal, answer.body)
        return Response(answer.status, content, {"content-type": "application/json"})

    async def certificates(self, gateway_id: str) -> list[x509.Certificate]:
        """The TLS, SIG and ENC certificate that the gateway uses now."""
        session = await self._session(gateway_id.upper())
        return [session.http.channel.peer_certificate, session.sig[0], session.enc[0]]

    async def _session(self, gateway_id: str) -> _Session:
        if (known := self._known.get(gateway_id)) is None:
            raise InputError(f"this GWA does not administer a gateway {gateway_id!r}; see `gateways` in its config")
        async with known.waking:
            for wait_s in _WAKEUP_WAITS_S:
                if known.session:
                    break
                await self._wake(gateway_id, known)
                await self._clock.wait(known.connected, wait_s)
        if known.session is None:
            raise LinkTimeout(
                f"{gateway_id} did not dial in after {len(_WAKEUP_WAITS_S)} wake-ups to {known.wakeup_address}; "
                "check that it runs, that the clocks agree within 30 s, and its log"
            )
        return known.session

    async def _wake(self, gateway_id: str, known: _Known) -> None:
        # A gateway takes each timestamp once, so two packets within a second must differ.
        now_s = int(self._clock.now().timestamp())
        known.last_wakeup_s = known.last_wakeup_s + 1 if 0 <= known.last_wakeup_s - now_s < 20 else now_s
        packet = build_wakeup(gateway_id, known.last_wakeup_s, self._sig.current().key, self._config.wakeup_byte_order)
        try:
            await self._clock.in_thread(_send_datagram, packet, known.wakeup_address)
        except OSError as error:
            raise LinkError(f"cannot send a wake-up to {known.wakeup_address}: {error.strerror}") from error
        log.info("sent a wake-up to %s at %s", gateway_id, known.wakeup_address)

    def _admit(self, certificate: x509.Certificate) -> None:
        if device_id_of(certificate) not in self._known:
            raise RefusedError(f"{describe(certificate)} is not one of this GWA's gateways")

    async def _attend(self, channel: Channel) -> None:
        gateway_id = device_id_of(channel.peer_certificate) or ""
        http = HttpClient(channel, self._clock, gateway_id, MAX_BODY_BYTES)
        triple = decode(Triple, raise_for_problem(await http.request(Request("GET", CERTIFICATES_ROUTE))))
        sig, enc = (parse_certificates(pem.encode(), gateway_id) for pem in (triple.sig, triple.enc))
        if {device_id_of(sig[0]), device_id_of(enc[0])} != {gateway_id}:
            raise RefusedError(f"{gateway_id} showed the SIG or ENC certificate of another gateway")
        known, session = self._known[gateway_id], _Session(http, sig, enc)
        if known.session:
            known.session.http.channel.close()
        known.session = session
        known.connected.set()
        log.info("%s is on the MANAGEMENT channel", gateway_id)

        def forget() -> None:
            known.session = None
            known.connected.clear()

        channel.on_close(forget)
        await channel.wait_ended()


def _send_datagram(packet: bytes, address: Address) -> None:
    family, kind, _, _, target = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)[0]
    with socket.socket(family, kind) as sender:
        sender.sendto(packet, target)
