"""Who may use a web server: people by password and session, programs by token. It has no I/O and no clock."""

import hashlib
import hmac
import secrets
from enum import StrEnum

from ..rate import backed_off_s
from .config import WebConfig

FREE_ATTEMPTS = 5
_LONGEST_BLOCK_S = 900
_MAX_SESSIONS = 1000
_MAX_TRACKED_HOSTS = 10_000


class LoginFailure(StrEnum):
    WRONG = "wrong"
    THROTTLED = "throttled"


class Logins:
    """Sessions live in memory, so a restart logs everyone out. Times are monotonic seconds."""

    def __init__(self, config: WebConfig) -> None:
        self.is_open = config.password is None and not config.tokens
        self._password = _digest(config.password.get_secret_value()) if config.password else None
        self._tokens = [_digest(token.get_secret_value()) for token in config.tokens]
        self._session_s = config.session_seconds
        self._expires_s: dict[bytes, float] = {}
        self._failures: dict[str, tuple[int, float]] = {}

    def log_in(self, password: str, host: str, now_s: float) -> str | LoginFailure:
        """A new session's cookie. After five failures a host waits, twice as long each time."""
        count, blocked_until_s = self._failures.get(host, (0, now_s))
        if now_s < blocked_until_s:
            return LoginFailure.THROTTLED
        self._failures.pop(host, None)
        if self._password is None or not hmac.compare_digest(_digest(password), self._password):
            count += 1
            wait_s = 0 if count < FREE_ATTEMPTS else backed_off_s(15, _LONGEST_BLOCK_S, count - FREE_ATTEMPTS)
            self._failures[host] = (count, now_s + wait_s)
            if len(self._failures) > _MAX_TRACKED_HOSTS:
                del self._failures[next(iter(self._failures))]
            return LoginFailure.WRONG
        cookie = secrets.token_urlsafe(32)
        self._expires_s[_digest(cookie)] = now_s + self._session_s
        if len(self._expires_s) > _MAX_SESSIONS:
            del self._expires_s[next(iter(self._expires_s))]
        return cookie

    def log_out(self, cookie: str) -> None:
        self._expires_s.pop(_digest(cookie), None)

    def has_session(self, cookie: str, now_s: float) -> bool:
        return now_s < self._expires_s.get(_digest(cookie), now_s)

    def has_token(self, authorization: str) -> bool:
        scheme, _, token = authorization.partition(" ")
        given = _digest(token.strip())
        return scheme.lower() == "bearer" and any(hmac.compare_digest(given, known) for known in self._tokens)


def _digest(secret: str) -> bytes:
    """Of equal length, so that comparing two tells nothing."""
    return hashlib.sha256(secret.encode(errors="replace")).digest()
