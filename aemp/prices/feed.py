"""Poll a provider for day-ahead prices. What is known stays known when the provider fails."""

import asyncio
import logging
from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta
from email.utils import parsedate_to_datetime
from typing import Annotated, Literal, Self

import httpx
from pydantic import Field, model_validator

from ...base.address import Address
from ...base.config import ConfigModel, ConfigPath, Seconds
from ...base.errors import InputError, LinkError, SmgwkitError
from ...base.text import decode_text, printable, read_text
from ...base.times import BERLIN
from ...link.clock import Clock
from ...link.rate import backed_off_s
from ...wire.prices.reading import parse_prices
from ...wire.prices.series import NoPricesError, ReadOptions, Unit
from ...wire.prices.slots import PriceSlot, find_gaps

_log = logging.getLogger(__name__)

_MAX_REPLY_BYTES = 5_000_000
_FIRST_RETRY_S = 60
_RATE_LIMIT_PAUSE_S = 600  # ENTSO-E bans a client for ten minutes.
_LONGEST_PAUSE_S = 86_400
_AWATTAR_INTERVAL_S = 900
# ENTSO-E and Tibber explain a refusal in the reply, which the reader puts into words.
_EXPLANATIONS = (b"Acknowledgement_MarketDocument", b'"errors"')
_TIBBER_QUERY = (
    "{viewer{homes{currentSubscription{priceInfo(resolution: QUARTER_HOURLY)"
    "{today{total startsAt currency} tomorrow{total startsAt currency}}}}}}"
)


class PriceFeedConfig(ConfigModel):
    url: str
    provider: Literal["plain", "awattar", "energy-charts", "entsoe", "tibber"] = "plain"
    """Says how to ask for today and tomorrow. `plain` gets the URL as it is. The reply may have any known format."""
    token_file: ConfigPath | None = None
    """Read at each poll. ENTSO-E and Tibber need one."""
    interval_seconds: Annotated[Seconds, Field(ge=60)] = 3600
    timeout_seconds: Annotated[Seconds, Field(gt=0)] = 30
    unit: Unit | None = None
    """For a reply that names none."""

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        try:
            url = httpx.URL(self.url)
        except httpx.InvalidURL:
            raise ValueError("url is not valid") from None
        if url.scheme not in ("http", "https") or not url.host or not 0 < (url.port or 1) < 65536:
            raise ValueError("url must start with https:// or http:// and name a host")
        if self.provider in ("entsoe", "tibber") and self.token_file is None:
            raise ValueError(f"{self.provider} needs a token_file")
        if self.provider == "awattar" and self.interval_seconds < _AWATTAR_INTERVAL_S:
            raise ValueError(f"awattar allows 100 requests a day: make interval_seconds {_AWATTAR_INTERVAL_S} or more")
        if self.token_file and url.scheme == "http" and not Address(url.host, 0).is_loopback:
            raise ValueError("a token is sent only over https")
        return self


class _BusyError(LinkError):
    def __init__(self, message: str, pause_s: float) -> None:
        super().__init__(message)
        self.pause_s = pause_s


