"""Whom a check plays, from the user's PKI or lab, and the false certificates that it shows. It changes no file."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from ....base.address import Address
from ....base.config import load_config
from ....base.errors import InputError
from ....link.com_handler import ClsHandlerConfig
from ....pki.ca.authority import Pki
from ....pki.ca.variants import SM_PKI, VARIANTS, stem_of
from ....pki.describe import device_id_of
from ....pki.identity import Identity, load_certificates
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
        return lookalike(self.identity)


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


def lookalike(model: Identity) -> Identity:
    """Every field of `model`, with a new key that signs it."""
    original = model.certificate
    key = ec.generate_private_key(model.key.curve)
    builder = x509.CertificateBuilder(
        original.issuer,
        original.subject,
        key.public_key(),
        original.serial_number,
        original.not_valid_before_utc.replace(tzinfo=None),
        original.not_valid_after_utc.replace(tzinfo=None),
        list(original.extensions),
    )
    return Identity(builder.sign(key, hash_for(key)), model.chain, key)


def counterfeit(
    model: Identity,
    issuer: Identity | None,
    *,
    valid_from: datetime | None = None,
    subject: x509.Name | None = None,
    key_usage: x509.KeyUsage | None = None,
    curve: ec.EllipticCurve | None = None,
    extensions: Mapping[type[x509.ExtensionType], x509.ExtensionType | None] | None = None,
) -> Identity:
    """A well-formed successor of `model`, with a new key and the changes given. Without an issuer it is self-signed."""
    original, key = model.certificate, ec.generate_private_key(curve or model.key.curve)
    subject, signer = subject or original.subject, issuer.key if issuer else key
    start = valid_from or original.not_valid_before_utc
    builder = x509.CertificateBuilder(
        issuer.certificate.subject if issuer else subject,
        subject,
        key.public_key(),
        x509.random_serial_number(),
        start.replace(tzinfo=None),
        (start + timedelta(days=30) if valid_from else original.not_valid_after_utc).replace(tzinfo=None),
    )
    changed: dict[type[x509.ExtensionType], x509.ExtensionType | None] = {
        x509.SubjectKeyIdentifier: x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier: x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
        **({x509.KeyUsage: key_usage} if key_usage else {}),
        **(extensions or {}),
    }
    for extension in original.extensions:
        if (
            value := next((new for kind, new in changed.items() if isinstance(extension.value, kind)), extension.value)
        ) is not None:
            builder = builder.add_extension(value, extension.critical)
    return Identity(builder.sign(signer, hash_for(signer)), model.chain if issuer else (), key)
