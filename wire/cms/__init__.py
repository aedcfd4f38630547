"""CMS as chapter 5 of the detail specification to BSI TR-03109-1 v2.0 has it: compress, encrypt, then sign."""

import zlib

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from ...base.errors import InputError, ProtocolError
from . import enveloped, signed, structures
from .enveloped import ContentCipher

__all__ = ["MAX_CONTENT_BYTES", "ContentCipher", "seal", "unseal"]

MAX_CONTENT_BYTES = 32 * 1024 * 1024
_MAX_OVERHEAD_BYTES = 64 * 1024


def seal(
    content: bytes,
    *,
    signer_certificate: x509.Certificate,
    signer_key: ec.EllipticCurvePrivateKey,
    recipient_certificate: x509.Certificate,
    cipher: ContentCipher = ContentCipher.AES_GCM,
    compress: bool = False,
) -> bytes:
    """Encrypt `content` for the recipient's ENC certificate, and sign that with the sender's SIG key."""
    content_type = structures.DATA
    if compress:
        content_type, content = structures.COMPRESSED_DATA, structures.encode_compressed(zlib.compress(content))
    encrypted = enveloped.encrypt(content_type, content, *signed.identify(recipient_certificate), cipher)
    return signed.sign(structures.AUTH_ENVELOPED_DATA, encrypted, signer_certificate, signer_key)


def unseal(
    data: bytes,
    *,
    signer_certificate: x509.Certificate,
    recipient_certificate: x509.Certificate,
    recipient_key: ec.EllipticCurvePrivateKey,
    max_content_bytes: int = MAX_CONTENT_BYTES,
) -> bytes:
    """Check the signature, then decrypt. The caller vouches for the certificates, and guards against replay.

    Raises ProtocolError for bytes outside the profile, and RefusedError for a wrong signer, recipient or MAC.
    """
    key_id, public_key = signed.identify(recipient_certificate)
    if recipient_key.public_key() != public_key:
        name = recipient_certificate.subject.rfc4514_string()
        raise InputError(f"the decryption key does not belong to the certificate {name}")
    if len(data) > max_content_bytes + _MAX_OVERHEAD_BYTES:
        raise _too_large(max_content_bytes)
    content_type, content = signed.verify(data, signer_certificate)
    if content_type != structures.AUTH_ENVELOPED_DATA:
        raise ProtocolError("the CMS message is signed, but not encrypted")
    content_type, content = enveloped.decrypt(content, key_id, recipient_key)
    if content_type == structures.COMPRESSED_DATA:
        content = _inflate(structures.decode_compressed(content), max_content_bytes)
    elif content_type != structures.DATA:
        raise ProtocolError(f"the CMS content type {content_type} is neither data nor compressed data")
    if len(content) > max_content_bytes:
        raise _too_large(max_content_bytes)
    return content


def _inflate(deflated: bytes, max_bytes: int) -> bytes:
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(deflated, max_bytes + 1)
    except zlib.error as error:
        raise ProtocolError(f"the compressed CMS content is damaged: {error}") from error
    if len(content) > max_bytes:
        raise _too_large(max_bytes)
    if not inflater.eof or inflater.unused_data:
        raise ProtocolError("the compressed CMS content is cut short, or followed by other bytes")
    return content


def _too_large(max_bytes: int) -> ProtocolError:
    return ProtocolError(f"the CMS content is larger than the limit of {max_bytes:,} bytes")
