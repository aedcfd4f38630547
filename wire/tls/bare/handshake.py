"""A client's one full TLS 1.2 handshake with ECDHE and ECDSA (RFC 5246, 7.4; RFC 8422; RFC 7627)."""

import hashlib
import hmac
import secrets
from collections.abc import Callable, Generator

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from ....pki.identity import Identity
from ..client_hello import Cursor
from ..policy import GROUPS, TlsPolicy
from .records import CHANGE_CIPHER_SPEC, GCM_SUITES, HANDSHAKE, TLS_1_2, Direction, Suite, vector

_CLIENT_HELLO, _SERVER_HELLO, _CERTIFICATE, _SERVER_KEY_EXCHANGE, _CERTIFICATE_REQUEST = 1, 2, 11, 12, 13
_SERVER_HELLO_DONE, _CERTIFICATE_VERIFY, _CLIENT_KEY_EXCHANGE, _FINISHED = 14, 15, 16, 20
_SERVER_NAME, _GROUPS, _POINT_FORMATS, _SIGNATURE_SCHEMES, _ENCRYPT_THEN_MAC, _EXTENDED_MASTER = 0, 10, 11, 13, 22, 23
_NAMED_CURVE = 3
_CURVES = {
    each.name: each
    for each in (ec.SECP256R1(), ec.SECP384R1(), ec.BrainpoolP256R1(), ec.BrainpoolP384R1(), ec.BrainpoolP512R1())
}
_HASHES = {b"\4\3": hashes.SHA256(), b"\5\3": hashes.SHA384(), b"\6\3": hashes.SHA512()}
UNEXPECTED_MESSAGE, _BAD_CERTIFICATE, _ILLEGAL_PARAMETER, _DECRYPT_ERROR = 10, 42, 47, 51
_PROTOCOL_VERSION, _UNSUPPORTED_EXTENSION = 70, 110

# Is sent each whole handshake message of the server, and None for its ChangeCipherSpec.
Steps = Generator[None, bytes | None, None]


class Abort(Exception):
    """We end the session with this fatal alert. The words are those that OpenSSL has for the same fault."""

    def __init__(self, alert: int, words: str) -> None:
        super().__init__(words)
        self.alert = alert


