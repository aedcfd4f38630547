"""A peer's certificate in a profile: a path or PEM in a file, and always PEM once loaded."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self, cast

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from ...base.config import config_folder
from ...base.errors import InputError
from ...base.text import read_bytes
from ...pki.encoding import MALFORMED, parse_certificates, quietly, to_pem

MAX_CERTIFICATE_BYTES = 64 * 1024
MAX_CHAIN_LENGTH = 5


@dataclass(frozen=True)
class PinnedCertificate:
    """The leaf, which is pinned, and any CA certificates that came with it. Equal leaves are equal pins."""

    der: bytes = field(repr=False)
    chain: tuple[x509.Certificate, ...] = field(compare=False)
    file: Path | None = field(default=None, compare=False)

    @classmethod
    def of(cls, chain: Sequence[x509.Certificate], file: Path | None = None) -> Self:
        if not 1 <= len(chain) <= MAX_CHAIN_LENGTH:
            raise ValueError(f"should hold 1 to {MAX_CHAIN_LENGTH} certificates, the peer's own first")
        try:
            with quietly():  # These fields are parsed on first use, which must not be inside a check or a gateway.
                for each in chain:
                    _ = each.subject, each.issuer, each.extensions, each.not_valid_before_utc, each.not_valid_after_utc
        except MALFORMED:
            raise ValueError("holds a malformed certificate; `smgwkit pki lint` tells more") from None
        return cls(chain[0].public_bytes(Encoding.DER), tuple(chain), file)

    @classmethod
    def read(cls, path: Path) -> Self:
        if path.exists() and not (path.is_file() or path.is_dir()):
            raise InputError(f"{path}: not a regular file")
        data = read_bytes(path, max_bytes=MAX_CERTIFICATE_BYTES)
        try:
            return cls.of(parse_certificates(data, str(path)), path)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None

    @property
    def leaf(self) -> x509.Certificate:
        return self.chain[0]

    @property
    def pem(self) -> str:
        return to_pem(self.chain).decode()


def _validate(value: object, info: ValidationInfo) -> PinnedCertificate:
    if isinstance(value, PinnedCertificate):
        return value
    if isinstance(value, x509.Certificate):
        return PinnedCertificate.of([value])
    if not isinstance(value, str) or len(value) > MAX_CERTIFICATE_BYTES:
        raise ValueError(f"should be a file's path, or PEM text of at most {MAX_CERTIFICATE_BYTES:,} bytes")
    if "PRIVATE KEY-----" in value:
        raise ValueError("holds a private key, which never belongs in a profile")
    if "-----BEGIN" in value:
        try:
            return PinnedCertificate.of(parse_certificates(value.encode(errors="replace"), "PEM text"))
        except InputError as error:
            raise ValueError(str(error)) from None
    folder = config_folder(info)
    if folder is None:
        raise ValueError("should be PEM text; a path is followed only in a profile file")
    if len(value) > 300 or not value.isprintable():
        raise ValueError("is neither a path nor PEM text, which starts with -----BEGIN CERTIFICATE-----")
    path = folder / value.strip().replace("\\", "/")
    known: dict[Path, PinnedCertificate] = cast(dict[str, Any], info.context).setdefault("certificates", {})
    if path not in known:
        try:
            known[path] = PinnedCertificate.read(path)
        except (InputError, OSError) as error:
            raise ValueError(str(error)) from None
    return known[path]


def _serialize(certificate: PinnedCertificate) -> str:
    return certificate.pem


CertificateField = Annotated[
    PinnedCertificate, PlainValidator(_validate, json_schema_input_type=str), PlainSerializer(_serialize)
]
