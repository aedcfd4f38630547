"""The house's power at the grid connection, from the gateway's consumer interface."""

import logging
from collections.abc import Callable
from datetime import datetime
from typing import Self

from cryptography import x509
from pydantic import BaseModel, Field, ValidationError, model_validator

from ...base.address import Address
from ...base.config import ConfigModel, ConfigPath, Seconds, Secret
from ...base.errors import ProtocolError, RefusedError, SmgwkitError
from ...link.clock import Clock
from ...link.tunnel.channel import dial
from ...link.tunnel.credentials import Credentials, TlsConfig, check_pinned
from ...link.tunnel.http import HttpClient, Request
from ...pki.identity import load_certificates
from ...wire.digest import DigestClient
from ...wire.meters.reports import CONSUMER_PATH, NET_POWER_W, Value
from ...wire.tls.engine import TlsContext, TlsEngine
from ...wire.tls.policy import TlsPolicy
from ..control.house_load import HOUSE_READING_LASTS_S
from ..control.reading import Reading

log = logging.getLogger(__name__)

_CURRENT = f"{CONSUMER_PATH}/current"
_TIMEOUT_S = 10.0
_AFTER_REFUSAL_S = 300.0  # Trying a wrong password often would lock the household out as well.


class HouseMeterConfig(ConfigModel):
    allowed: bool
    """The household's consent. While it is false, the EMS does not connect."""
    address: Address
    gateway_certificate: ConfigPath
    certificate: ConfigPath | None = None
    """HKS1: the consumer's certificate."""
    key: ConfigPath | None = None
    username: str | None = None
    """HKS2, in place of a certificate."""
    password: Secret | None = None
    renegotiation_info: bool = True
    """False for a gateway that answers this TLS extension with alert 47."""
    meter: str | None = None
    """The meter profile's id, where the consumer has several meters."""
    interval_seconds: Seconds = Field(default=10, ge=0.1)
    max_age_seconds: Seconds = Field(default=60, ge=1)
    """An older reading counts as none."""

    @model_validator(mode="after")
    def _one_login(self) -> Self:
        given = [each is not None for each in (self.certificate, self.key, self.username, self.password)]
        if given not in ([True, True, False, False], [False, False, True, True]):
            raise ValueError("give certificate and key (HKS1), or username and password (HKS2)")
        return self


class _Current(BaseModel):
    readings: list[Value]


class HouseMeter:
    """Calls `on_power` with each reading, import positive, and with an unknown one while there is no sound one."""

    def __init__(self, config: HouseMeterConfig, clock: Clock, on_power: Callable[[Reading], object]) -> None:
        self.reading = Reading()
        self.fault: str | None = None
        self._taken_at: datetime | None = None
        self._config = config
        self._clock = clock
        self._on_power = on_power
        self._pinned = load_certificates(config.gateway_certificate)
        self._credentials = self._digest = None
        self._policy = TlsPolicy(sends_renegotiation_info=config.renegotiation_info)
        if config.certificate and config.key:
            self._credentials = Credentials(config.certificate, config.key, TlsConfig(), self._policy)
        elif config.username and config.password:
            self._digest = DigestClient(config.username, config.password.get_secret_value())

    async def run(self) -> None:
        while self._config.allowed:
            wait_s = self._config.interval_seconds
            try:
                await self._poll_one_connection()
            except SmgwkitError as error:
                self._publish(self.reading.lost(), str(error))
                wait_s = max(wait_s, _AFTER_REFUSAL_S if isinstance(error, RefusedError) else 0)
            await self._clock.sleep(wait_s)

    async def _poll_one_connection(self) -> None:
        if self._credentials:
            engine = self._credentials.client(self._check_gateway)
        else:
            engine = TlsEngine(TlsContext(None, server=False, policy=self._policy), self._check_gateway)
        channel = await dial(self._config.address, engine, self._clock, _TIMEOUT_S)
        client = HttpClient(channel, self._clock, str(self._config.address))
        try:
            while True:
                self._publish(*self._power(await self._fetch(client)))
                await self._clock.sleep(self._config.interval_seconds)
                if channel.closing:
                    return
        finally:
            channel.close()

    async def _fetch(self, client: HttpClient) -> list[Value]:
        for _ in range(2):
            headers = self._digest.headers("GET", _CURRENT) if self._digest else {}
            response = await client.request(Request("GET", _CURRENT, headers=headers), _TIMEOUT_S)
            if response.status == 401 and self._digest:
                self._digest.take_challenge(response.headers.get("www-authenticate", ""))
            elif response.status != 200:
                raise ProtocolError(f"the gateway answers with status {response.status}")
            else:
                try:
                    return _Current.model_validate_json(response.body).readings
                except ValidationError:
                    raise ProtocolError("the gateway's answer is no list of readings") from None
        raise RefusedError("the gateway refuses the user name or the password")

    def _power(self, readings: list[Value]) -> tuple[Reading, str | None]:
        """The power, or why there is none."""
        found = [each for each in readings if each.obis == NET_POWER_W and self._config.meter in (None, each.meter)]
        if len(found) != 1:
            return (
                self.reading.lost(),
                f"{len(found)} of the consumer's meters give {NET_POWER_W}; exactly one must, or name it as `meter`",
            )
        reading = found[0]
        if reading.value is None or reading.unit != "W":
            return self.reading.lost(), f"the gateway has no power in W from the meter: {reading.status}"
        age_s = (self._clock.now() - reading.at).total_seconds()
        if abs(age_s) > self._config.max_age_seconds:
            return self.reading.lost(), "the gateway's reading is too old; shorten the meter profile's interval"
        if reading.at == self._taken_at and self.reading.is_known:
            return self.reading, None
        self._taken_at, lasts_s = reading.at, max(HOUSE_READING_LASTS_S, self._config.max_age_seconds)
        return Reading.measured(float(reading.value), self._clock.monotonic_s() - max(0.0, age_s), lasts_s), None

    def _publish(self, reading: Reading, fault: str | None) -> None:
        if fault and fault != self.fault:
            log.warning("no house power: %s", fault)
        self.reading, self.fault = reading, fault
        self._on_power(reading)

    def _check_gateway(self, chain: list[x509.Certificate]) -> None:
        check_pinned(chain[0], self._pinned, self._clock, "gateway_certificate")