class Handshake:
    """`steps` reads from top to bottom as the messages must come, so none can be skipped or repeated."""

    def __init__(self, identity: Identity | None, policy: TlsPolicy, send: Callable[[int, bytes], None]) -> None:
        self.suite: Suite | None = None
        self.curve = ""
        self.client_random, self.master = secrets.token_bytes(32), b""
        self.outgoing: Direction | None = None
        self.incoming: Direction | None = None
        self._identity, self._send = identity, send
        self._suites = {code: suite for code, suite in GCM_SUITES.items() if suite.name in policy.suites}
        self._curves = {GROUPS[curve][0]: curve for curve in reversed(policy.curves)}
        self._transcript = b""

    def steps(self, server_name: str | None, judge: Callable[[list[x509.Certificate]], None]) -> Steps:
        offered = self._say_hello(server_name)
        suite, server_random, extended = self._read_hello(self._take((yield), _SERVER_HELLO), offered)
        self.suite, randoms = suite, self.client_random + server_random
        chain = _read_chain(self._take((yield), _CERTIFICATE))
        judge(chain)
        their_share = self._read_share(self._take((yield), _SERVER_KEY_EXCHANGE), chain[0], randoms)
        message, scheme = (yield), None
        requested = message is not None and message[0] == _CERTIFICATE_REQUEST
        if requested:
            scheme = _choose_scheme(self._take(message, _CERTIFICATE_REQUEST))
            message = yield
        self._take(message, _SERVER_HELLO_DONE)

        identity = self._identity if scheme else None
        if requested:
            own = [each.public_bytes(Encoding.DER) for each in identity.certificates] if identity else []
            self._say(_CERTIFICATE, vector(3, b"".join(vector(3, each) for each in own)))
        share = ec.generate_private_key(their_share.curve)
        point = share.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        self._say(_CLIENT_KEY_EXCHANGE, vector(1, point))
        label, seed = (b"extended master secret", self._digest(suite)) if extended else (b"master secret", randoms)
        self.master = suite.expand(share.exchange(ec.ECDH(), their_share), label, seed, 48)
        if identity and scheme:
            signature = identity.key.sign(self._transcript, ec.ECDSA(_HASHES[scheme]))
            self._say(_CERTIFICATE_VERIFY, scheme + vector(2, signature))
        self._send(CHANGE_CIPHER_SPEC, b"\1")
        self.outgoing, incoming = suite.directions(self.master, self.client_random, server_random)
        self._say(_FINISHED, suite.expand(self.master, b"client finished", self._digest(suite), 12))

        expected = suite.expand(self.master, b"server finished", self._digest(suite), 12)
        if (yield) is not None:
            raise Abort(UNEXPECTED_MESSAGE, "unexpected message")
        self.incoming = incoming
        if not hmac.compare_digest((yield) or b"", bytes([_FINISHED]) + vector(3, expected)):
            raise Abort(_DECRYPT_ERROR, "digest check failed")

    def _say_hello(self, server_name: str | None) -> set[int]:
        extensions = {_SERVER_NAME: vector(2, b"\0" + vector(2, server_name.encode()))} if server_name else {}
        extensions |= {
            _GROUPS: vector(2, b"".join(code.to_bytes(2) for code in self._curves)),
            _POINT_FORMATS: vector(1, b"\0"),
            _SIGNATURE_SCHEMES: vector(2, b"".join(_HASHES)),
            _ENCRYPT_THEN_MAC: b"",  # TR-03116-3, 4.2.2.2, has every client offer it. GCM is not changed by it.
            _EXTENDED_MASTER: b"",
        }
        suites = vector(2, b"".join(code.to_bytes(2) for code in self._suites))
        listed = vector(2, b"".join(kind.to_bytes(2) + vector(2, body) for kind, body in extensions.items()))
        self._say(_CLIENT_HELLO, TLS_1_2 + self.client_random + vector(1, b"") + suites + vector(1, b"\0") + listed)
        return set(extensions)

    def _read_hello(self, body: Cursor, offered: set[int]) -> tuple[Suite, bytes, bool]:
        if body.take(2) != TLS_1_2:
            raise Abort(_PROTOCOL_VERSION, "unsupported protocol")
        random, _session_id = body.take(32), body.vector(1)
        if not (suite := self._suites.get(body.number(2))):
            raise Abort(_ILLEGAL_PARAMETER, "wrong cipher returned")
        if body.number(1):
            raise Abort(_ILLEGAL_PARAMETER, "unsupported compression algorithm")
        listed, answered = Cursor(body.vector(2) if body else b""), set[int]()
        while listed:
            answered.add(listed.number(2))
            listed.vector(2)
        if answered - offered:
            raise Abort(_UNSUPPORTED_EXTENSION, "unsolicited extension")
        return suite, random, _EXTENDED_MASTER in answered

    def _read_share(self, body: Cursor, certificate: x509.Certificate, randoms: bytes) -> ec.EllipticCurvePublicKey:
        group, point, scheme, signature = body.take(3), body.vector(1), body.take(2), body.vector(2)
        if group[0] != _NAMED_CURVE or not (curve := self._curves.get(int.from_bytes(group[1:]))):
            raise Abort(_ILLEGAL_PARAMETER, "wrong curve")
        key = certificate.public_key()
        if scheme not in _HASHES or not isinstance(key, ec.EllipticCurvePublicKey):
            raise Abort(_ILLEGAL_PARAMETER, "wrong signature type")
        self.curve = curve
        try:
            key.verify(signature, randoms + group + vector(1, point), ec.ECDSA(_HASHES[scheme]))
            return ec.EllipticCurvePublicKey.from_encoded_point(_CURVES[curve], point)
        except InvalidSignature:
            raise Abort(_DECRYPT_ERROR, "bad signature") from None
        except ValueError:
            raise Abort(_ILLEGAL_PARAMETER, "bad ecpoint") from None

    def _take(self, message: bytes | None, kind: int) -> Cursor:
        if message is None or message[0] != kind:
            raise Abort(UNEXPECTED_MESSAGE, "unexpected message")
        self._transcript += message
        return Cursor(message[4:])

    def _say(self, kind: int, body: bytes) -> None:
        message = bytes([kind]) + vector(3, body)
        self._transcript += message
        self._send(HANDSHAKE, message)

    def _digest(self, suite: Suite) -> bytes:
        return hashlib.new(suite.hash, self._transcript).digest()


def _read_chain(body: Cursor) -> list[x509.Certificate]:
    listed, chain = Cursor(body.vector(3)), list[x509.Certificate]()
    try:
        while listed or not chain:
            chain.append(x509.load_der_x509_certificate(listed.vector(3)))
    except (ValueError, x509.InvalidVersion, UnsupportedAlgorithm):
        raise Abort(_BAD_CERTIFICATE, "unreadable certificate") from None
    return chain


def _choose_scheme(request: Cursor) -> bytes | None:
    request.vector(1)
    listed = request.vector(2)
    accepted = {listed[at : at + 2] for at in range(0, len(listed), 2)}
    return next((scheme for scheme in _HASHES if scheme in accepted), None)
