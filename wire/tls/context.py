"""What the connections of one end share: its certificate, and OpenSSL set up by its policy."""

from collections.abc import Callable, Iterable
from functools import partial

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from OpenSSL import SSL

from ...base.errors import InputError
from ...pki.identity import Identity
from . import openssl
from .policy import BRAINPOOL_SCHEMES, CONFORMANT, SIGNATURE_ALGORITHMS, TLS_1_2_SHA_512, TlsPolicy

_PROTOCOLS = {"1.0": SSL.TLS1_VERSION, "1.1": SSL.TLS1_1_VERSION, "1.2": SSL.TLS1_2_VERSION, "1.3": SSL.TLS1_3_VERSION}
_SIGNATURE_ALGORITHMS_CERT = 50
_ECDSA_SHA_256, _ECDSA_SHA_384, _ECDSA_SHA_512 = 0x0403, 0x0503, 0x0603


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
        self.identity = identity
        self.server = server
        self.policy = policy
        self.key_log = key_log
        self.own_curve = curve_of(identity.certificate) if identity else ""
        self.openssl = self._build(only_tls_1_3=min(policy.versions) == "1.3")
        self._for_tls_1_3: SSL.Context | None = None
        self._changes: list[Callable[[SSL.Context], object]] = []

    def tune(self, change: Callable[[SSL.Context], object]) -> None:
        """Set what a policy cannot say, for every version. Call it before the first connection."""
        self._changes.append(change)
        change(self.openssl)

    def name_authorities(self, authorities: Iterable[x509.Certificate]) -> None:
        """In a server's CertificateRequest."""
        for authority in authorities:
            self.tune(partial(SSL.Context.add_client_ca, certificate_authority=authority))

    @property
    def for_tls_1_3(self) -> SSL.Context:
        """OpenSSL has one list of signatures for all versions, so a server changes over once it has seen the hello."""
        if self._for_tls_1_3 is None:
            self._for_tls_1_3 = self._build(only_tls_1_3=True)
            for change in self._changes:
                change(self._for_tls_1_3)
        return self._for_tls_1_3

    def _build(self, *, only_tls_1_3: bool) -> SSL.Context:
        policy, context = self.policy, SSL.Context(SSL.TLS_METHOD)
        context.set_min_proto_version(_PROTOCOLS[min(policy.versions)])
        context.set_max_proto_version(_PROTOCOLS[max(policy.versions)])
        # Without resumption every connection checks its certificates, and no session outlives its 48 hours.
        context.set_options(SSL.OP_NO_TICKET | SSL.OP_NO_COMPRESSION)
        context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
        context.set_options(0 if policy.allow_renegotiation else SSL.OP_NO_RENEGOTIATION)
        # RFC 5746 protects renegotiation, which never happens here. TR-03116-3 does not ask a peer for it.
        context.set_options(SSL.OP_LEGACY_SERVER_CONNECT)
        context.set_mode(SSL.MODE_RELEASE_BUFFERS)
        if older_suites := [suite for suite in policy.suites if not suite.startswith("TLS_")]:
            context.set_cipher_list(":".join(older_suites).encode())
        context.set_tls13_ciphersuites(":".join(suite for suite in policy.suites if suite.startswith("TLS_")).encode())
        required = SSL.VERIFY_FAIL_IF_NO_PEER_CERT if policy.require_client_certificate else 0
        signatures = ":".join(each for each in SIGNATURE_ALGORITHMS if not (only_tls_1_3 and each == TLS_1_2_SHA_512))
        openssl.configure(context, policy.group_list(server=self.server), signatures, SSL.VERIFY_PEER | required)
        if not self.server and "1.3" in policy.versions:
            codes = b"".join(code.to_bytes(2) for code in self._certificate_signatures(only_tls_1_3=only_tls_1_3))
            openssl.add_hello_extension(context, _SIGNATURE_ALGORITHMS_CERT, len(codes).to_bytes(2) + codes)
        if key_log := self.key_log:
            context.set_keylog_callback(lambda _connection, line: key_log(line))
        if self.identity:
            _use(self.identity, context)
        return context

    def _certificate_signatures(self, *, only_tls_1_3: bool) -> tuple[int, ...]:
        """Table 16 of TR-03116-3, and what a server needs beside it to show the certificate that it has."""
        table_16 = tuple(BRAINPOOL_SCHEMES.values())
        if not only_tls_1_3:  # The list holds for TLS 1.2 too (RFC 8446, 4.2.3), where these three mean any curve.
            return (*table_16, _ECDSA_SHA_256, _ECDSA_SHA_384, _ECDSA_SHA_512)
        own = self.identity and self.identity.certificate
        from_sm_pki = own and own.issuer != own.subject and self.own_curve in BRAINPOOL_SCHEMES
        # In the HAN a server's certificate may be signed by its own key on a NIST curve.
        return table_16 if from_sm_pki else (*table_16, _ECDSA_SHA_256, _ECDSA_SHA_384)


def _use(identity: Identity, context: SSL.Context) -> None:
    try:
        context.use_certificate(identity.certificate)
        context.use_privatekey(identity.key)
        for issuer in identity.chain:
            context.add_extra_chain_cert(issuer)
    except (SSL.Error, TypeError) as error:
        subject = identity.certificate.subject.rfc4514_string()
        raise InputError(f"the certificate and key of {subject} cannot be used for TLS: {error}") from error


def curve_of(certificate: x509.Certificate) -> str:
    try:
        key = certificate.public_key()
    except (UnsupportedAlgorithm, ValueError):
        return "of an unknown kind"
    return key.curve.name if isinstance(key, ec.EllipticCurvePublicKey) else "not an ECDSA key"
