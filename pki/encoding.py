"""Reading certificates, CRLs and requests as people save them: PEM, DER, bundles, PKCS#7 and bare base64."""

import base64
import binascii
import re
import warnings
from collections.abc import Callable, Generator, Iterable
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7

from ..base.errors import InputError
from ..base.text import decode_text, read_bytes

MAX_FILE_BYTES = 32 * 1024 * 1024

# cryptography parses lazily, so any of these can come from reading a field of a foreign certificate.
MALFORMED = (
    ValueError,
    TypeError,
    KeyError,
    InternalError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)

_MARKER = re.compile(r"-----(BEGIN|END) ([A-Z0-9 #]{1,40})-----")
_Parsed = TypeVar("_Parsed")


def load_certificates(path: Path | str) -> list[x509.Certificate]:
    """Read every certificate of a file, in order. There is at least one."""
    return parse_certificates(read_file(path), str(path))


def parse_certificates(data: bytes, source: str) -> list[x509.Certificate]:
    labels = ("CERTIFICATE", "X509 CERTIFICATE", "PKCS7")
    groups = _parse_each(data, source, "certificate", labels, _certificates_in)
    return [certificate for group in groups for certificate in group]


def load_crls(path: Path | str) -> list[x509.CertificateRevocationList]:
    return parse_crls(read_file(path), str(path))


def parse_crls(data: bytes, source: str) -> list[x509.CertificateRevocationList]:
    return _parse_each(data, source, "CRL", ("X509 CRL",), x509.load_der_x509_crl)


def parse_csr(data: bytes, source: str) -> x509.CertificateSigningRequest:
    labels = ("CERTIFICATE REQUEST", "NEW CERTIFICATE REQUEST")
    requests = _parse_each(data, source, "certificate request", labels, x509.load_der_x509_csr)
    if len(requests) > 1:
        raise InputError(f"{source}: holds {len(requests)} certificate requests; give one at a time")
    return requests[0]


def read_file(path: Path | str) -> bytes:
    return read_bytes(Path(path), max_bytes=MAX_FILE_BYTES)


def to_pem(items: Iterable[x509.Certificate | x509.CertificateRevocationList]) -> bytes:
    return b"".join(item.public_bytes(Encoding.PEM) for item in items)


def is_binary_der(data: bytes) -> bool:
    """DER starts with a SEQUENCE, which is the digit 0 in text, but a long length or another tag follows."""
    return len(data) > 3 and data[0] == 0x30 and (0x80 <= data[1] <= 0x84 or data[2] in (0x02, 0x30))


def der_blocks(data: bytes, source: str, what: str, labels: tuple[str, ...]) -> list[bytes]:
    """The DER values in a file. Of PEM blocks, only those with one of `labels` count."""
    if is_binary_der(data):
        return _split_der(data, source)
    # Blocks copied out of JSON or an environment variable have their line ends spelled out.
    text = decode_text(data, source).replace("\\r", "").replace("\\n", "\n")
    markers = list(_MARKER.finditer(text))
    if not markers:
        with suppress(ValueError):
            if is_binary_der(decoded := _decode_bare(text)):
                return _split_der(decoded, source)
        raise InputError(f"{source}: holds no {what} in PEM or DER form")

    def line_of(position: int) -> str:
        return f"{source}:{1 + text.count(chr(10), 0, position)}"

    blocks: list[bytes] = []
    for begin, end in zip(markers[::2], [*markers[1::2], None], strict=False):
        if end is None or (begin[1], end[1]) != ("BEGIN", "END") or begin[2] != end[2]:
            raise InputError(f"{line_of(begin.start())}: this PEM block is incomplete; the file is cut off or damaged")
        if begin[2] in labels:
            try:
                blocks.append(base64.b64decode("".join(text[begin.end() : end.start()].split()), validate=True))
            except ValueError:
                raise InputError(f"{line_of(begin.start())}: this PEM block is not valid base64") from None
    if (rest := text[markers[-1].end() :].strip()) and "-----BEGIN".startswith(rest[:10]):
        raise InputError(f"{source}: the last PEM block is incomplete; the file is cut off")
    if not blocks:
        found = ", ".join(sorted({marker[2] for marker in markers}))
        raise InputError(f"{source}: holds no {what}, only {found}")
    return blocks


@contextmanager
def quietly() -> Generator[None]:
    """Keep cryptography's warnings about odd foreign certificates off the terminal; the lint reports them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _decode_bare(text: str) -> bytes:
    """Hex or base64 without markers, as XML exports carry certificates."""
    compact = "".join(text.split())
    try:
        return binascii.unhexlify(compact.replace(":", ""))
    except ValueError:
        return base64.b64decode(compact, validate=True)


def _split_der(data: bytes, source: str) -> list[bytes]:
    blocks: list[bytes] = []
    start, content_end = 0, len(data.rstrip(b"\r\n\0 \x1a"))
    while start < content_end:
        header = data[start : start + 2]
        if len(header) < 2 or header[0] != 0x30:
            raise InputError(f"{source}: unexpected data at byte {start} of a DER file")
        length_bytes = header[1] & 0x7F if header[1] & 0x80 else 0
        body = start + 2 + length_bytes
        end = body + (int.from_bytes(data[start + 2 : body]) if length_bytes else header[1])
        if end > len(data):
            raise InputError(f"{source}: the DER value at byte {start} is cut off")
        blocks.append(data[start:end])
        start = end
    return blocks


def _parse_each(
    data: bytes, source: str, what: str, labels: tuple[str, ...], parse: Callable[[bytes], _Parsed]
) -> list[_Parsed]:
    parsed: list[_Parsed] = []
    with quietly():
        for number, block in enumerate(der_blocks(data, source, what, labels), 1):
            try:
                parsed.append(parse(block))
            except MALFORMED as error:
                raise InputError(f"{source}: item {number} is not a readable X.509 {what} ({error})") from error
    return parsed


def _certificates_in(block: bytes) -> list[x509.Certificate]:
    # PKCS#7 opens with an object identifier where a certificate has another SEQUENCE.
    is_pkcs7 = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02" in block[:17]
    certificates = pkcs7.load_der_pkcs7_certificates(block) if is_pkcs7 else [x509.load_der_x509_certificate(block)]
    if not certificates:
        raise ValueError("the PKCS#7 bundle is empty")
    for certificate in certificates:  # Fail here, where the file can be named, and not at first use.
        _ = certificate.subject, certificate.issuer, certificate.not_valid_before_utc, certificate.not_valid_after_utc
    return certificates
