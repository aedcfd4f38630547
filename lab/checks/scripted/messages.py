"""The handshake messages that the scripted end writes and reads."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from ....wire.tls.bare.records import vector
from ....wire.tls.client_hello import Cursor
from ....wire.tls.registry import Extension
from ....wire.tls.server_hello import Message
from .records import VERSION

CURVES: dict[int, ec.EllipticCurve] = {
    23: ec.SECP256R1(),
    26: ec.BrainpoolP256R1(),
    24: ec.SECP384R1(),
    27: ec.BrainpoolP384R1(),
    28: ec.BrainpoolP512R1(),
}
SHA_1, SHA_224 = 0x0203, 0x0303
ALLOWED_SIGNATURES = (0x0403, 0x0503, 0x0603)
SIGNATURE_HASHES: dict[int, hashes.HashAlgorithm] = {
    SHA_1: hashes.SHA1(),
    SHA_224: hashes.SHA224(),
    0x0403: hashes.SHA256(),
    0x0503: hashes.SHA384(),
    0x0603: hashes.SHA512(),
}


def pack_codes(codes: Iterable[int]) -> bytes:
    return vector(2, b"".join(code.to_bytes(2) for code in codes))


def read_codes(packed: bytes) -> tuple[int, ...]:
    return tuple(int.from_bytes(packed[at : at + 2]) for at in range(0, len(packed), 2))


def message(kind: int, body: bytes) -> bytes:
    return bytes([kind]) + vector(3, body)


def read_extensions(rest: Cursor) -> dict[int, bytes]:
    listed, found = Cursor(rest.vector(2) if rest else b""), dict[int, bytes]()
    while listed:
        kind = listed.number(2)
        found[kind] = listed.vector(2)
    return found


def server_name_extension(name: str | None) -> dict[int, bytes]:
    return {Extension.SERVER_NAME: vector(2, b"\0" + vector(2, name.encode()))} if name else {}


@dataclass(frozen=True)
class Hello:
    """Of a client, or of a server, which names one suite."""

    random: bytes
    session_id: bytes
    suites: tuple[int, ...]
    extensions: Mapping[int, bytes]

    @staticmethod
    def read(kind: int, body: bytes) -> "Hello":
        fields, of_client = Cursor(body[2:]), kind == Message.CLIENT_HELLO
        random, session_id = fields.take(32), fields.vector(1)
        suites = read_codes(fields.vector(2) if of_client else fields.take(2))
        fields.take(fields.number(1) if of_client else 1)  # Compression.
        return Hello(random, session_id, suites, read_extensions(fields))

    def body(self, kind: int) -> bytes:
        suites = (
            pack_codes(self.suites) + b"\1\0" if kind == Message.CLIENT_HELLO else self.suites[0].to_bytes(2) + b"\0"
        )
        extensions = b"".join(code.to_bytes(2) + vector(2, data) for code, data in self.extensions.items())
        return VERSION + self.random + vector(1, self.session_id) + suites + vector(2, extensions)

    def codes(self, extension: int) -> tuple[int, ...]:
        return read_codes(self.extensions.get(extension, b"")[2:])


def pack_chain(certificates: Iterable[x509.Certificate]) -> bytes:
    return vector(3, b"".join(vector(3, each.public_bytes(Encoding.DER)) for each in certificates))


def read_chain(body: bytes) -> list[x509.Certificate]:
    listed, chain = Cursor(Cursor(body).vector(3)), list[x509.Certificate]()
    while listed:
        chain.append(x509.load_der_x509_certificate(listed.vector(3)))
    return chain
