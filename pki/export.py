"""Handing certificates and keys to other programs as PEM, DER, PKCS#12 or JKS."""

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
from .keyfiles import load_key
from .roles import Container
from .truststores import to_jks_truststore, to_pkcs12_truststore

_BY_SUFFIX = {
    **dict.fromkeys((".pem", ".crt", ".cert", ".key"), Container.PEM),
    **dict.fromkeys((".der", ".cer"), Container.DER),
    **dict.fromkeys((".p12", ".pfx", ".pkcs12"), Container.PKCS12),
    ".jks": Container.JKS,
}
_STORES = (Container.PKCS12, Container.JKS)


def export(
    certificate_path: Path,
    out: Path,
    container: str | None = None,
    *,
    key_path: Path | None = None,
    with_key: bool = False,
    password: str | None = None,
    legacy: bool = False,
    truststore: bool = False,
    sec1: bool = False,
) -> dict[Path, str]:
    """Write `out`, in the container that its suffix suggests unless one is named. Say what each new file holds.

    PKCS#12 holds the key if one lies beside the certificate, and is otherwise a truststore, as JKS always is.
    DER holds one value, so the issuers are left out and the key gets a second file.
    """
    container = _container_of(out) if container is None else Container.parse(container)
    key_asked = with_key or key_path is not None
    key_alone = _names_key(certificate_path) or (_names_key(out) and not with_key)
    _refuse_contradictions(container, key=key_asked or key_alone or sec1, truststore=truststore, sec1=sec1)
    key_path = key_path or (certificate_path if _names_key(certificate_path) else certificate_path.with_suffix(".key"))
    key_words = f"the key as {'SEC1' if sec1 else 'PKCS#8'}"
    if container in _STORES and (truststore or container is Container.JKS or not (key_asked or key_path.exists())):
        return _export_truststore(load_certificates(certificate_path), out, container, password, legacy=legacy)
    if key_alone and container not in _STORES:
        write_new({out: (_encode_key(load_key(key_path), container, password, sec1=sec1), True)})
        return {out: key_words}
    if not (key_asked or sec1 or container in _STORES):
        if password is not None:
            raise InputError("a password protects the key, and none is exported; add --with-key")
        certificates = load_certificates(certificate_path)
        if truststore and container is Container.DER and len(certificates) > 1:
            raise InputError(f"DER holds one certificate, and {certificate_path} has more; use .pem, .p12 or .jks")
        write_new({out: (_encode(certificates, container), False)})
        return {out: _count(certificates, container)}
    identity = Identity.load(certificate_path, key_path)
    key_bytes = _encode_key(identity.key, container, password, sec1=sec1)
    certificate_bytes, held = _encode(identity.certificates, container), _count(identity.certificates, container)
    if container is Container.PKCS12:
        write_new({out: (to_pkcs12(identity, password, legacy=legacy), True)})
        return {out: f"{held} and the key"}
    if container is Container.PEM:
        write_new({out: (certificate_bytes + key_bytes, True)})
        return {out: f"{held} and {key_words}"}
    key_out = out.with_suffix(f".key{out.suffix or '.der'}")
    write_new({out: (certificate_bytes, False), key_out: (key_bytes, True)})
    return {out: held, key_out: key_words}


def to_pkcs12(identity: Identity, password: str | None, *, legacy: bool = False) -> bytes:
    """AES-256 with PBKDF2, or with `legacy` the 3DES that older Java, macOS and Android need."""
    name, encryption = common_name_of(identity.certificate).encode(), _store_encryption(password, legacy=legacy)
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


def _container_of(out: Path) -> Container:
    if out.suffix and out.suffix.lower() not in _BY_SUFFIX:
        raise InputError(
            f"{out}: the suffix {out.suffix} names no format that is written here; "
            f"use one of {', '.join(_BY_SUFFIX)}, or name the format with --as"
        )
    return _BY_SUFFIX.get(out.suffix.lower(), Container.PEM)


def _names_key(path: Path) -> bool:
    return path.name.lower().endswith((".key", ".key.pem", ".key.der"))


def _refuse_contradictions(container: Container, *, key: bool, truststore: bool, sec1: bool) -> None:
    if key and truststore:
        raise InputError("a truststore holds no key; export the key into a file of its own")
    if sec1 and container in _STORES:
        raise InputError("a SEC1 key is written as PEM or DER; end the name with .key, .pem or .der")
    if key and container is Container.JKS:
        raise InputError(
            "JKS is written only as a truststore. Export the key as NAME.p12, which Java reads too, or convert that: "
            "keytool -importkeystore -srckeystore NAME.p12 -destkeystore NAME.jks -deststoretype JKS"
        )


def _export_truststore(
    certificates: Sequence[x509.Certificate], out: Path, container: Container, password: str | None, *, legacy: bool
) -> dict[Path, str]:
    if container is Container.JKS:
        store = to_jks_truststore(certificates, password)
    else:
        store = to_pkcs12_truststore(certificates, _store_encryption(password, legacy=legacy))
    write_new({out: (store, False)})
    opened_by = "" if password else "; its password is empty"
    return {out: f"a truststore with {_count(certificates, container)} and no key{opened_by}"}


def _count(certificates: Sequence[x509.Certificate], container: Container) -> str:
    return (
        "1 certificate" if container is Container.DER or len(certificates) == 1 else f"{len(certificates)} certificates"
    )


def _encode(certificates: Sequence[x509.Certificate], container: Container) -> bytes:
    return certificates[0].public_bytes(Encoding.DER) if container is Container.DER else to_pem(certificates)


def _encode_key(key: ec.EllipticCurvePrivateKey, container: Container, password: str | None, *, sec1: bool) -> bytes:
    """A key in a token refuses here, in words of its own."""
    encoding = Encoding.DER if container is Container.DER else Encoding.PEM
    if sec1 and password and encoding is Encoding.DER:
        raise InputError("a SEC1 key in DER cannot have a password; use PEM, or leave out --sec1")
    form = PrivateFormat.TraditionalOpenSSL if sec1 else PrivateFormat.PKCS8
    return key.private_bytes(encoding, form, _encryption(password))


def _store_encryption(password: str | None, *, legacy: bool) -> serialization.KeySerializationEncryption:
    if not legacy:
        return _encryption(password)
    if not password:
        raise InputError("the legacy encryption needs a password")
    builder = PrivateFormat.PKCS12.encryption_builder().hmac_hash(hashes.SHA1())
    return builder.key_cert_algorithm(pkcs12.PBES.PBESv1SHA1And3KeyTripleDESCBC).build(password.encode())


def _encryption(password: str | None) -> serialization.KeySerializationEncryption:
    return serialization.BestAvailableEncryption(password.encode()) if password else serialization.NoEncryption()
