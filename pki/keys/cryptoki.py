# pyright: basic, reportAttributeAccessIssue=false
"""A PKCS#11 token, through python-pkcs11, whose key classes are put together at run time."""

import hashlib
import hmac
import threading
from collections.abc import Generator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pkcs11
from asn1crypto import core
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.x509 import ObjectIdentifier
from pkcs11 import KDF, Attribute, KeyType, Mechanism, MechanismFlag, ObjectClass

from ...base.errors import InputError, StorageError
from .pkcs11_uri import Pkcs11Uri
from .token import SECRET_BYTES, KeyUse, Token, TokenPrivateKey, folder_of

_CURVE_OIDS: dict[Any, str] = {
    ec.get_curve_for_oid(oid).name: oid.dotted_string
    for oid in vars(ec.EllipticCurveOID).values()
    if isinstance(oid, ObjectIdentifier)
}
_KEPT_INSIDE = {Attribute.PRIVATE: True, Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: False}


@dataclass
class _Login:
    """PKCS#11 logs in a whole process, and closing one session logs all out. So one session is shared."""

    session: Any
    pin: str = field(repr=False)
    users: int = 0
    lock: Any = field(default_factory=threading.RLock)
    found: dict[tuple[str, ObjectClass], Any] = field(default_factory=dict)  # Searching a token is slow.


_logins: dict[Pkcs11Uri, _Login] = {}
_logins_lock = threading.Lock()


