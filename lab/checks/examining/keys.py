"""Whom a check plays, from the user's PKI or lab, and the false certificates that it shows. It changes no file."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path

from cryptography import x509

from ....base.address import Address
from ....base.config import load_config
from ....base.errors import InputError
from ....link.com_handler import ClsHandlerConfig
from ....pki.ca.authority import Pki
from ....pki.ca.variants import SM_PKI, VARIANTS, stem_of
from ....pki.describe import curve_of, device_id_of
from ....pki.identity import Identity, generate_key, load_certificates
from ....pki.keyfiles import hash_for
from ....pki.roles import Role as Holder
from ....pki.roles import Use
from ....pki.verify import TrustStore
from .terms import Role

_LAB_CLS_END = "cls-tunnel.yaml"


@dataclass(frozen=True)
class CheckKeys:
    identity: Identity
    issuer: Identity | None = None
    """The sub-CA with its key, to sign false gateway certificates for an aEMP."""
    revoked: Identity | None = None
    trust: TrustStore | None = None
    variants: tuple[Identity, ...] = ()
    """The other HAN certificates of a gateway that the PKI holds."""
    other_gateway: Identity | None = None
    """A gateway's SM-PKI certificate that no CLS was told to trust."""
    trusted: tuple[x509.Certificate, ...] = ()
    """What the user says the device was told to trust."""

    @staticmethod
    def showing(certificate: Path) -> "CheckKeys":
        """For a HAN certificate that the user names. Its key is beside it, or in the same file."""
        key = certificate.with_suffix(".key")
        identity = Identity.load(certificate, key if key.exists() else certificate)
        pki = next((each for each in certificate.resolve().parents[:4] if (each / "trust.crt").exists()), None)
        return _with_variants(identity, pki) if pki else CheckKeys(identity)

    def told(self, files: Iterable[Path]) -> "CheckKeys":
        return replace(self, trusted=tuple(dict.fromkeys(each for file in files for each in load_certificates(file))))

    @cached_property
    def forgery(self) -> Identity:
        return counterfeit(self.identity, None)


@dataclass(frozen=True)
class KeyFolder:
    """A PKI's folder, or that of a lab, which also knows the CLS's settings."""

    pki: Path
    lab: ClsHandlerConfig | None = None

    @staticmethod
    def find(given: Path | None) -> "KeyFolder":
        folder = given or Path()
        if (folder / _LAB_CLS_END).exists():
            return KeyFolder(folder / "pki", load_config(folder / _LAB_CLS_END, ClsHandlerConfig))
        for pki in (folder, folder / "pki"):
            if (pki / "trust.crt").exists():
                return KeyFolder(pki)
        where = f"{given}: this is no PKI or lab folder" if given else "there is no PKI or lab in this folder"
        raise InputError(f"{where}; name one with --pki DIR, or make one with: smgwkit pki init pki")

    @property
    def gateway_address(self) -> Address | None:
        return self.lab.gateway if self.lab else None

    def keys_against(self, role: Role) -> CheckKeys:
        if role is Role.AEMP:
            return self._wan_keys()
        if role in Role.GATEWAY:
            certificate = self.lab.certificate if self.lab else self.pki / "cls" / "han.crt"
        else:
            certificate = self.lab.gateway_certificate if self.lab else self.pki / "gateway" / "han.crt"
        return _with_variants(Identity.load(certificate, certificate.with_suffix(".key")), self.pki)

    def _wan_keys(self) -> CheckKeys:
        pki = Pki.open(self.pki)
        gateway = pki.identity("gateway", "tls")
        issuer = revoked = None
        for entry in pki.entries():
            if not entry.stem or not (key := self.pki / f"{entry.stem}.key").exists():
                continue
            if entry.role is Holder.SUB_CA and entry.certificate in gateway.chain:
                issuer = Identity.load(key.with_suffix(".crt"), key)
            same_gateway = device_id_of(entry.certificate) == device_id_of(gateway.certificate)
            if entry.revoked_at and entry.use is Use.TLS and same_gateway:
                revoked = Identity.load(key.with_suffix(".crt"), key)
        return CheckKeys(gateway, issuer, revoked, pki.trust_store())


def _with_variants(identity: Identity, pki: Path) -> CheckKeys:
    def load(*stems: str) -> list[Identity]:
        files = [(pki / f"{stem}.crt", pki / f"{stem}.key") for stem in stems]
        return [Identity.load(*pair) for pair in files if all(each.exists() for each in pair)]

    variants = load("gateway/han", *map(stem_of, VARIANTS))
    others = [each for each in load("gateway/tls", stem_of(SM_PKI)) if each != identity]
    return CheckKeys(identity, variants=tuple(variants), other_gateway=others[0] if others else None)


def counterfeit(
    model: Identity,
    issuer: Identity | None,
    *,
    valid_from: datetime | None = None,
    subject: x509.Name | None = None,
    key_usage: x509.KeyUsage | None = None,
) -> Identity:
    """A copy of `model` with a new key and the changes given. Without an issuer, that key signs it."""
    original = model.certificate
    key = generate_key(curve_of(original) or "secp256r1")
    start = valid_from or original.not_valid_before_utc
    builder = x509.CertificateBuilder(
        original.issuer,
        subject or original.subject,
        key.public_key(),
        original.serial_number + 1,
        start.replace(tzinfo=None),
        (start + timedelta(days=30) if valid_from else original.not_valid_after_utc).replace(tzinfo=None),
    )
    for extension in original.extensions:
        replaced = key_usage if isinstance(extension.value, x509.KeyUsage) else None
        builder = builder.add_extension(replaced or extension.value, extension.critical)
    signing_key = issuer.key if issuer else key
    return Identity(builder.sign(signing_key, hash_for(signing_key)), model.chain, key)
