"""False certificates, each of which differs from a trusted one in one thing."""

import tempfile
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from asn1crypto import keys as asn1_keys
from asn1crypto import x509 as asn1
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from OpenSSL import SSL, crypto

from ....pki.identity import Identity
from ..examining.keys import counterfeit

_CERTIFIES = x509.KeyUsage(False, False, False, False, False, True, True, False, False)


def renamed(name: x509.Name, kind: x509.ObjectIdentifier, value: str) -> x509.Name:
    new = x509.NameAttribute(kind, value)
    attributes = [new if each.oid == kind else each for each in name]
    return x509.Name(attributes if new in attributes else [*attributes, new])


def impostors(model: Identity) -> dict[str, Identity]:
    """Certificates of strangers who have seen `model`, and of its holder posing as another."""
    sibling = renamed(model.certificate.subject, x509.NameOID.SERIAL_NUMBER, "9999")
    authority = counterfeit(
        model,
        None,
        subject=renamed(sibling, x509.NameOID.COMMON_NAME, "stranger.CA"),
        key_usage=_CERTIFIES,
        extensions={x509.BasicConstraints: x509.BasicConstraints(True, None), x509.ExtendedKeyUsage: None},
    )
    return {
        "a stranger's self-signed certificate": counterfeit(model, None, subject=sibling),
        "a certificate that the trusted one has issued, which is no CA": replace(
            counterfeit(model, model, subject=sibling), chain=model.certificates
        ),
        "a stranger's chain with the trusted certificate appended": replace(
            counterfeit(model, authority, subject=sibling), chain=(authority.certificate, *model.certificates)
        ),
    }


def prolonged(model: Identity) -> Identity:
    """The same key and the same signature, under a later end."""
    structure = _structure(model.certificate)
    validity = structure["tbs_certificate"]["validity"]
    end = model.certificate.not_valid_after_utc
    later = end + timedelta(days=1) if end.year not in (2049, 9999) else end - timedelta(seconds=1)
    validity["not_after"] = asn1.Time(name=validity["not_after"].name, value=later)
    return replace(model, certificate=x509.load_der_x509_certificate(structure.dump(force=True)))


def signed_with(model: Identity, issuer: Identity, digest: hashes.HashAlgorithm) -> Identity:
    """Signed anew by hand, since cryptography's builder refuses SHA-1."""
    structure = _structure(model.certificate)
    algorithm = {"algorithm": f"{digest.name}_ecdsa"}
    structure["signature_algorithm"] = structure["tbs_certificate"]["signature"] = algorithm
    structure["signature_value"] = issuer.key.sign(structure["tbs_certificate"].dump(force=True), ec.ECDSA(digest))
    return replace(model, certificate=x509.load_der_x509_certificate(structure.dump(force=True)))


def _structure(certificate: x509.Certificate) -> Any:
    untyped: Any = asn1.Certificate
    return untyped.load(certificate.public_bytes(serialization.Encoding.DER))


@dataclass(frozen=True)
class WrongKey:
    """A value for `Stance.tune`: sign the handshake with a key that the certificate does not belong to."""

    holder: Identity

    def __call__(self, context: SSL.Context) -> None:
        # OpenSSL compares only the public halves, so a new key that claims the certificate's passes as its own.
        untyped: Any = asn1_keys.ECPrivateKey
        der, sec1 = serialization.Encoding.DER, serialization.PrivateFormat.TraditionalOpenSSL
        stranger = ec.generate_private_key(self.holder.key.curve)
        key = untyped.load(stranger.private_bytes(der, sec1, serialization.NoEncryption()))
        point = serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
        key["public_key"] = self.holder.key.public_key().public_bytes(*point)
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "stranger.der")).write_bytes(key.dump(force=True))
            context.use_privatekey_file(file, crypto.FILETYPE_ASN1)
