"""The two ends of a tunnel through a gateway: the CLS in the house, and the EMT in the WAN."""

import asyncio
import logging
import random
from collections.abc import Awaitable, Callable
from typing import Annotated, Literal, Self

from cryptography import x509
from pydantic import BeforeValidator, Field, model_validator

from ...base.address import Address
from ...base.config import ConfigPath, Seconds
from ...base.errors import SmgwkitError
from ...pki.identity import load_certificates
from ...profiles.dialect import Dialect, SocksDialect
from ...wire.socks.engines import SocksClient
from ...wire.socks.frames import SERVER_NAME, Deviations
from ...wire.tls.engine import TlsEngine, server_name_for
from ...wire.tls.policy import CURVES, TlsPolicy
from ..clock import Clock
from ..service import Service
from .channel import Channel, dial
from .credentials import Credentials, TlsConfig, Trust, TrustConfig, check_pinned
from .listener import Listener, ListenerLimits, close_channels

log = logging.getLogger(__name__)

Handler = Callable[[Channel], Awaitable[object]]

# The gateway may itself wait for the aEMP, and retry, before it answers CONNECT.
_CONNECT_TIMEOUT_S = 120.0
# A tunnel that lived this long was ended, not refused, so its successor need not wait.
_SETTLED_S = 60.0


def _scenario_number(value: object) -> object:
    text = str(value).strip().lower().removeprefix("hks").strip()
    return int(text) if text in ("3", "4", "5") else value


Hks = Annotated[Literal[3, 4, 5], BeforeValidator(_scenario_number)]


def deviations_of(dialect: SocksDialect) -> Deviations:
    return Deviations(dialect.method, dialect.option_exchange, dialect.empty_closing_frame)


def han_policy_of(dialect: Dialect) -> TlsPolicy:
    """How a gateway of this dialect speaks TLS in the house."""
    curves = tuple(each for each in CURVES if each in dialect.han_curves)
    return TlsPolicy(curves=curves, refuses_renegotiation_info=not dialect.renegotiation_info)


class ClsEndConfig(TlsConfig):
    hks: Hks
    certificate: ConfigPath
    key: ConfigPath
    gateway_certificate: ConfigPath
    """The gateway's HAN certificate. No other is accepted."""
    gateway: Address | None = None
    """HKS3: where the gateway listens."""
    server_name: str | None = None
    """HKS3: the proxy profile's local server name, or the aEMP's IP address."""
    server_port: int = Field(default=443, ge=0, le=65535)
    """HKS3: the port in CONNECT. It matters only beside an IP address."""
    via: Literal["socks", "sni"] = "socks"
    """HKS3: whether the destination is named in a SOCKS request, or by TLS's server name indication."""
    socks: SocksDialect = SocksDialect()
    """HKS3: departures from the standard, for gateways that need them."""
    renegotiation_info: bool = True
    """HKS3: false for a gateway that answers this extension with alert 47. The tunnel is then TLS 1.2 with AES-GCM."""
    retry_seconds: tuple[Seconds, Seconds] = (5, 60)
    """HKS3: the range of the random wait after a failure (REQ.TA.SOCKSTLS.ConnectRequest.80)."""
    listen: Address | None = None
    """HKS4 and HKS5: where the gateway calls."""
    limits: ListenerLimits = ListenerLimits()

    @model_validator(mode="after")
    def _has_what_the_scenario_needs(self) -> Self:
        needed = ("gateway", "server_name") if self.hks == 3 else ("listen",)
        if missing := [name for name in needed if getattr(self, name) is None]:
            raise ValueError(f"HKS{self.hks} needs {' and '.join(missing)}")
        if self.server_name is not None and not SERVER_NAME.fullmatch(self.server_name.lower()):
            Address.parse(f"[{self.server_name}]:0" if ":" in self.server_name else f"{self.server_name}:0")
            if ":" not in self.server_name:
                raise ValueError("server_name has 1 to 63 of a-z, 0-9, '.' and '-'")
        if not self.renegotiation_info and "1.2" not in self.tls_versions:
            raise ValueError("`renegotiation_info: false` is for TLS 1.2; add that to `tls_versions`")
        if not 0 < self.retry_seconds[0] <= self.retry_seconds[1]:
            raise ValueError("retry_seconds is a shortest and a longest wait, both above 0")
        return self


