"""Mutual TLS on memory buffers."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from OpenSSL import SSL

from ...base.address import is_ip_address
from ...base.errors import ProtocolError, RefusedError
from ..engine import Engine
from . import openssl
from .bare.session import BareSession
from .client_hello import ClientHello, parse_client_hello
from .context import TlsContext as TlsContext
from .context import curve_of
from .errors import Progress, Stage, TlsError, explain, explain_silence
from .policy import BRAINPOOL_SCHEMES, CURVES, GROUPS

# Gets the peer's chain, leaf first, and raises RefusedError to end the handshake with a fatal alert.
PeerCheck = Callable[[list[x509.Certificate]], object]

# OpenSSL picks the alert from an X509_V_ERR code. These are for the `reason` of a refusal.
_ALERT_CODES = {"expired": 10, "unknown-issuer": 20, "revoked": 23}
_BAD_CERTIFICATE = 28
_TLS_1_3 = 0x0304
_RENEGOTIATION_INFO, _RENEGOTIATION_SCSV = 0xFF01, 0x00FF
_ILLEGAL_PARAMETER_RECORD = bytes.fromhex("15 0303 0002 02 2f")
# What a HelloRetryRequest has in place of a random (RFC 8446, 4.1.3).
_RETRY_RANDOM = hashlib.sha256(b"HelloRetryRequest").digest()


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
        self._hello_bytes = b""
        self._output = b""
        self._is_tls_1_2 = False
        self._has_had_data = False
        self._stage = Stage.START if context.server else Stage.CLIENT_HELLO
        self._session: openssl.Session | BareSession
        if context.server or context.policy.sends_renegotiation_info:
            self._session = openssl.Session(context.openssl, server=context.server, server_name=server_name)
        else:
            self._session = BareSession(context.identity, context.policy, server_name, context.key_log)
        if not context.server:
            self._handshake()

    @property
    def is_server(self) -> bool:
        return self._context.server

    @property
    def connection(self) -> SSL.Connection:
        assert isinstance(self._session, openssl.Session), "this session does not run on OpenSSL"
        return self._session.connection

    @property
    def parameters(self) -> TlsParameters:
        return TlsParameters(*self._session.agreed())

    @property
    def progress(self) -> Progress:
        context = self._context
        confirmed = self.established and (context.server or self._is_tls_1_2 or self._has_had_data)
        stage = Stage.FINISHED if confirmed else self._stage
        return Progress(stage, context.server, context.policy, context.own_curve, self.hello)

    def explain_cut(self) -> str:
        return explain_silence(self.progress)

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
        if plain:
            self._has_had_data = True
            if self.on_plain:
                self.on_plain(False, plain)
        if session.failure:
            self.error = explain(session.failure, self.progress, session.source)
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
            self._stage = Stage.CLIENT_HELLO
            if self._context.policy.refuses_renegotiation_info and has_renegotiation_info(self.hello):
                self._output += _ILLEGAL_PARAMETER_RECORD
                self.error = TlsError("the peer's ClientHello has renegotiation_info, which this dialect refuses")
                return
            self._adapt_to(self.hello)
        self._session.feed(data)
        self._handshake()

    def _adapt_to(self, hello: ClientHello) -> None:
        context, connection = self._context, self.connection
        versions, scheme = context.policy.versions, BRAINPOOL_SCHEMES.get(context.own_curve)
        # Many clients offer TLS 1.3 but know Brainpool only in 1.2. OpenSSL would pick 1.3, and then fail.
        if scheme and scheme not in hello.signature_schemes and "1.2" in versions:
            connection.set_options(SSL.OP_NO_TLSv1_3)
        elif _TLS_1_3 in hello.versions and min(versions) < "1.3" == max(versions):
            connection.set_context(context.for_tls_1_3)
        # Of many curves we take the cheapest. A client that names one beside our certificate's means that one.
        if sum(not set(codes).isdisjoint(hello.groups) for codes in GROUPS.values()) > 2:
            connection.set_options(SSL.OP_CIPHER_SERVER_PREFERENCE)

    def _handshake(self) -> None:
        session, policy = self._session, self._context.policy
        complete = session.handshake(self._judge)
        flight = session.take_output()
        self._output += flight
        self._note_stage(b"" if session.failure else flight)
        if self.error:
            return
        if session.failure:
            self.error = explain(session.failure, self.progress, session.source)
        elif session.close_notified:
            self.error = TlsError(f"the peer closed TLS during the handshake; {self.explain_cut()}")
        elif complete and not self.peer_chain and (policy.require_client_certificate or not self._context.server):
            self.error = TlsError("the peer was not authenticated")
        elif complete:
            self.established = True
            self._is_tls_1_2 = session.agreed()[0] != "TLSv1.3"

    def _note_stage(self, flight: bytes) -> None:
        """`flight` is what we have just said, unless that was an alert."""
        if self._context.server:
            if self.peer_chain:
                self._stage = Stage.CLIENT_CERTIFICATE
            elif flight and _RETRY_RANDOM not in flight:
                self._stage = Stage.SERVER_CERTIFICATE
        elif self.peer_chain and flight:
            # TLS 1.3 encrypts the flight, but without a certificate it is shorter than any certificate.
            identity = self._context.identity
            shown = identity and len(flight) > len(identity.certificate.public_bytes(Encoding.DER))
            self._stage = Stage.CLIENT_CERTIFICATE if shown else Stage.NO_CLIENT_CERTIFICATE
        elif self._stage in (Stage.CLIENT_HELLO, Stage.SERVER_HELLO) and self._session.has_server_hello:
            self._stage = Stage.SERVER_CERTIFICATE if self.peer_chain else Stage.SERVER_HELLO

    def _judge(self, chain: list[x509.Certificate]) -> int:
        try:
            if (curve := curve_of(chain[0])) not in (*CURVES, *self._context.policy.curves):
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


def has_renegotiation_info(hello: ClientHello) -> bool:
    return _RENEGOTIATION_INFO in hello.extensions or _RENEGOTIATION_SCSV in hello.suites
