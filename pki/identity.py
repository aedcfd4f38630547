"""A certificate with its key and issuers, and keeping one current while a program runs."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from ..base.errors import InputError, SmgwkitError
from ..base.files import stamp_of, write_atomically
from .describe import common_name_of, device_id_of, fingerprint, is_quality_seal, role_of, use_of
from .encoding import MALFORMED, load_certificates, parse_certificates, to_pem
from .keyfiles import generate_key, key_file_content, load_key
from .roles import Role, Use

__all__ = [
    "Identity",
    "Role",
    "Use",
    "WatchedIdentity",
    "common_name_of",
    "device_id_of",
    "fingerprint",
    "generate_key",
    "is_quality_seal",
    "load_certificates",
    "parse_certificates",
    "role_of",
    "to_pem",
    "use_of",
]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Identity:
    """What a party shows and signs with. `chain` holds the issuers that are sent with the certificate."""

    certificate: x509.Certificate
    chain: tuple[x509.Certificate, ...]
    key: ec.EllipticCurvePrivateKey = field(repr=False, compare=False)

    @staticmethod
    def load(certificate_path: Path | str, key_path: Path | str) -> "Identity":
        """Read both files. The certificate is the one that the key belongs to, wherever it stands in its file."""
        certificates = load_certificates(certificate_path)
        key = load_key(key_path)
        own = next((each for each in certificates if _certifies(each, key)), None)
        if own is None:
            raise InputError(f"{key_path}: this key does not belong to the certificate in {certificate_path}")
        return Identity(own, tuple(each for each in certificates if each != own), key)

    @property
    def certificates(self) -> tuple[x509.Certificate, ...]:
        """The certificate, then its issuers."""
        return (self.certificate, *self.chain)

    def save(self, certificate_path: Path | str, key_path: Path | str) -> None:
        """Write PEM files, replacing any that exist. The key file gets mode 0600."""
        write_atomically(Path(key_path), key_file_content(self.key), private=True)
        write_atomically(Path(certificate_path), to_pem(self.certificates))


class WatchedIdentity:
    """An identity that follows its files, so that a renewed certificate needs no restart."""

    def __init__(self, certificate_path: Path | str, key_path: Path | str) -> None:
        self._paths = Path(certificate_path), Path(key_path)
        self._stamps = [stamp_of(path) for path in self._paths]
        self.identity = Identity.load(*self._paths)
        self.problem: str | None = None

    def refresh(self) -> bool:
        """Return whether `identity` changed. Files that are damaged or do not match yet leave it as it was."""
        stamps = [stamp_of(path) for path in self._paths]
        if stamps == self._stamps:
            return False
        self._stamps = stamps
        try:
            loaded = Identity.load(*self._paths)
        except SmgwkitError as error:
            self.problem = f"{error}; the certificate loaded before stays in use"
            log.warning("%s", self.problem)
            return False
        changed = loaded != self.identity
        self.identity, self.problem = loaded, None
        return changed

    def current(self) -> Identity:
        self.refresh()
        return self.identity


def _certifies(certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> bool:
    try:
        return certificate.public_key() == key.public_key()
    except MALFORMED:
        return False
