"""SignedData with ECDSA (detail specification 5.3.3)."""

import hashlib

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from ...base.errors import InputError, ProtocolError, RefusedError
from . import structures
from .enveloped import supported

_SHA256 = "2.16.840.1.101.3.4.2.1"
_DIGESTS: dict[str, tuple[hashes.HashAlgorithm, str]] = {  # Each with the ECDSA identifier that belongs to it.
    _SHA256: (hashes.SHA256(), "1.2.840.10045.4.3.2"),
    "2.16.840.1.101.3.4.2.2": (hashes.SHA384(), "1.2.840.10045.4.3.3"),
    "2.16.840.1.101.3.4.2.3": (hashes.SHA512(), "1.2.840.10045.4.3.4"),
}


def sign(content_type: str, content: bytes, certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey) -> bytes:
    key_id, public_key = identify(certificate)
    if key.public_key() != public_key:
        raise InputError(f"the signing key does not belong to the certificate {certificate.subject.rfc4514_string()}")
    digest, signature_algorithm = _DIGESTS[_SHA256]
    attributes = structures.encode_attributes(content_type, hashlib.new(digest.name, content).digest())
    signature = key.sign(attributes, ec.ECDSA(digest))
    signed = structures.Signed(content_type, content, key_id, _SHA256, attributes, signature_algorithm, signature)
    return structures.encode_signed(signed, certificate.public_bytes(Encoding.DER))


def verify(data: bytes, certificate: x509.Certificate) -> tuple[str, bytes]:
    """Return the content's type and the content. Only `certificate` counts, never one inside the message."""
    key_id, public_key = identify(certificate)
    signed = structures.decode_signed(data)
    if signed.signer_key_id != key_id:  # REQ.CMS.Zertifikate.10
        raise RefusedError(
            f"the CMS message is not signed by {certificate.subject.rfc4514_string()}; compare the SIG certificates"
        )
    digest, signature_algorithm = supported(_DIGESTS, signed.digest_algorithm, "digest")
    if signed.signature_algorithm != signature_algorithm:
        raise ProtocolError("the CMS signature algorithm is not ECDSA with the stated digest")
    try:
        public_key.verify(signed.signature, signed.attributes, ec.ECDSA(digest))
    except InvalidSignature:
        raise RefusedError("the CMS signature is wrong") from None
    expected = (signed.content_type, hashlib.new(digest.name, signed.content).digest())
    if structures.decode_attributes(signed.attributes) != expected:
        raise RefusedError("the CMS content is not the one that was signed")
    return signed.content_type, signed.content


def identify(certificate: x509.Certificate) -> tuple[bytes, ec.EllipticCurvePublicKey]:
    """The subject key identifier, by which CMS names a certificate, and the key."""
    name = certificate.subject.rfc4514_string()
    try:
        public_key = certificate.public_key()
        key_id = certificate.extensions.get_extension_for_class(x509.SubjectKeyIdentifier).value.digest
    except x509.ExtensionNotFound:
        raise InputError(f"the certificate {name} has no subject key identifier, which CMS needs") from None
    except (ValueError, UnsupportedAlgorithm, x509.DuplicateExtension) as error:
        raise InputError(f"the certificate {name} cannot be used for CMS: {error}") from error
    if not isinstance(public_key, ec.EllipticCurvePublicKey):
        raise InputError(f"the certificate {name} has no elliptic-curve key, which CMS needs")
    return key_id, public_key
