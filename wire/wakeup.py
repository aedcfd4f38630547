"""The signed wake-up packet (chapter 2 of the detail specifications to TR-03109-1 v2.0)."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from ..base.errors import InputError, RefusedError
from ..pki.describe import DEVICE_ID

# The standard's words put the timestamp's least significant byte first; its example does the opposite.
ByteOrder = Literal["little", "big"]

MAX_SKEW_S = 30
_HEADER = b"WU\x01"
_PADDING = b"\x0b" * 12
_SIGNED_BYTES = 32
_PLAIN_FORMAT = b"\x01"
_ECDSA_PLAIN = bytes.fromhex("04007f000701010401")
_HASHES: dict[int, hashes.HashAlgorithm] = {3: hashes.SHA256(), 4: hashes.SHA384(), 5: hashes.SHA512()}


def encode_device_id(device_id: str) -> bytes:
    if not (match := DEVICE_ID.fullmatch(device_id.upper())):
        raise InputError(f"{device_id!r} is no gateway id: E, three letters, a block from 00 to FE and eight digits")
    return b"\x0e" + match[1].encode() + bytes.fromhex(match[2]) + int(match[3]).to_bytes(4)


def build_wakeup(
    device_id: str, timestamp_s: int, key: ec.EllipticCurvePrivateKey, order: ByteOrder = "little"
) -> bytes:
    signed = _HEADER + encode_device_id(device_id) + timestamp_s.to_bytes(8, order, signed=True) + _PADDING
    width = _number_bytes(key.curve)
    arc = {32: 3, 48: 4}.get(width, 5)
    r, s = utils.decode_dss_signature(key.sign(signed, ec.ECDSA(_HASHES[arc])))
    return signed + _algorithm_field(arc) + r.to_bytes(width) + s.to_bytes(width)


@dataclass(frozen=True)
class Wakeup:
    """A packet that is well formed, for this gateway and fresh. Its signature is still to be checked."""

    timestamp_s: int
    packet: bytes

    def check_signature(self, key: ec.EllipticCurvePublicKey) -> None:
        signed, rest, width = self.packet[:_SIGNED_BYTES], self.packet[_SIGNED_BYTES:], _number_bytes(key.curve)
        arc = next((arc for arc in _HASHES if rest.startswith(_algorithm_field(arc))), None)
        if arc is None:
            raise RefusedError("its signature algorithm is not plain ECDSA with SHA-256, -384 or -512")
        numbers = rest[len(_algorithm_field(arc)) :]
        if len(numbers) != 2 * width:
            raise RefusedError("its signature has the wrong length for the GWA's SIG key")
        signature = utils.encode_dss_signature(int.from_bytes(numbers[:width]), int.from_bytes(numbers[width:]))
        try:
            key.verify(signature, signed, ec.ECDSA(_HASHES[arc]))
        except InvalidSignature:
            raise RefusedError("it is not signed by the SIG key of this gateway's GWA") from None


def parse_wakeup(packet: bytes, device_id: str, now: datetime) -> Wakeup:
    """Make the cheap checks, in the standard's order. The timestamp may have either byte order."""
    if not packet.startswith(_HEADER) or packet[20:_SIGNED_BYTES] != _PADDING:
        raise RefusedError("it is not a wake-up packet of version 1")
    if packet[3:12] != encode_device_id(device_id):
        raise RefusedError("it is addressed to another gateway")
    readings = [int.from_bytes(packet[12:20], order, signed=True) for order in ("little", "big")]
    timestamp_s = min(readings, key=lambda reading: abs(reading - now.timestamp()))
    if abs(skew_s := timestamp_s - now.timestamp()) > MAX_SKEW_S:
        raise RefusedError(f"its time is {skew_s:+.0f} s from ours: it is replayed, or one of the clocks is wrong")
    return Wakeup(timestamp_s, packet)


def _algorithm_field(arc: int) -> bytes:
    return _PLAIN_FORMAT + bytes([len(_ECDSA_PLAIN) + 1]) + _ECDSA_PLAIN + bytes([arc])


def _number_bytes(curve: ec.EllipticCurve) -> int:
    return (curve.key_size + 7) // 8
