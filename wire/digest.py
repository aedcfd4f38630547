"""HTTP Digest authentication (RFC 7616) with qop=auth, for both sides."""

import hashlib
import hmac
import re
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ..base.errors import ProtocolError, RefusedError

Algorithm = Literal["SHA-256", "MD5"]

NONCE_LIFETIME_S = 300.0
_MAX_NONCES = 1024
_HASHES = {"SHA-256": hashlib.sha256, "MD5": hashlib.md5}
_PARAMETER = re.compile(r'([\w*-]{1,32}) *= *(?:"((?:[^"\\]|\\.)*)"|([^\s,"]+))')


class StaleNonce(RefusedError):
    """The password was right, for a nonce that no longer counts. The client should simply try again."""


def _parameters(header: str) -> dict[str, str]:
    """Headers arrive as Latin-1; what clients put in them is UTF-8."""
    scheme, _, rest = header.encode("latin-1", "replace").decode(errors="replace").strip().partition(" ")
    if scheme.lower() != "digest":
        return {}
    return {name.lower(): re.sub(r"\\(.)", r"\1", quoted) or bare for name, quoted, bare in _PARAMETER.findall(rest)}


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _response(algorithm: str, given: dict[str, str], password: str, method: str) -> str:
    def digest(*parts: str) -> str:
        return _HASHES[algorithm](":".join(parts).encode()).hexdigest()

    secret = digest(given["username"], given["realm"], password)
    return digest(secret, given["nonce"], given["nc"], given["cnonce"], "auth", digest(method, given["uri"]))


@dataclass
class _Nonce:
    expires_s: float
    count: int = 0


class DigestServer:
    def __init__(self, realm: str, algorithm: Algorithm = "SHA-256") -> None:
        self._realm = realm
        self._algorithm = algorithm
        self._nonces: dict[str, _Nonce] = {}

    def challenge(self, now_s: float, *, stale: bool = False) -> str:
        if len(self._nonces) >= _MAX_NONCES:
            del self._nonces[next(iter(self._nonces))]
        nonce = secrets.token_hex(16)
        self._nonces[nonce] = _Nonce(now_s + NONCE_LIFETIME_S)
        header = f'Digest realm={_quoted(self._realm)}, qop="auth", algorithm={self._algorithm}, nonce="{nonce}"'
        return header + ", charset=UTF-8" + (", stale=true" if stale else "")

    def verify(
        self, header: str, method: str, target: str, password_of: Callable[[str], str | None], now_s: float
    ) -> str:
        """Give the user's name, or raise RefusedError. Each header counts once, and for one request target."""
        given = _parameters(header)
        if not {"username", "realm", "nonce", "uri", "nc", "cnonce", "response"} <= given.keys():
            raise RefusedError("this is no Digest authorization with qop=auth")
        if given["realm"] != self._realm or given["uri"] != target or not re.fullmatch(r"[0-9a-fA-F]{8}", given["nc"]):
            raise RefusedError("the authorization is not for this request")
        password = password_of(given["username"])
        expected = _response(self._algorithm, given, password or "", method)
        if not hmac.compare_digest(expected.encode(), given["response"].encode()) or not password:
            raise RefusedError("wrong user name or password")
        nonce, count = self._nonces.get(given["nonce"]), int(given["nc"], 16)
        if nonce is None or now_s >= nonce.expires_s or count <= nonce.count:
            raise StaleNonce("the nonce has expired, or this authorization was used before")
        nonce.count = count
        return given["username"]


class DigestClient:
    def __init__(self, username: str, password: str) -> None:
        self._username, self._password = username, password
        self._challenge: dict[str, str] = {}
        self._count = 0

    def take_challenge(self, header: str) -> None:
        challenge = _parameters(header)
        if not {"realm", "nonce"} <= challenge.keys() or challenge.setdefault("algorithm", "MD5") not in _HASHES:
            raise ProtocolError("the server asks for something other than Digest with SHA-256 or MD5")
        if not all(text.isascii() and text.isprintable() for text in challenge.values()):
            raise ProtocolError("the server's Digest challenge is not plain ASCII")
        self._challenge, self._count = challenge, 0

    def headers(self, method: str, target: str) -> dict[str, str]:
        """Empty until a challenge has been taken."""
        if not self._challenge:
            return {}
        self._count += 1
        algorithm, count = self._challenge["algorithm"], f"{self._count:08x}"
        given = {name: text for name, text in self._challenge.items() if name in ("realm", "nonce", "opaque")}
        given |= {"username": self._username, "uri": target, "cnonce": secrets.token_hex(8)}
        given["response"] = _response(algorithm, {**given, "nc": count}, self._password, method)
        quoted = ", ".join(f"{name}={_quoted(text)}" for name, text in given.items())
        return {"authorization": f"Digest {quoted}, qop=auth, algorithm={algorithm}, nc={count}"}
