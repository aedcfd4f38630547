"""The record layer around the handshake, with the methods of `openssl.Session`."""

from collections.abc import Callable

from cryptography import x509
from cryptography.exceptions import InvalidTag

from ....base.errors import ProtocolError
from ....pki.identity import Identity
from ..names import alert_name
from ..openssl import Judge
from ..policy import TlsPolicy
from .handshake import UNEXPECTED_MESSAGE, Abort, Handshake
from .records import (
    ALERT,
    APPLICATION_DATA,
    CHANGE_CIPHER_SPEC,
    HANDSHAKE,
    OVERHEAD_BYTES,
    PLAIN_BYTES,
    TLS_1_2,
    vector,
)

_MAX_MESSAGE_BYTES = 100_000
_WARNING, _FATAL = 1, 2
_CLOSE_NOTIFY, _BAD_RECORD_MAC, _RECORD_OVERFLOW, _BAD_CERTIFICATE = 0, 20, 22, 42
_DECODE_ERROR, _NO_RENEGOTIATION = 50, 100
# The alert for a judge's X509_V_ERR code, as OpenSSL picks it.
_REFUSAL_ALERTS = {10: 45, 20: 48, 23: 44}


class BareSession:
    source = "TLS"

    def __init__(
        self,
        identity: Identity | None,
        policy: TlsPolicy,
        server_name: str | None,
        key_log: Callable[[bytes], None] | None,
    ) -> None:
        self.failure: str | None = None
        self.close_notified = False
        self._key_log = key_log
        self._judge: Judge | None = None
        self._complete = False
        self._incoming, self._messages, self._output = bytearray(), bytearray(), bytearray()
        self._handshake = Handshake(identity, policy, self._send)
        self._steps = self._handshake.steps(server_name, self._check_chain)
        next(self._steps)

    @property
    def has_server_hello(self) -> bool:
        return self._handshake.suite is not None

    def agreed(self) -> tuple[str, str, str]:
        suite = self._handshake.suite
        return "TLSv1.2", suite.name if suite else "", self._handshake.curve

    def feed(self, data: bytes) -> None:
        self._incoming += data

    def handshake(self, judge: Judge) -> bool:
        self._judge = judge
        try:
            while not self._complete and self._take_record() is not None:
                pass
        finally:
            self._judge = None
        return self._complete

    def read(self) -> bytes:
        return b"".join(iter(self._take_record, None))

    def decrypt(self, data: bytes) -> bytes:
        self.feed(data)
        return self.read()

    def encrypt(self, plain: bytes) -> bytes:
        if self._complete and not self.failure:
            self._send(APPLICATION_DATA, plain)
        return self.take_output()

    def shutdown(self) -> None:
        self._send(ALERT, bytes([_WARNING, _CLOSE_NOTIFY]))

    def take_output(self) -> bytes:
        output, self._output = bytes(self._output), bytearray()
        return output

    def _send(self, kind: int, content: bytes) -> None:
        outgoing = self._handshake.outgoing
        for at in range(0, len(content), PLAIN_BYTES):
            piece = content[at : at + PLAIN_BYTES]
            self._output += bytes([kind]) + TLS_1_2 + vector(2, outgoing.seal(kind, piece) if outgoing else piece)

    def _take_record(self) -> bytes | None:
        """The application data of the next record, or None if there is no next one for now."""
        if self.failure or self.close_notified or len(self._incoming) < 5:
            return None
        try:
            record = self._open_record()
            return record and self._dispatch(*record)
        except ProtocolError:
            self._abort(_DECODE_ERROR, "length mismatch")
        except InvalidTag:
            self._abort(_BAD_RECORD_MAC, "decryption failed or bad record mac")
        except Abort as abort:
            self._abort(abort.alert, str(abort))
        return None

    def _open_record(self) -> tuple[int, bytes] | None:
        waiting, incoming = self._incoming, self._handshake.incoming
        kind, size = waiting[0], int.from_bytes(waiting[3:5])
        if waiting[1] != TLS_1_2[0]:
            raise Abort(UNEXPECTED_MESSAGE, "wrong version number")
        if size > PLAIN_BYTES + (OVERHEAD_BYTES if incoming else 0):
            raise Abort(_RECORD_OVERFLOW, "packet length too long")
        if len(waiting) < 5 + size:
            return None
        body = bytes(waiting[5 : 5 + size])
        del waiting[: 5 + size]
        return kind, incoming.unseal(kind, body) if incoming else body

    def _dispatch(self, kind: int, content: bytes) -> bytes:
        if kind == APPLICATION_DATA and self._complete:
            return content
        if kind == ALERT and len(content) == 2:
            self.close_notified = content[1] == _CLOSE_NOTIFY
            if content[0] != _WARNING and not self.close_notified:
                self.failure = f"alert {alert_name(content[1]).replace('_', ' ')}"
        elif kind == HANDSHAKE and self._complete:
            self._send(ALERT, bytes([_WARNING, _NO_RENEGOTIATION]))
        elif kind == HANDSHAKE:
            self._take_messages(content)
        elif kind == CHANGE_CIPHER_SPEC and content == b"\1" and not (self._complete or self._messages):
            self._advance(None)
        else:
            raise Abort(UNEXPECTED_MESSAGE, "unexpected record")
        return b""

    def _take_messages(self, content: bytes) -> None:
        messages = self._messages
        messages += content
        while len(messages) >= 4 and not self._complete:
            if (size := 4 + int.from_bytes(messages[1:4])) > _MAX_MESSAGE_BYTES:
                raise Abort(_DECODE_ERROR, "excessive message size")
            if len(messages) < size:
                return
            self._advance(bytes(messages[:size]))
            del messages[:size]

    def _advance(self, message: bytes | None) -> None:
        try:
            self._steps.send(message)
        except StopIteration:
            self._complete, handshake = True, self._handshake
            if self._key_log:
                self._key_log(f"CLIENT_RANDOM {handshake.client_random.hex()} {handshake.master.hex()}".encode())

    def _check_chain(self, chain: list[x509.Certificate]) -> None:
        assert self._judge
        if code := self._judge(chain):
            raise Abort(_REFUSAL_ALERTS.get(code, _BAD_CERTIFICATE), "certificate verify failed")

    def _abort(self, alert: int, words: str) -> None:
        self.failure = words
        self._send(ALERT, bytes([_FATAL, alert]))
