"""The consumer interface: HKS1 by client certificate, HKS2 by HTTP Digest. The login alone decides whose data it is."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any
from urllib.parse import parse_qsl

from cryptography import x509

from ...base.errors import InputError, RefusedError, StorageError
from ...base.times import parse_instant
from ...link.clock import Clock
from ...link.rate import HostRates
from ...link.service import Service
from ...link.tunnel.channel import Channel
from ...link.tunnel.credentials import Credentials, check_pinned
from ...link.tunnel.http import Request, Response, serve_http
from ...link.tunnel.listener import Listener
from ...profiles.models.connections import HanProfile, HanRole, HanScenario
from ...wire.digest import DigestServer, StaleNonce
from ...wire.meters.reports import CONSUMER_PATH, Value
from ..logbook import MAX_PAGE_RECORDS
from .config import ConsumerInterfaceConfig
from .host import Host
from .store import MeteringStore

MAX_ROWS = 10_000
MAX_REPORTS = 100
MAX_REQUESTS_PER_SECOND = 20
_WRONG_LOGINS, _LOCKED_S = 10, 300.0
_MAX_TRACKED_HOSTS = 1000
_SPAN = ("from", "until")
_PAGES = {"current": (), "readings": _SPAN, "values": _SPAN, "reports": _SPAN, "profiles": (), "log": ("after",)}


class ConsumerInterface(Service):
    def __init__(
        self,
        config: ConsumerInterfaceConfig,
        credentials: Credentials,
        store: MeteringStore,
        current: Callable[[str], list[Value]],
        host: Host,
        clock: Clock,
    ) -> None:
        super().__init__()
        self._store = store
        self._current = current
        self._host = host
        self._clock = clock
        self._digest = DigestServer(host.keys.device_id.lower(), config.digest_algorithm)
        self._wrong_logins: dict[str, tuple[int, float]] = {}  # by source host: how many, and when they are forgotten
        self._rates = HostRates(MAX_REQUESTS_PER_SECOND)
        make_engine = partial(credentials.server, self._check_certificate)
        self.listener = Listener(
            "the consumer interface",
            config.listen,
            make_engine,
            self._serve,
            clock,
            limits=config.limits,
            lets_strangers_in=True,
        )

    async def start(self) -> None:
        await self.add(self.listener)

    def _logins(self, scenario: HanScenario) -> list[HanProfile]:
        now = self._clock.now()
        return [
            each
            for each in self._host.profiles.han
            if each.scenario is scenario
            and each.role is HanRole.CONSUMER
            and each.consumer_id
            and each.is_active_at(now)
        ]

    def _check_certificate(self, chain: list[x509.Certificate]) -> str:
        """Give the consumer whose certificate this is."""
        consumers = {
            each.certificate.leaf: each.consumer_id for each in self._logins(HanScenario.HKS1) if each.certificate
        }
        check_pinned(chain[0], consumers, self._clock, "an active HKS1 consumer profile")
        return consumers[chain[0]] or ""

    async def _serve(self, channel: Channel) -> None:
        # Who is calling may not be known yet, so the strictest session limit of all logins holds.
        logins = self._logins(HanScenario.HKS1) + self._logins(HanScenario.HKS2)
        timer = self._clock.call_later(min((each.session_seconds for each in logins), default=60), channel.close)
        try:
            await serve_http(
                channel, self._clock, partial(self._answer, channel), max_body_bytes=4096, rates=self._rates
            )
        finally:
            timer.cancel()

    async def _answer(self, channel: Channel, request: Request) -> Response:
        """Each request is checked against the profiles of now, so a withdrawn login ends at once."""
        try:
            if channel.tls.peer_chain:
                consumer = self._check_certificate(channel.tls.peer_chain)
            elif isinstance(consumer := self._log_in(channel.peer.host, request), Response):
                return consumer
            self.listener.keep(channel)
            if request.method not in ("GET", "HEAD"):
                return _json(405, {"error": "this interface only reads"}, allow="GET, HEAD")
            return await self._page(consumer, request.target)
        except RefusedError as error:
            return _json(403, {"error": str(error)})
        except InputError as error:
            return _json(400, {"error": str(error)})
        except StorageError:
            return _json(503, {"error": "the gateway cannot read its storage"})

    def _log_in(self, source: str, request: Request) -> str | Response:
        now_s = self._clock.monotonic_s()
        wrong, forgotten_s = self._wrong_logins.get(source, (0, 0))
        wrong = wrong if now_s < forgotten_s else 0
        if wrong >= _WRONG_LOGINS:
            return _json(429, {"error": "too many wrong logins"}, **{"retry-after": f"{forgotten_s - now_s:.0f}"})
        is_stale = False
        if header := request.headers.get("authorization"):
            logins = {each.username: each for each in self._logins(HanScenario.HKS2)}
            passwords = {name: each.password.get_secret_value() for name, each in logins.items() if each.password}
            try:
                name = self._digest.verify(header, request.method, request.target, passwords.get, now_s)
                return logins[name].consumer_id or ""
            except StaleNonce:
                is_stale = True
            except RefusedError as error:
                if len(self._wrong_logins) >= _MAX_TRACKED_HOSTS:
                    del self._wrong_logins[next(iter(self._wrong_logins))]
                self._wrong_logins[source] = (wrong + 1, now_s + _LOCKED_S)
                self._host.logbook.system("login", f"refused an HKS2 login from {source}: {error}", "W")
        challenge = self._digest.challenge(now_s, stale=is_stale)
        return _json(
            401, {"error": "log in with HTTP Digest, or a client certificate"}, **{"www-authenticate": challenge}
        )

    async def _page(self, consumer: str, target: str) -> Response:
        path, _, query = target.partition("?")
        page = path.rstrip("/").removeprefix(CONSUMER_PATH).removeprefix("/")
        if page and not (page in _PAGES and path.startswith(CONSUMER_PATH + "/")):
            return _json(404, {"error": f"no such page; see {CONSUMER_PATH}"})
        # An offset's plus sign arrives as a space from clients that do not escape it.
        given = {name: text.replace(" ", "+") for name, text in parse_qsl(query, keep_blank_values=True)}
        if unknown := given.keys() - set(_PAGES.get(page, ())):
            raise InputError(f"this page has no parameter {min(unknown)[:40]!r}")
        body: dict[str, Any] = {"gateway": self._host.keys.device_id, "consumer": consumer}
        if not page:
            body["pages"] = [f"{CONSUMER_PATH}/{each}" for each in _PAGES]
        elif page == "profiles":
            own = [each for each in self._host.profiles.evaluation if each.consumer_id == consumer]
            body["profiles"] = [each.model_dump(mode="json", exclude_none=True) for each in own]
        elif page == "current":
            body["readings"] = [each.model_dump(mode="json") for each in self._current(consumer)]
            body["registers"] = await self._clock.in_thread(self._registers, consumer)
        elif page == "log":
            if not re.fullmatch(r"[0-9]{1,17}", after := given.get("after", "0")):
                raise InputError("after is a record number")
            records = await self._host.logbook.read("consumer", "consumer", consumer_id=consumer, after=int(after))
            body["log"] = [each.model_dump(mode="json") for each in records]
            body["truncated"] = len(records) == MAX_PAGE_RECORDS
        else:
            limit = MAX_REPORTS if page == "reports" else MAX_ROWS
            rows = await self._clock.in_thread(self._stored, page, consumer, *self._span(given), limit + 1)
            body |= {page: rows[:limit], "truncated": len(rows) > limit}
        return _json(200, body)

    def _span(self, given: dict[str, str]) -> tuple[datetime, datetime]:
        try:
            end = parse_instant(given["until"]) if "until" in given else self._clock.now()
            return parse_instant(given["from"]) if "from" in given else end - timedelta(days=1), end
        except (ValueError, OverflowError) as error:
            raise InputError(str(error)) from None

    def _registers(self, consumer: str) -> list[dict[str, object]]:
        return [
            {"profile": profile.id, **value.model_dump(mode="json")}
            for profile in self._host.profiles.evaluation
            if profile.consumer_id == consumer
            for value in self._store.state_of(profile).last_sound
            if value.kind != "reading"
        ]

    def _stored(self, page: str, consumer: str, start: datetime, end: datetime, limit: int) -> list[dict[str, object]]:
        if page == "readings":
            return [value.model_dump(mode="json") for value in self._store.readings(consumer, start, end, limit)]
        if page == "values":
            entries = self._store.entries(consumer, start, end, limit)
            return [{"profile": profile, **value.model_dump(mode="json")} for profile, value in entries]
        return [
            {
                "partner": partner,
                "delivered_at": datetime.fromtimestamp(at, UTC).isoformat(),
                **report.model_dump(mode="json"),
            }
            for partner, at, report in self._store.sent(consumer, start, end, limit)
        ]


def _json(status: int, body: object, **headers: str) -> Response:
    response = Response.json(body, status)
    private = {"cache-control": "no-store", "x-content-type-options": "nosniff"}
    return Response(status, response.body + b"\n", {**response.headers, **private, **headers})
