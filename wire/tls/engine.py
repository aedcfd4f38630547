"""Mutual TLS on memory buffers."""

from collections.abc import Callable
from dataclasses import dataclass

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from OpenSSL import SSL

from ...base.address import is_ip_address
from ...base.errors import InputError, ProtocolError, RefusedError
from ...pki.identity import Identity
from ..engine import Engine
from . import openssl
from .client_hello import ClientHello, parse_client_hello
from .errors import TlsError, explain
from .policy import BRAINPOOL_SCHEMES, CONFORMANT, CURVES, SIGNATURE_ALGORITHMS, TlsPolicy

# Gets the peer's chain, leaf first, and raises RefusedError to end the handshake with a fatal alert.
PeerCheck = Callable[[list[x509.Certificate]], object]

_PROTOCOLS = {"1.0": SSL.TLS1_VERSION, "1.1": SSL.TLS1_1_VERSION, "1.2": SSL.TLS1_2_VERSION, "1.3": SSL.TLS1_3_VERSION}
# OpenSSL picks the alert from an X509_V_ERR code. These are for the `reason` of a refusal.
_ALERT_CODES = {"expired": 10, "unknown-issuer": 20, "revoked": 23}
_BAD_CERTIFICATE = 28


class TlsContext:
    """The costly part of an end, made once for many connections."""

    def __init__(
        self,
        identity: Identity | None,
        *,
        server: bool,
        policy: TlsPolicy = CONFORMANT,
        key_log: Callable[[bytes], None] | None = None,
    ) -> None:
        self.server = server
        self.policy = policy
        self.own_curve = _curve_of(identity.certificate) if identity else ""
        self.openssl = context = SSL.Context(SSL.TLS_METHOD)
        context.set_min_proto_version(_PROTOCOLS[min(policy.versions)])
        context.set_max_proto_version(_PROTOCOLS[max(policy.versions)])
        # Without resumption every connection checks its certificates, and no session outlives its 48 hours.
        context.set_options(SSL.OP_NO_TICKET | SSL.OP_NO_COMPRESSION | SSL.OP_CIPHER_SERVER_PREFERENCE)
        context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
        context.set_options(0 if policy.allow_renegotiation else SSL.OP_NO_RENEGOTIATION)
        # RFC 5746 protects renegotiation, which never happens here. TR-03116-3 does not ask a peer for it.
        context.set_options(SSL.OP_LEGACY_SERVER_CONNECT)
        context.set_mode(SSL.MODE_RELEASE_BUFFERS)
        if older_suites := [suite for suite in policy.suites if not suite.startswith("TLS_")]:
            context.set_cipher_list(":".join(older_suites).encode())
        context.set_tls13_ciphersuites(":".join(suite for suite in policy.suites if suite.startswith("TLS_")).encode())
        required = SSL.VERIFY_FAIL_IF_NO_PEER_CERT if policy.require_client_certificate else 0
        openssl.configure(
            context, policy.group_list(server=server), ":".join(SIGNATURE_ALGORITHMS), SSL.VERIFY_PEER | required
        )
        if key_log:
            context.set_keylog_callback(lambda _connection, line: key_log(line))
        if identity:
            self._use(identity)

    def _use(self, identity: Identity) -> None:
        try:
            self.openssl.use_certificate(identity.certificate)
            self.openssl.use_privatekey(identity.key)
            for issuer in identity.chain:
                self.openssl.add_extra_chain_cert(issuer)
        except (SSL.Error, TypeError) as error:
            subject = identity.certificate.subject.rfc4514_string()
            raise InputError(f"the certificate and key of {subject} cannot be used for TLS: {error}") from error


@dataclass(frozen=True)
class TlsParameters:
    version: str
    suite: str
    group: str


