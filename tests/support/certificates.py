"""Certificates that the PKI would never issue, made by changing one that it did."""

import subprocess
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes

from support.peers import program

NOW = datetime(2025, 5, 11, tzinfo=UTC)
DAY = timedelta(days=1)


def openssl(*arguments, check=True):
    return subprocess.run([program("openssl"), *map(str, arguments)], capture_output=True, text=True, check=check)


def name(text):
    return x509.Name.from_rfc4514_string(text, {"serialNumber": x509.NameOID.SERIAL_NUMBER})


def key_usage(*names):
    bits = "digital_signature content_commitment key_encipherment data_encipherment key_agreement key_cert_sign"
    return x509.KeyUsage(**{bit: bit in names for bit in f"{bits} crl_sign encipher_only decipher_only".split()})


def altered(certificate, signing_key, *, without=(), put=(), flip=(), digest=None, days=None, **fields):
    """Sign a copy again. `put` adds or replaces (extension, critical) pairs; `flip` changes critical flags."""
    start = certificate.not_valid_before_utc
    builder = x509.CertificateBuilder(
        fields.get("issuer", certificate.issuer),
        fields.get("subject", certificate.subject),
        fields.get("public_key", certificate.public_key()),
        fields.get("serial", certificate.serial_number),
        start.replace(tzinfo=None),
        (start + days * DAY if days else certificate.not_valid_after_utc).replace(tzinfo=None),
    )
    dropped = (*without, *(type(extension) for extension, _ in put))
    for extension in certificate.extensions:
        if not isinstance(extension.value, dropped):
            builder = builder.add_extension(extension.value, extension.critical != isinstance(extension.value, flip))
    for extension, critical in put:
        builder = builder.add_extension(extension, critical)
    return builder.sign(signing_key, digest or hashes.SHA256())
