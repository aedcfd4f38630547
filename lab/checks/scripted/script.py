"""What the scripted end does differently from a sound one."""

from dataclasses import dataclass
from enum import StrEnum

from cryptography import x509

from .records import BLOCK_BYTES, SUITES


class Moment(StrEnum):
    """Where in the handshake application data is sent."""

    AFTER_HELLO = "after our hello"
    BEFORE_CIPHER_CHANGE = "before our ChangeCipherSpec"
    BEFORE_FINISHED = "encrypted, before our Finished"


@dataclass(frozen=True, repr=False)
class Session:
    """What is needed to resume."""

    session_id: bytes
    ticket: bytes
    suite: int
    master: bytes
    peer_chain: tuple[x509.Certificate, ...]


@dataclass(frozen=True)
class Script:
    """The default is a sound handshake."""

    suites: tuple[int, ...] = tuple(SUITES)
    encrypt_then_mac: bool = True
    renegotiation_info: bool = True
    padding_bytes: int = BLOCK_BYTES
    """The most that each CBC record gets. Finished gets just so many, if that is a whole number of blocks."""
    bad_padding: bool = False
    """In our Finished."""
    signature: int | None = None
    """Sign with this algorithm, whatever the device lists."""
    omits_proof: bool = False
    """As a client: send the certificate without CertificateVerify."""
    wrong_key: bool = False
    wrong_finished: bool = False
    data_at: Moment | None = None
    resumable: bool = False
    """Give, or ask for, a session id and a ticket."""
    resumes: Session | None = None
    extension_when_resumed: int | None = None
    """As a server: answer this extension of the client in a resumed handshake."""
