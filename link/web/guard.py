"""What every request passes before the application sees it: limits, the Host and cross-site checks, and the login."""

import ipaddress
import logging
import time
from collections.abc import Collection
from urllib.parse import parse_qs, urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..clock import Clock
from ..rate import HostRates
from .config import WebConfig
from .login import LoginFailure, Logins

log = logging.getLogger(__name__)

SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_READING_METHODS = ("GET", "HEAD")


class Guard:
    """It answers `POST /login` and `POST /logout` itself. `/login`, `/static/` and `public` need no login."""

    def __init__(self, app: ASGIApp, config: WebConfig, clock: Clock, cookie: str, public: Collection[str]) -> None:
        self._app = app
        self._config = config
        self._clock = clock
        self._cookie = cookie
        self._public = {"/login", *public}
        self._names = {name.lower().rstrip(".") for name in ("localhost", config.listen.host, *config.hosts)}
        self._logins = Logins(config)
        self._rates = HostRates(config.limits.max_requests_per_second)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_secured(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in SECURITY_HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        request = Request(scope, receive)
        try:
            outcome = self._check(request) or await self._read_body(request)
        except ClientDisconnect:
            return
        if isinstance(outcome, Response):
            await outcome(scope, receive, send_secured)
        elif request.method == "POST" and scope["path"] in ("/login", "/logout"):
            answer = self._log_in(request, outcome) if scope["path"] == "/login" else self._log_out(request)
            await answer(scope, receive, send_secured)
        else:
            await self._app(scope, _replaying(outcome, receive), send_secured)

    def _check(self, request: Request) -> Response | None:
        if not self._rates.take(_host_of(request), time.monotonic()):  # Browsers live in real time, whatever the clock.
            # Closing drops the requests that are queued behind this one.
            return _refusal(429, "too many requests", {"Retry-After": "1", "Connection": "close"})
        if not self._is_our_name(request.headers.get("host", "")):
            return _refusal(421, "this server is not known by that name; add it to `hosts` in the web config")
        if request.method not in _READING_METHODS and _is_cross_site(request):
            return _refusal(403, "requests from other sites are refused")
        path: str = request.scope["path"]
        if self._logins.is_open or path in self._public or path.startswith("/static/") or self._is_known(request):
            return None
        if self._config.password and "text/html" in request.headers.get("accept", ""):
            return RedirectResponse("/login", 303)
        return _refusal(401, "log in, or send a bearer token", {"WWW-Authenticate": "Bearer"})

    def _is_our_name(self, header: str) -> bool:
        """Against DNS rebinding, which needs a name: an address is always ours."""
        try:
            name = (urlsplit(f"//{header}").hostname or "").rstrip(".")
            return name in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False

    def _is_known(self, request: Request) -> bool:
        if authorization := request.headers.get("authorization"):
            return self._logins.has_token(authorization)
        return self._logins.has_session(request.cookies.get(self._cookie, ""), self._clock.monotonic_s())

    async def _read_body(self, request: Request) -> bytes | Response:
        limit = self._config.limits.max_body_bytes
        too_large = _refusal(413, f"a request may hold at most {limit} bytes", {"Connection": "close"})
        if int(request.headers.get("content-length", 0)) > limit:
            return too_large
        body = bytearray()
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                return too_large
        return bytes(body)

    def _log_in(self, request: Request, body: bytes) -> Response:
        password = parse_qs(body.decode(errors="replace")).get("password", [""])[0]
        outcome = self._logins.log_in(password, _host_of(request), self._clock.monotonic_s())
        if isinstance(outcome, LoginFailure):
            if outcome is LoginFailure.WRONG:
                log.warning("a wrong password came from %s", _host_of(request))
            return RedirectResponse(f"/login?failed={outcome}", 303)
        answer = RedirectResponse("/", 303)
        lasts_s, is_https = int(self._config.session_seconds), self._config.certificate is not None
        answer.set_cookie(self._cookie, outcome, max_age=lasts_s, httponly=True, samesite="lax", secure=is_https)
        return answer

    def _log_out(self, request: Request) -> Response:
        self._logins.log_out(request.cookies.get(self._cookie, ""))
        answer = RedirectResponse("/login", 303)
        answer.delete_cookie(self._cookie)
        return answer


def _is_cross_site(request: Request) -> bool:
    """Browsers send one of these headers with every request that can change something; programs send neither."""
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")
    return origin is not None and origin.partition("://")[2].lower() != request.headers.get("host", "").lower()


def _host_of(request: Request) -> str:
    return request.client.host if request.client else ""


def _refusal(status: int, detail: str, headers: dict[str, str] | None = None) -> Response:
    return JSONResponse({"detail": detail}, status, headers)


def _replaying(body: bytes, receive: Receive) -> Receive:
    waiting: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay
