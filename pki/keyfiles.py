"""Making private keys, and the `.key` files that hold them."""

from pathlib import Path

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from ..base.errors import InputError
from .encoding import MALFORMED, der_blocks, read_file
from .keys.access import TokenSpec
from .roles import Curve
from .tokenkeys import KeyInToken, generate_in_token, read_reference

_CURVES: dict[Curve, ec.EllipticCurve] = {
    Curve.BRAINPOOL_P256: ec.BrainpoolP256R1(),
    Curve.BRAINPOOL_P384: ec.BrainpoolP384R1(),
    Curve.BRAINPOOL_P512: ec.BrainpoolP512R1(),
    Curve.P256: ec.SECP256R1(),
    Curve.P384: ec.SECP384R1(),
}
_LABELS = ("PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY", "ENCRYPTED PRIVATE KEY")


def resolve_curve(curve: str | ec.EllipticCurve) -> ec.EllipticCurve:
    """By name, one of the five allowed curves. As an object, any curve, for negative tests."""
    return _CURVES[Curve.parse(curve)] if isinstance(curve, str) else curve


def generate_key(
    curve: str | ec.EllipticCurve = Curve.BRAINPOOL_P256, token: TokenSpec | None = None, name: str = "key"
) -> ec.EllipticCurvePrivateKey:
    """Make a key in memory, or else in `token`, under a label that starts with `name`."""
    if token is not None:
        return generate_in_token(token, name, resolve_curve(curve))
    return ec.generate_private_key(resolve_curve(curve))


def hash_for(key: ec.EllipticCurvePrivateKey) -> hashes.SHA256 | hashes.SHA384 | hashes.SHA512:
    """The hash as strong as the key."""
    bits = key.curve.key_size
    return hashes.SHA256() if bits <= 256 else hashes.SHA384() if bits <= 384 else hashes.SHA512()


def key_file_content(key: ec.EllipticCurvePrivateKey) -> bytes:
    if isinstance(key, KeyInToken):
        return key.reference
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def load_key(path: Path | str) -> ec.EllipticCurvePrivateKey:
    """Read an unencrypted elliptic-curve key: PKCS#8 or SEC 1, in PEM or DER, or a reference to a token."""
    data = read_file(path)
    if reference := read_reference(data, Path(path)):
        return KeyInToken(*reference)
    encrypted = InputError(f"{path}: the key is encrypted; decrypt it with: openssl pkey -in {path} -out plain.key")
    if b"Proc-Type: 4,ENCRYPTED" in data:
        raise encrypted
    blocks = der_blocks(data, str(path), "private key", _LABELS)
    if len(blocks) > 1:
        raise InputError(f"{path}: holds {len(blocks)} private keys; keep one to a file")
    try:
        key = serialization.load_der_private_key(blocks[0], None)
    except TypeError:
        raise encrypted from None
    except MALFORMED:
        raise InputError(f"{path}: not a readable private key") from None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(f"{path}: not an elliptic-curve key, and TR-03116-3 allows no other")
    return key