class TlsEngine(Engine):
    """One end of one TLS session."""

    closes_in_kind = True
    # For a trace: gets whether the plain text is outgoing, and the text.
    on_plain: Callable[[bool, bytes], object] | None = None

    def __init__(self, context: TlsContext, check_peer: PeerCheck, server_name: str | None = None) -> None:
        self.established = False
        self.peer_chain: list[x509.Certificate] = []
        self.hello: ClientHello | None = None
        self._context = context
        self._check_peer = check_peer
        self._session = openssl.Session(context.openssl)
        self._hello_bytes = b""
        self._output = b""
        self._is_tls_1_2 = False
        if context.server:
            self._session.connection.set_accept_state()
            return
        self._session.connection.set_connect_state()
        if server_name:
            self._session.connection.set_tlsext_host_name(server_name.encode())
        self._handshake()

    @property
    def is_server(self) -> bool:
        return self._context.server

    @property
    def connection(self) -> SSL.Connection:
        return self._session.connection

    @property
    def parameters(self) -> TlsParameters:
        connection = self._session.connection
        return TlsParameters(
            connection.get_protocol_version_name(),
            connection.get_cipher_name() or "",
            connection.get_group_name() or "",
        )

    def receive(self, data: bytes) -> bytes:
        if self.error or self.peer_closed:
            return b""
        session = self._session
        if self.established:
            plain = session.decrypt(data)
        else:
            self._continue_handshake(data)
            if not self.established:
                return b""
            plain = session.read()
        if self.on_plain and plain:
            self.on_plain(False, plain)
        if session.failure:
            self.error = explain(session.failure, self._context.policy, None, self._context.own_curve)
        # In TLS 1.2, reading makes OpenSSL speak only to answer a renegotiation.
        if (self._is_tls_1_2 or self.error) and (answer := session.take_output()):
            self._output += answer
            if not self.error and not self._context.policy.allow_renegotiation:
                self.error = TlsError("the peer tried to renegotiate, which TR-03116-3 forbids")
        self.peer_closed = session.close_notified
        return plain

    def send(self, plain: bytes) -> bytes:
        if self.on_plain:
            self.on_plain(True, plain)
        records = self._session.encrypt(plain)
        return self.take_output() + records if self._output else records

    def take_output(self) -> bytes:
        output, self._output = self._output, b""
        return output

    def close(self) -> None:
        if self.established and not self._session.failure:
            self._session.shutdown()
            self._output += self._session.take_output()

    def _continue_handshake(self, data: bytes) -> None:
        if self._context.server and not self.hello:
            self._hello_bytes += data
            try:
                self.hello = parse_client_hello(self._hello_bytes)
            except ProtocolError as error:
                self.error = error
            if not self.hello:
                return
            data, self._hello_bytes = self._hello_bytes, b""
            self._avoid_unusable_version(self.hello)
        self._session.feed(data)
        self._handshake()

    def _avoid_unusable_version(self, hello: ClientHello) -> None:
        """Many clients offer TLS 1.3 but know Brainpool only in 1.2. OpenSSL would pick 1.3, and then fail."""
        scheme = BRAINPOOL_SCHEMES.get(self._context.own_curve)
        if scheme and scheme not in hello.signature_schemes and "1.2" in self._context.policy.versions:
            self._session.connection.set_options(SSL.OP_NO_TLSv1_3)

    def _handshake(self) -> None:
        session, policy = self._session, self._context.policy
        complete = session.handshake(self._judge)
        self._output += session.take_output()
        if self.error:
            return
        if session.failure:
            self.error = explain(session.failure, policy, self.hello, self._context.own_curve)
        elif session.close_notified:
            self.error = TlsError("the peer closed TLS during the handshake")
        elif complete and not self.peer_chain and (policy.require_client_certificate or not self._context.server):
            self.error = TlsError("the peer was not authenticated")
        elif complete:
            self.established = True
            self._is_tls_1_2 = session.connection.get_protocol_version() < SSL.TLS1_3_VERSION

    def _judge(self, chain: list[x509.Certificate]) -> int:
        try:
            if (curve := _curve_of(chain[0])) not in (*CURVES, *self._context.policy.curves):
                raise RefusedError(f"its key is {curve}, which TR-03116-3 does not allow")
            self._check_peer(chain)
        except (RefusedError, ValueError) as refusal:  # ValueError: a field that is parsed only when it is read
            self.error = TlsError(f"the peer's certificate was refused: {refusal}")
            self.error.__cause__ = refusal
            return _ALERT_CODES.get(getattr(refusal, "reason", ""), _BAD_CERTIFICATE)
        self.peer_chain = chain
        return 0


def server_name_for(host: str, fallback: str) -> str:
    """A client must send a server name (REQ.TA.TLS.OpenWanSessionAsClient.30 and OpenHanSessionAsClient.30).

    RFC 6066 allows neither an IP address nor a final dot there.
    """
    return fallback if is_ip_address(host) else host.removesuffix(".")


def _curve_of(certificate: x509.Certificate) -> str:
    try:
        key = certificate.public_key()
    except (UnsupportedAlgorithm, ValueError):
        return "of an unknown kind"
    return key.curve.name if isinstance(key, ec.EllipticCurvePublicKey) else "not an ECDSA key"
