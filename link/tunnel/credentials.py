"""A program's own certificate and what it trusts, both re-read from their files without a restart."""

import logging
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self

from cryptography import x509
from pydantic import Field

from ...base.config import ConfigModel, ConfigPath, Seconds
from ...base.errors import RefusedError
from ...base.files import append_private
from ...pki.identity import Identity, WatchedIdentity, fingerprint
from ...pki.verify import CertificateRejected, Reason, TrustStore
from ...wire.tls.engine import PeerCheck, TlsContext, TlsEngine
from ...wire.tls.policy import CONFORMANT, VERSIONS, TlsPolicy, TlsVersion
from ..clock import Clock
from ..service import Service
from .channel import Channel
from .trace import TraceFile, traced

log = logging.getLogger(__name__)


class TlsConfig(ConfigModel):
    tls_versions: tuple[TlsVersion, ...] = Field(default=VERSIONS, min_length=1)
    key_log: ConfigPath | None = None
    """Append the session keys to this file, for Wireshark. Whoever reads it can decrypt the traffic."""
    trace: ConfigPath | None = None
    """Append a decoded trace of each connection to this file: SOCKS frames, TLS parameters and MQTT topics."""
    trace_payloads: bool = False
    """Put the payloads into the trace too, with any secrets that they hold."""


class TrustConfig(ConfigModel):
    trust: ConfigPath
    """The root and sub-CA certificates."""
    crl: ConfigPath | None = None
    """The revocation lists. Without them no certificate counts as revoked."""
    crl_memory: ConfigPath | None = None
    """A file for a copy of the newest CRLs, so that an older `crl` does not replace them after a restart."""
    recheck_seconds: Seconds = Field(default=5, gt=0)
    """How often to look for a new CRL on behalf of open connections. A new connection always looks."""

    def with_state(self, folder: Path) -> Self:
        """For a program with a state folder, which is where its `crl_memory` lies by default."""
        return self.model_copy(update={"crl_memory": self.crl_memory or folder / "newest-crl.pem"})


class Credentials:
    """One certificate and key, and the TLS engines made from them."""

    def __init__(self, certificate: Path, key: Path, config: TlsConfig, policy: TlsPolicy = CONFORMANT) -> None:
        self._policy = replace(policy, versions=tuple(v for v in policy.versions if v in config.tls_versions))
        self._key_log = partial(_log_keys, config.key_log) if config.key_log else None
        if config.key_log:
            _log_keys(config.key_log, b"# TLS session keys")
        self._trace = TraceFile(config.trace, payloads=config.trace_payloads) if config.trace else None
        self._watched = WatchedIdentity(certificate, key)
        self._contexts: dict[bool, TlsContext] = {}
        self._authorities: tuple[x509.Certificate, ...] = ()

    @property
    def identity(self) -> Identity:
        if self._watched.refresh():
            self._contexts.clear()
            log.info("took the new certificate %s", describe(self._watched.identity.certificate))
        return self._watched.identity

    def client(self, check_peer: PeerCheck, server_name: str | None = None) -> TlsEngine:
        return traced(TlsEngine(self._context(server=False), check_peer, server_name), self._trace)

    def server(self, check_peer: PeerCheck, authorities: tuple[x509.Certificate, ...] = ()) -> TlsEngine:
        """`authorities` are named to the client, so that it can choose among its certificates."""
        if authorities != self._authorities:
            self._authorities = authorities
            self._contexts.pop(True, None)
        return traced(TlsEngine(self._context(server=True), check_peer), self._trace)

    def _context(self, *, server: bool) -> TlsContext:
        identity = self.identity
        if server not in self._contexts:
            self._contexts[server] = TlsContext(identity, server=server, policy=self._policy, key_log=self._key_log)
            if server and self._authorities:
                self._contexts[server].name_authorities(self._authorities)
        return self._contexts[server]


def _log_keys(path: Path, line: bytes) -> None:
    append_private(path, line + b"\n")


def describe(certificate: x509.Certificate) -> str:
    """Name a certificate for a log line."""
    names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return f"{names[0].value if names else 'no name'!r} (SHA-256 {fingerprint(certificate)[:16]})"


def check_pinned(
    certificate: x509.Certificate, pinned: Collection[x509.Certificate], clock: Clock, pinned_by: str
) -> None:
    """Direct trust, as in the HAN: this very certificate, within its dates."""
    check_dates(certificate, clock)
    if certificate not in pinned:
        raise RefusedError(f"{describe(certificate)} is not the certificate that {pinned_by} names")


def check_dates(certificate: x509.Certificate, clock: Clock) -> None:
    now = clock.now()
    if now > (end := certificate.not_valid_after_utc):
        raise CertificateRejected(Reason.EXPIRED, f"{describe(certificate)} expired at {end.isoformat()}")
    if now < (start := certificate.not_valid_before_utc):
        raise CertificateRejected(
            Reason.NOT_YET_VALID, f"{describe(certificate)} is not valid before {start.isoformat()}"
        )


class Trust(Service):
    """Checks chain, role and revocation for each connection, and ends those whose certificate is revoked later."""

    def __init__(self, config: TrustConfig, clock: Clock, *, takes_quality_seals: bool = False) -> None:
        super().__init__()
        self._takes_seals = takes_quality_seals
        self.store = TrustStore(config.trust, config.crl, crl_memory=config.crl_memory)
        self._recheck_s = config.recheck_seconds
        self._clock = clock
        self._guarded: set[Channel] = set()
        self._changed = False
        self._last_trusted: tuple[x509.Certificate, ...] = ()
        self._authorities: tuple[x509.Certificate, ...] = ()

    async def start(self) -> None:
        self.spawn(self._watch())

    def verify(self, chain: list[x509.Certificate], role: str | None, use: str = "tls") -> None:
        self._changed |= self.store.refresh()
        self.store.verify(chain, self._clock.now(), role=role, use=use, allow_quality_seal=self._takes_seals)

    def authorities(self) -> tuple[x509.Certificate, ...]:
        """All trusted CAs if there are several roots, and otherwise none (REQ.TA.TLS.Handshake.145 and .155)."""
        self._changed |= self.store.refresh()
        if (trusted := self.store.certificates) != self._last_trusted:
            roots = sum(each.subject == each.issuer for each in trusted)
            self._last_trusted, self._authorities = trusted, trusted if roots > 1 else ()
        return self._authorities

    def guard(self, channel: Channel) -> None:
        """Close `channel` if its peer's certificate, or its issuer, loses our trust."""
        self._guarded.add(channel)
        channel.on_close(lambda: self._guarded.discard(channel))

    async def _watch(self) -> None:
        while True:
            await self._clock.sleep(self._recheck_s)
            changed, self._changed = self.store.refresh() or self._changed, False
            for channel in list(self._guarded) if changed else ():
                try:
                    self.store.verify(channel.tls.peer_chain, self._clock.now())
                except CertificateRejected as rejection:
                    log.warning("closing the connection with %s: %s", channel.peer, rejection)
                    channel.close(rejection)
