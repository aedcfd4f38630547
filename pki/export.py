"""Handing a certificate to other programs as PEM, DER or PKCS#12."""

import os
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, pkcs12

from ..base.errors import InputError
from ..base.files import write_atomically
from ..base.text import read_text
from .describe import common_name_of
from .encoding import load_certificates, to_pem
from .identity import Identity
from .roles import Container

_BY_SUFFIX = {".der": Container.DER, ".cer": Container.DER, ".p12": Container.PKCS12, ".pfx": Container.PKCS12}


def export(
    certificate_path: Path,
    out: Path,
    container: str | None = None,
    *,
    key_path: Path | None = None,
    with_key: bool = False,
    password: str | None = None,
    legacy: bool = False,
) -> list[Path]:
    """Write `out`, in the container that its suffix suggests unless one is named, and return what was written.

    PKCS#12 always holds the key. DER holds one value, so the issuers are left out and the key gets a second file.
    """
    container = _BY_SUFFIX.get(out.suffix.lower(), Container.PEM) if container is None else Container.parse(container)
    needs_key = with_key or key_path is not None or container is Container.PKCS12
    if password is not None and not needs_key:
        raise InputError("a password protects the key, and none is exported; add --with-key")
    if not needs_key:
        return write_new({out: (_encode(load_certificates(certificate_path), container), False)})
    identity = Identity.load(certificate_path, key_path or certificate_path.with_suffix(".key"))
    key_bytes = _encode_key(identity.key, container, password)
    if container is Container.PKCS12:
        return write_new({out: (to_pkcs12(identity, password, legacy=legacy), True)})
    certificate_bytes = _encode(identity.certificates, container)
    if container is Container.PEM:
        return write_new({out: (certificate_bytes + key_bytes, True)})
    return write_new(
        {out: (certificate_bytes, False), out.with_suffix(f".key{out.suffix or '.der'}"): (key_bytes, True)}
    )


def to_pkcs12(identity: Identity, password: str | None, *, legacy: bool = False) -> bytes:
    """AES-256 with PBKDF2, or with `legacy` the 3DES that older Java, macOS and Android need."""
    if legacy and not password:
        raise InputError("the legacy encryption needs a password")
    encryption = _encryption(password)
    if legacy and password:
        builder = PrivateFormat.PKCS12.encryption_builder().hmac_hash(hashes.SHA1())
        encryption = builder.key_cert_algorithm(pkcs12.PBES.PBESv1SHA1And3KeyTripleDESCBC).build(password.encode())
    name = common_name_of(identity.certificate).encode()
    return pkcs12.serialize_key_and_certificates(name, identity.key, identity.certificate, identity.chain, encryption)


def read_password(path: Path) -> str:
    """The first line of a file, as OpenSSL's `file:` takes it."""
    password = read_text(path, max_bytes=1000).partition("\n")[0]
    if not password:
        raise InputError(f"{path}: the first line, which should hold the password, is empty")
    return password


def refuse_existing(*paths: Path) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise InputError(f"{path}: exists already, and nothing is overwritten")


def write_new(files: dict[Path, tuple[bytes, bool]]) -> list[Path]:
    """Write each path's content, privately where its flag is set, unless any of them exists."""
    refuse_existing(*files)
    for path, (content, private) in files.items():
        write_atomically(path, content, private=private)
    return list(files)


def _encode(certificates: Sequence[x509.Certificate], container: Container) -> bytes:
    return certificates[0].public_bytes(Encoding.DER) if container is Container.DER else to_pem(certificates)


def _encode_key(key: ec.EllipticCurvePrivateKey, container: Container, password: str | None) -> bytes:
    """A key in a token refuses here, in words of its own."""
    encoding = Encoding.DER if container is Container.DER else Encoding.PEM
    return key.private_bytes(encoding, PrivateFormat.PKCS8, _encryption(password))


def _encryption(password: str | None) -> serialization.KeySerializationEncryption:
    return serialization.BestAvailableEncryption(password.encode()) if password else serialization.NoEncryption()