class Pkcs11Token(Token):
    def __init__(self, uri: Pkcs11Uri, pin: str) -> None:
        self.location, self._uri, self._real_uri = str(uri), uri, _resolved(uri)
        with _logins_lock, _explained(uri):
            if self._real_uri not in _logins:
                _logins[self._real_uri] = _Login(_find_token(uri).open(rw=True, user_pin=pin), pin)
            elif not hmac.compare_digest(_logins[self._real_uri].pin.encode(), pin.encode()):
                raise InputError(f"{uri}: wrong PIN")
            self._login = _logins[self._real_uri]
            self._login.users += 1
        self._is_open = True
        self.serial = self._login.session.token.serial.decode("ascii", "replace").strip()

    def labels(self, folder: str | None = None) -> list[str]:
        wanted = {} if folder is None else {Attribute.ID: _folder_id(folder)}
        with self._session() as session:
            return sorted(
                key.label
                for kind in (ObjectClass.SECRET_KEY, ObjectClass.PRIVATE_KEY)
                for key in list(session.get_objects({Attribute.CLASS: kind, Attribute.TOKEN: True, **wanted}))
            )

    def delete(self, label: str) -> None:
        with self._session() as session:
            for kind in (ObjectClass.SECRET_KEY, ObjectClass.PRIVATE_KEY, ObjectClass.PUBLIC_KEY):
                self._login.found.pop((label, kind), None)
                for key in list(session.get_objects({Attribute.LABEL: label, Attribute.CLASS: kind})):
                    key.destroy()

    def install_secret(self, label: str, use: KeyUse, value: bytes) -> None:
        with self._session() as session:
            self._require_free(label)
            session.create_object(
                {
                    Attribute.CLASS: ObjectClass.SECRET_KEY,
                    Attribute.KEY_TYPE: KeyType.AES,
                    Attribute.VALUE: value,
                    Attribute.TOKEN: True,
                    Attribute.LABEL: label,
                    **_secret_template(label, use),
                }
            )

    def generate_secret(self, label: str, use: KeyUse, *, wrap_with: str) -> bytes:
        with self._session() as session:
            self._require_free(label)
            wrapping_key = self._secret(wrap_with, KeyUse.WRAP)
            # Only a session object is ever extractable, so a kill cannot leave such a key behind.
            template = {**_secret_template(label, use), Attribute.EXTRACTABLE: True}
            draft = session.generate_key(KeyType.AES, 8 * SECRET_BYTES, template=template)
            try:
                wrapped = wrapping_key.wrap_key(draft, mechanism=Mechanism.AES_KEY_WRAP)
            finally:
                draft.destroy()
            self.unwrap_secret(label, use, wrapped, wrap_with=wrap_with)
            return wrapped

    def unwrap_secret(self, label: str, use: KeyUse, wrapped: bytes, *, wrap_with: str) -> None:
        with self._session():
            self._require_free(label)
            try:
                self._secret(wrap_with, KeyUse.WRAP).unwrap_key(
                    ObjectClass.SECRET_KEY,
                    KeyType.AES,
                    wrapped,
                    label=label,
                    mechanism=Mechanism.AES_KEY_WRAP,
                    store=True,
                    template=_secret_template(label, use),
                )
            # SoftHSM reports a failed integrity check as a general error.
            except (pkcs11.WrappedKeyInvalid, pkcs11.WrappedKeyLenRange, pkcs11.GeneralError) as error:
                raise self._not_unwrapped() from error

    def cmac(self, label: str, data: bytes) -> bytes:
        with self._session():
            return self._secret(label, KeyUse.MAC).sign(data, mechanism=Mechanism.AES_CMAC)

    def generate_private_key(self, label: str, curve: ec.EllipticCurve) -> ec.EllipticCurvePrivateKey:
        with self._session() as session:
            self._require_free(label)
            self.delete(label)  # A public half that a kill left behind.
            session.generate_keypair(
                KeyType.EC,
                id=_folder_id(folder_of(label)),
                label=label,
                store=True,
                capabilities=MechanismFlag.SIGN | MechanismFlag.VERIFY | MechanismFlag.DERIVE,
                public_template={Attribute.EC_PARAMS: core.ObjectIdentifier(_CURVE_OIDS[curve.name]).dump()},
                private_template=_KEPT_INSIDE,
            )
            return self.private_key(label)

    def private_key(self, label: str) -> ec.EllipticCurvePrivateKey:
        with self._session():
            self._key(label, ObjectClass.PRIVATE_KEY, "private")
            public = self._key(label, ObjectClass.PUBLIC_KEY, "public")
            try:
                oid = ObjectIdentifier(core.ObjectIdentifier.load(public[Attribute.EC_PARAMS]).dotted)
                point = bytes(core.OctetString.load(public[Attribute.EC_POINT]))
                public_key = ec.EllipticCurvePublicKey.from_encoded_point(ec.get_curve_for_oid(oid)(), point)
            except (ValueError, LookupError, pkcs11.AttributeTypeInvalid) as error:
                raise InputError(f"{self.location}: the key {label!r} is not on a named elliptic curve") from error
        return TokenPrivateKey(self, label, public_key)

    def sign_digest(self, label: str, digest: bytes, algorithm: hashes.HashAlgorithm) -> bytes:
        with self._session():
            plain = self._key(label, ObjectClass.PRIVATE_KEY, "private").sign(digest, mechanism=Mechanism.ECDSA)
        half = len(plain) // 2
        return encode_dss_signature(int.from_bytes(plain[:half]), int.from_bytes(plain[half:]))

    def agree(self, label: str, peer: ec.EllipticCurvePublicKey) -> bytes:
        with self._session():
            secret = self._key(label, ObjectClass.PRIVATE_KEY, "private").derive_key(
                KeyType.GENERIC_SECRET,
                8 * (-(-peer.key_size // 8)),
                mechanism_param=(KDF.NULL, None, peer.public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)),
                capabilities=MechanismFlag(0),
                template={Attribute.SENSITIVE: False, Attribute.EXTRACTABLE: True},
            )
            try:
                return secret[Attribute.VALUE]
            finally:
                secret.destroy()

    def close(self) -> None:
        with _logins_lock, self._login.lock, _explained(self._uri):
            if self._is_open:
                self._is_open = False
                self._login.users -= 1
                if not self._login.users:
                    _logins.pop(self._real_uri).session.close()

    @contextmanager
    def _session(self) -> Generator[Any]:
        with self._login.lock, _explained(self._uri):
            if not self._is_open:
                raise StorageError(f"{self.location}: the token has been closed")
            yield self._login.session

    def _find(self, label: str, kind: ObjectClass) -> Any:
        keys = list(self._login.session.get_objects({Attribute.LABEL: label, Attribute.CLASS: kind}))
        return keys[0] if keys else None

    def _key(self, label: str, kind: ObjectClass, description: str) -> Any:
        key = self._login.found.get((label, kind))
        if key is None and (key := self._find(label, kind)) is None:
            raise self._missing(label, description)
        return self._login.found.setdefault((label, kind), key)

    def _secret(self, label: str, use: KeyUse) -> Any:
        key = self._key(label, ObjectClass.SECRET_KEY, use)
        if not hasattr(key, "wrap_key" if use == KeyUse.WRAP else "sign"):
            raise self._missing(label, use)
        return key

    def _require_free(self, label: str) -> None:
        if any(self._find(label, kind) is not None for kind in (ObjectClass.SECRET_KEY, ObjectClass.PRIVATE_KEY)):
            raise self._taken(label)


def change_pin(uri: Pkcs11Uri, pin: str, new_pin: str) -> None:
    with _explained(uri), _find_token(uri).open(rw=True, user_pin=pin) as session:
        session.set_pin(pin, new_pin)


def unblock(uri: Pkcs11Uri, puk: str, new_pin: str) -> None:
    with _explained(uri, "PUK (security officer's PIN)"), _find_token(uri).open(rw=True, so_pin=puk) as session:
        session.init_pin(new_pin)


def describe(uri: Pkcs11Uri) -> tuple[str, bool]:
    """The serial number, and whether the PIN is blocked."""
    with _explained(uri):
        token = _find_token(uri)
        return token.serial.decode("ascii", "replace").strip(), pkcs11.TokenFlag.USER_PIN_LOCKED in token.flags


def _find_token(uri: Pkcs11Uri) -> Any:
    if not Path(uri.module_path).is_file():
        raise InputError(f"{uri.module_path}: no such PKCS#11 module")
    return pkcs11.lib(_resolved(uri).module_path).get_token(token_label=uri.token)


def _resolved(uri: Pkcs11Uri) -> Pkcs11Uri:
    """A process initialises a module and logs in once, whichever path leads to that module."""
    module = Path(uri.module_path)
    return Pkcs11Uri(uri.token, str(module.resolve())) if module.is_file() else uri


def _folder_id(folder: str) -> bytes:
    """PKCS#11 cannot search for the start of a label, so the folder is kept as the key's id."""
    return hashlib.sha256(folder.encode()).digest()[:16]


def _secret_template(label: str, use: KeyUse) -> dict[Attribute, object]:
    return {
        **_KEPT_INSIDE,
        **dict.fromkeys((Attribute.ENCRYPT, Attribute.DECRYPT, Attribute.DERIVE, Attribute.VERIFY), False),
        Attribute.ID: _folder_id(folder_of(label)),
        Attribute.SIGN: use == KeyUse.MAC,
        Attribute.WRAP: use == KeyUse.WRAP,
        Attribute.UNWRAP: use == KeyUse.WRAP,
    }


@contextmanager
def _explained(uri: Pkcs11Uri, credential: str = "PIN") -> Generator[None]:
    try:
        yield
    except pkcs11.PinIncorrect:
        raise InputError(f"{uri}: wrong {credential}") from None
    except pkcs11.PinLocked:
        raise InputError(f"{uri}: the {credential} is blocked; see `smgwkit keys unblock`") from None
    except (pkcs11.PinLenRange, pkcs11.PinInvalid, pkcs11.PinTooWeak):
        raise InputError(f"{uri}: the token does not accept a PIN of this length or form") from None
    except (pkcs11.NoSuchToken, pkcs11.MultipleTokensReturned):
        raise InputError(f"{uri}: the module has no token with this label, or has several") from None
    except RuntimeError as error:  # The base of python-pkcs11's errors, and what a file that is no module gives.
        raise StorageError(f"{uri}: the token failed: {str(error) or type(error).__name__}") from error