class PriceFeed:
    """Calls `on_prices` with all known slots from today on, whenever they change."""

    def __init__(self, config: PriceFeedConfig, clock: Clock, on_prices: Callable[[list[PriceSlot]], object]) -> None:
        self._config, self._clock, self._on_prices = config, clock, on_prices
        self._url = httpx.URL(config.url)
        self._name = self._url.host  # The rest of a URL can hold a secret.
        self._transport: httpx.AsyncHTTPTransport | None = None
        self.slots: list[PriceSlot] = []
        self.is_retail = False
        self.last_error: str | None = None

    async def run(self) -> None:
        """Poll until cancelled. After a failure, try again in a minute, then ever less often."""
        retry_s = _FIRST_RETRY_S
        while True:
            try:
                await self.poll()
                pause_s, retry_s = self._config.interval_seconds, _FIRST_RETRY_S
            except SmgwkitError as error:
                _log.warning("no new prices: %s", self.last_error)
                # A refused token or an unreadable reply does not mend within minutes.
                pause_s = retry_s if isinstance(error, LinkError) else self._config.interval_seconds
                pause_s = max(pause_s, error.pause_s) if isinstance(error, _BusyError) else pause_s
                retry_s = backed_off_s(retry_s, self._config.interval_seconds)
            await self._clock.sleep(pause_s)

    async def poll(self) -> None:
        """Ask once. Raises LinkError where trying again may help, and InputError otherwise."""
        today = self._clock.now().astimezone(BERLIN).date()
        start, end = (datetime.combine(today + timedelta(days), time(0), BERLIN).astimezone(UTC) for days in (0, 2))
        token = ""
        try:
            token = self._token()
            text = await self._fetch(self._request(start, end, token))
            series = await self._clock.in_thread(parse_prices, text, self._name, ReadOptions(self._config.unit))
            if series.slots[-1].end <= self._clock.now():
                raise NoPricesError(f"{self._name}: its prices ended at {series.slots[-1].end.isoformat()}")
        except SmgwkitError as error:
            # Providers quote the request in their errors.
            self.last_error = printable(str(error).replace(token, "***") if token else str(error))
            error.args = (self.last_error,)
            raise error from None
        self.last_error, self.is_retail = None, series.is_retail
        slots = [slot for slot in _merged(self.slots, series.slots) if slot.end > start]
        if slots != self.slots:
            self.slots = slots
            for gap in find_gaps(slots)[:5]:
                _log.warning("%s has no price from %s to %s", self._name, gap.start.isoformat(), gap.end.isoformat())
            self._on_prices(list(slots))

    def _token(self) -> str:
        if (path := self._config.token_file) is None:
            return ""
        token = read_text(path, max_bytes=4096).strip()
        if not (token.isascii() and token.isprintable()) or " " in token:
            raise InputError(f"{path}: the file must hold the token and nothing else")
        return token

    def _request(self, start: datetime, end: datetime, token: str) -> httpx.Request:
        provider = self._config.provider
        headers = {"User-Agent": "smgwkit"}
        if token and provider != "entsoe":
            headers["Authorization"] = f"Bearer {token}"
        if provider == "tibber":
            return httpx.Request("POST", self._url, headers=headers, json={"query": _TIBBER_QUERY})
        asked: dict[str, str] = {
            "plain": {},
            "awattar": {"start": f"{start.timestamp() * 1000:.0f}", "end": f"{end.timestamp() * 1000:.0f}"},
            "energy-charts": {"bzn": "DE-LU", "start": f"{start.timestamp():.0f}", "end": f"{end.timestamp():.0f}"},
            "entsoe": {
                "securityToken": token,
                "documentType": "A44",
                "in_Domain": "10Y1001A1001A82H",
                "out_Domain": "10Y1001A1001A82H",
                "periodStart": f"{start:%Y%m%d%H%M}",
                "periodEnd": f"{end:%Y%m%d%H%M}",
            },
        }[provider]
        missing = {name: value for name, value in asked.items() if name not in self._url.params}
        return httpx.Request("GET", self._url.copy_merge_params(missing) if missing else self._url, headers=headers)

    async def _fetch(self, request: httpx.Request) -> str:
        # The bare transport, because httpx's client logs each URL, and ENTSO-E's holds the token.
        self._transport = self._transport or httpx.AsyncHTTPTransport(limits=httpx.Limits(max_keepalive_connections=0))
        body = bytearray()
        try:
            async with self._clock.timeout(self._config.timeout_seconds):
                reply = await self._transport.handle_async_request(request)
                try:
                    async for chunk in reply.aiter_bytes():
                        body += chunk
                        if len(body) > _MAX_REPLY_BYTES:
                            raise InputError(f"{self._name}: the reply is larger than {_MAX_REPLY_BYTES:,} bytes")
                finally:
                    await asyncio.shield(reply.aclose())
        except TimeoutError:
            raise LinkError(f"{self._name}: no answer within {self._config.timeout_seconds:g} s") from None
        except httpx.HTTPError as error:
            raise LinkError(f"{self._name}: {str(error) or type(error).__name__}") from None
        self._check_status(reply, bytes(body))
        return decode_text(bytes(body), self._name)

    def _check_status(self, reply: httpx.Response, body: bytes) -> None:
        status = reply.status_code
        message = f"{self._name}: HTTP {status} {httpx.codes.get_reason_phrase(status)}"
        if status == 429 or status >= 500:
            asked_s = self._retry_after_s(reply.headers.get("Retry-After", ""))
            raise _BusyError(message, min(asked_s or _RATE_LIMIT_PAUSE_S * (status == 429), _LONGEST_PAUSE_S))
        if status in (401, 403):
            raise InputError(f"{message}; check the token")
        if reply.is_redirect:
            raise InputError(f"{message}; redirects are not followed, so configure the new URL")
        if status != 200 and not any(mark in body for mark in _EXPLANATIONS):
            raise InputError(message)

    def _retry_after_s(self, header: str) -> float:
        if header.isdecimal() and len(header) < 10:
            return int(header)
        try:
            return (parsedate_to_datetime(header) - self._clock.now()).total_seconds()
        except (ValueError, TypeError, OverflowError):
            return 0


def _merged(old: list[PriceSlot], new: list[PriceSlot]) -> list[PriceSlot]:
    """The new slots, and the old ones for times that the reply leaves out."""
    holes = [(gap.start, gap.end) for gap in find_gaps(new)]
    holes += [(datetime.min.replace(tzinfo=UTC), new[0].start), (new[-1].end, datetime.max.replace(tzinfo=UTC))]
    kept = [slot for slot in old if any(start <= slot.start and slot.end <= end for start, end in holes)]
    return sorted([*kept, *new], key=lambda slot: slot.start)