class ClsEnd(Service):
    """The house's end. It runs `handle` for each tunnel, and closes the tunnel when that returns.

    With `keep_open`, HKS3 redials whenever its tunnel ends, and in HKS4 and HKS5 a new tunnel replaces the old one.
    Without it, an HKS3 tunnel is opened by `dial`, and tunnels live side by side.
    """

    def __init__(
        self,
        config: ClsEndConfig,
        handle: Handler,
        clock: Clock,
        *,
        keep_open: bool = True,
        rng: random.Random | None = None,
    ) -> None:
        super().__init__()
        self.config = config
        self.listener: Listener | None = None
        self.last_error: SmgwkitError | None = None
        self._handle = handle
        self._clock = clock
        self._keep_open = keep_open
        self._rng = rng or random.Random()
        policy = TlsPolicy(sends_renegotiation_info=config.renegotiation_info)
        self._credentials = Credentials(config.certificate, config.key, config, policy)
        self._gateway_certificates = load_certificates(config.gateway_certificate)
        self._current: Channel | None = None
        self._turn = asyncio.Lock()

    @property
    def connected(self) -> bool:
        return self._current is not None and not self._current.closing

    async def start(self) -> None:
        if self.config.hks != 3:
            assert self.config.listen
            self.listener = await self.add(
                Listener(
                    "the CLS",
                    self.config.listen,
                    lambda: self._credentials.server(self._check_gateway),
                    self._use,
                    self._clock,
                    limits=self.config.limits,
                )
            )
        elif self._keep_open:
            self.spawn(self._redial())

    async def stop(self) -> None:
        current = self._current
        await super().stop()
        await close_channels([current] if current else [])

    async def dial(self) -> Channel:
        """Try once to open an HKS3 tunnel."""
        config = self.config
        assert config.gateway and config.server_name
        destination = Address(config.server_name.lower(), config.server_port)
        engine = tls = self._credentials.client(self._check_gateway, server_name_for(destination.host, "smgw.local"))
        if config.via == "socks":
            engine = SocksClient(tls, destination, deviations_of(config.socks))
        return await dial(config.gateway, engine, self._clock, _CONNECT_TIMEOUT_S)

    def retry_delay_s(self) -> float:
        return self._rng.uniform(*self.config.retry_seconds)

    async def _redial(self) -> None:
        while True:
            try:
                channel = await self.dial()
            except SmgwkitError as error:
                self.last_error, delay_s = error, self.retry_delay_s()
                log.warning("no tunnel: %s; trying again in %.0f s", error, delay_s)
            else:
                opened_s = self._clock.monotonic_s()
                await self._use(channel)
                delay_s = 0 if self._clock.monotonic_s() - opened_s >= _SETTLED_S else self.retry_delay_s()
            await self._clock.sleep(delay_s)

    async def _use(self, channel: Channel) -> None:
        if not self._keep_open:
            await self._handle(channel)
            return
        replaced, self._current = self._current, channel
        if replaced:
            replaced.close()
        async with self._turn:  # The old tunnel's handler finishes first.
            log.info("HKS%d tunnel open", self.config.hks)
            self.last_error = None
            try:
                await self._handle(channel)
                self.last_error = channel.error
            except SmgwkitError as error:
                self.last_error = error
            finally:
                channel.close()
            log.info("HKS%d tunnel closed%s", self.config.hks, f": {self.last_error}" if self.last_error else "")

    def _check_gateway(self, chain: list[x509.Certificate]) -> None:
        check_pinned(chain[0], self._gateway_certificates, self._clock, "gateway_certificate")


class EmtEndConfig(TlsConfig, TrustConfig):
    listen: Address
    certificate: ConfigPath
    key: ConfigPath
    limits: ListenerLimits = ListenerLimits()


class EmtEnd(Service):
    """The WAN end: a TLS server for gateways, in all three scenarios.

    It runs `handle` for each tunnel. `admit` may refuse a valid gateway certificate by raising RefusedError.
    """

    def __init__(
        self,
        config: EmtEndConfig,
        handle: Handler,
        clock: Clock,
        *,
        admit: Callable[[x509.Certificate], object] | None = None,
        name: str = "the aEMP",
        takes_quality_seals: bool = False,
    ) -> None:
        super().__init__()
        self.credentials = Credentials(config.certificate, config.key, config)
        self.trust = Trust(config, clock, takes_quality_seals=takes_quality_seals)
        self._handle = handle
        self._admit = admit
        self.listener = Listener(name, config.listen, self._engine, self._use, clock, limits=config.limits)

    async def start(self) -> None:
        await self.add(self.trust)
        await self.add(self.listener)

    def _engine(self) -> TlsEngine:
        return self.credentials.server(self._check, self.trust.authorities())

    def _check(self, chain: list[x509.Certificate]) -> None:
        self.trust.verify(chain, "gateway")
        if self._admit:
            self._admit(chain[0])

    async def _use(self, channel: Channel) -> None:
        self.trust.guard(channel)
        await self._handle(channel)
