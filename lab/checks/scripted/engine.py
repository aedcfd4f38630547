"""The scripted end's handshake. It does not judge the device's certificate or signature; OpenSSL's meetings do that."""

import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from ....base.errors import ProtocolError
from ....pki.identity import Identity
from ....wire.dissection import ALERT, APPLICATION_DATA, CHANGE_CIPHER_SPEC, HANDSHAKE, RecordReader
from ....wire.tls.bare.records import PLAIN_BYTES, vector
from ....wire.tls.client_hello import Cursor
from ....wire.tls.engine import TlsContext, TlsEngine, TlsParameters
from ....wire.tls.registry import Extension
from ....wire.tls.server_hello import Message, whole_messages
from ..examining.dialogues import Stance
from . import messages
from .messages import ALLOWED_SIGNATURES, CURVES, Hello, pack_codes
from .records import SUITES, VERSION, Protection, record
from .script import Moment, Script, Session

WARNING, FATAL = 1, 2
CLOSE_NOTIFY = 0
_RENEGOTIATION_SUITE = 0x00FF
_NAMED_CURVE, _ECDSA_SIGN, _UNCOMPRESSED = b"\3", b"\x40", b"\0"
_TICKET_LIFETIME_S = 3600


@dataclass(frozen=True)
class Scripted:
    """A value for `Stance.engine`."""

    script: Script

    def __call__(self, context: TlsContext, stance: Stance) -> TlsEngine:
        script = (
            self.script if stance.policy.sends_renegotiation_info else replace(self.script, renegotiation_info=False)
        )
        return ScriptedEngine(context, script, stance.identity, stance.server_name)

    def __str__(self) -> str:
        return "TLS 1.2 by our script"


class ScriptedEngine(TlsEngine):
    def __init__(self, context: TlsContext, script: Script, identity: Identity | None, server_name: str | None) -> None:
        super().__init__(context, lambda _chain: None)
        self.script = script
        self.alerts: list[tuple[int, int]] = []
        """The level and the description of each that came."""
        self.peer_hello: Hello | None = None
        self.resumed = False
        self.began_again = False
        """Whether the device has sent a hello after the handshake."""
        self.sent_early_data = False
        self.ticket_lifetime_s: int | None = None
        self._identity, self._server_name = identity, server_name
        self._reader = RecordReader()
        self._pending = self._unparsed = self._transcript = b""
        self._random = os.urandom(32)
        self._session_id = self._ticket = self._master = self._own_finished = self._peer_point = b""
        self._suite = self._group = 0
        self._agreed: set[int] = set()
        self._heard: set[int] = set()
        self._asked_signatures: tuple[int, ...] | None = None
        self._ephemeral: ec.EllipticCurvePrivateKey | None = None
        self._writing: Protection | None = None
        self._reading: Protection | None = None
        if not context.server:
            self._say(Message.CLIENT_HELLO, self._client_hello())
            self._reach(Moment.AFTER_HELLO)

    @property
    def parameters(self) -> TlsParameters:
        suite, curve = SUITES.get(self._suite), CURVES.get(self._group)
        return TlsParameters("TLSv1.2", suite.name if suite else "", curve.name if curve else "")

    @property
    def fatal_alert(self) -> int | None:
        return next((description for level, description in self.alerts if level == FATAL), None)

    @property
    def session(self) -> Session:
        return Session(self._session_id, self._ticket, self._suite, self._master, tuple(self.peer_chain))

    @property
    def encrypts_first(self) -> bool:
        return Extension.ENCRYPT_THEN_MAC in self._agreed

    def receive(self, data: bytes) -> bytes:
        plain = b""
        for each in self._reader.feed(data):
            if self.error or self.peer_closed:
                break
            try:
                plain += self._take(each[0], self._reading.open(each[0], each[5:]) if self._reading else each[5:])
            except ProtocolError as error:
                self.error = error
            except (ValueError, x509.InvalidVersion):
                self.error = ProtocolError("it sent a key or a certificate that cannot be read")
        if self._reader.lost:
            self.error = self.error or ProtocolError("it sent something that is not TLS")
        if self.on_plain and plain:
            self.on_plain(False, plain)
        return plain

    def send(self, plain: bytes) -> bytes:
        if self.on_plain:
            self.on_plain(True, plain)
        pieces = (plain[at : at + PLAIN_BYTES] for at in range(0, len(plain), PLAIN_BYTES))
        return self.take_output() + b"".join(self.seal(APPLICATION_DATA, piece) for piece in pieces)

    def take_output(self) -> bytes:
        output, self._pending = self._pending, b""
        return output

    def close(self) -> None:
        if self.established and not self.error:
            self._pending += self.alert(WARNING, CLOSE_NOTIFY)

    def seal(self, kind: int, content: bytes) -> bytes:
        return self._writing.seal(kind, content, self.script.padding_bytes) if self._writing else record(kind, content)

    def alert(self, level: int, description: int) -> bytes:
        return self.seal(ALERT, bytes([level, description]))

    def renegotiation(self) -> bytes:
        """The record that begins a second handshake."""
        if self.is_server:
            return self.seal(HANDSHAKE, messages.message(Message.HELLO_REQUEST, b""))
        return self.seal(HANDSHAKE, messages.message(Message.CLIENT_HELLO, self._client_hello()))

    def _take(self, kind: int, content: bytes) -> bytes:
        if kind == HANDSHAKE:
            self._unparsed += content
            for message_kind, body in whole_messages(self._unparsed):
                self._unparsed = self._unparsed[4 + len(body) :]
                self._hear(message_kind, body)
        elif kind == CHANGE_CIPHER_SPEC:
            self._reading = self._protection(of_server=not self.is_server)
        elif kind == ALERT:
            alert = Cursor(content)
            self.alerts.append((level := alert.number(1), description := alert.number(1)))
            if level == FATAL:
                raise ProtocolError(f"it sent the fatal alert {description}")
            self.peer_closed = description == CLOSE_NOTIFY
        return content if kind == APPLICATION_DATA else b""

    def _hear(self, kind: int, body: bytes) -> None:
        if self.established:
            self.began_again |= kind in (Message.HELLO_REQUEST, Message.CLIENT_HELLO, Message.SERVER_HELLO)
            return
        if kind == Message.FINISHED and body != self._finished(of_server=not self.is_server):
            raise ProtocolError("its Finished is wrong")
        if kind in self._heard:
            raise ProtocolError("it repeated a handshake message")
        self._heard.add(kind)
        self._transcript += messages.message(kind, body)
        steps: dict[int, Callable[[bytes], None]] = {
            Message.CERTIFICATE: self._on_chain,
            Message.FINISHED: self._on_finished,
        }
        if self.is_server:
            steps |= {Message.CLIENT_HELLO: self._on_client_hello, Message.CLIENT_KEY_EXCHANGE: self._on_client_key}
        else:
            steps |= {
                Message.SERVER_HELLO: self._on_server_hello,
                Message.SERVER_KEY_EXCHANGE: self._on_server_key,
                Message.CERTIFICATE_REQUEST: self._on_request,
                Message.SERVER_HELLO_DONE: self._on_server_done,
                Message.NEW_SESSION_TICKET: self._on_ticket,
            }
        if kind in steps:
            steps[kind](body)

    def _client_hello(self) -> bytes:
        resumes = self.script.resumes
        extensions = messages.server_name_extension(self._server_name) | {
            Extension.SUPPORTED_GROUPS: pack_codes(CURVES),
            Extension.SIGNATURE_ALGORITHMS: pack_codes(ALLOWED_SIGNATURES),
            **self._own_extensions(),
        }
        if resumes:
            self._session_id = resumes.session_id or os.urandom(32)
            extensions[Extension.SESSION_TICKET] = resumes.ticket
        offered_id = self._session_id if resumes else b""
        return Hello(self._random, offered_id, self.script.suites, extensions).body(Message.CLIENT_HELLO)

    def _own_extensions(self) -> dict[int, bytes]:
        script = self.script
        extensions = (
            (Extension.EC_POINT_FORMATS, vector(1, _UNCOMPRESSED), True),
            (Extension.RENEGOTIATION_INFO, vector(1, self._own_finished), script.renegotiation_info),
            (Extension.ENCRYPT_THEN_MAC, b"", script.encrypt_then_mac),
            (Extension.SESSION_TICKET, b"", script.resumable),
            (Extension.EXTENDED_MASTER_SECRET, b"", True),
        )
        return {code: data for code, data, is_wanted in extensions if is_wanted}

    def _on_client_hello(self, body: bytes) -> None:
        self.peer_hello = hello = Hello.read(Message.CLIENT_HELLO, body)
        script, old = self.script, self.script.resumes
        offered = {*hello.extensions, *[Extension.RENEGOTIATION_INFO] * (_RENEGOTIATION_SUITE in hello.suites)}
        extensions = {code: data for code, data in self._own_extensions().items() if code in offered}
        if old and hello.session_id and _names_session(hello, old):
            self._resume(old, hello.session_id)
            if (code := script.extension_when_resumed) is not None:
                extensions[code] = hello.extensions.get(code, b"") if code == Extension.MAX_FRAGMENT_LENGTH else b""
        else:
            self._suite = _first_common(script.suites, hello.suites, "suite")
            self._session_id = os.urandom(32) if script.resumable else b""
        if not SUITES[self._suite].mac_bytes:
            extensions.pop(Extension.ENCRYPT_THEN_MAC, None)
        self._agreed = set(extensions)
        answer = Hello(self._random, self._session_id, (self._suite,), extensions)
        self._say(Message.SERVER_HELLO, answer.body(Message.SERVER_HELLO))
        self._reach(Moment.AFTER_HELLO)
        if self.resumed:
            self._finish()
            return
        self._show_certificate()
        self._group = _first_common(tuple(CURVES), hello.codes(Extension.SUPPORTED_GROUPS) or tuple(CURVES), "curve")
        share = _NAMED_CURVE + self._group.to_bytes(2) + self._own_share()
        signature = self._sign(hello.random + self._random + share, hello.codes(Extension.SIGNATURE_ALGORITHMS))
        self._say(Message.SERVER_KEY_EXCHANGE, share + signature)
        self._say(Message.CERTIFICATE_REQUEST, vector(1, _ECDSA_SIGN) + pack_codes(ALLOWED_SIGNATURES) + vector(2, b""))
        self._say(Message.SERVER_HELLO_DONE, b"")

    def _on_server_hello(self, body: bytes) -> None:
        self.peer_hello = hello = Hello.read(Message.SERVER_HELLO, body)
        if body[:2] != VERSION:
            raise ProtocolError("it did not choose TLS 1.2")
        self._suite, self._agreed = _first_common(self.script.suites, hello.suites, "suite"), set(hello.extensions)
        if self.script.resumes and hello.session_id == self._session_id:
            self._resume(self.script.resumes, hello.session_id)
        self._session_id = hello.session_id

    def _on_chain(self, body: bytes) -> None:
        self.peer_chain = messages.read_chain(body)

    def _on_server_key(self, body: bytes) -> None:
        fields = Cursor(body[1:])
        self._group, self._peer_point = _first_common(tuple(CURVES), [fields.number(2)], "curve"), fields.vector(1)

    def _on_request(self, body: bytes) -> None:
        fields = Cursor(body)
        fields.vector(1)
        self._asked_signatures = messages.read_codes(fields.vector(2))

    def _on_server_done(self, _body: bytes) -> None:
        if self._asked_signatures is not None:
            self._show_certificate()
        self._say(Message.CLIENT_KEY_EXCHANGE, self._own_share())
        self._derive_master()
        if self._asked_signatures is not None and self._identity and not self.script.omits_proof:
            self._say(Message.CERTIFICATE_VERIFY, self._sign(self._transcript, self._asked_signatures))
        self._finish()

    def _on_client_key(self, body: bytes) -> None:
        self._peer_point = Cursor(body).vector(1)
        self._derive_master()

    def _on_ticket(self, body: bytes) -> None:
        fields = Cursor(body)
        self.ticket_lifetime_s, self._ticket = fields.number(4), fields.vector(2)

    def _on_finished(self, _body: bytes) -> None:
        if not self._own_finished:
            self._finish()
        self.established = True

    def _resume(self, old: Session, session_id: bytes) -> None:
        self.resumed, self._session_id, self._ticket = True, session_id, old.ticket
        self._suite, self._master, self.peer_chain = old.suite, old.master, list(old.peer_chain)

    def _finish(self) -> None:
        script = self.script
        if self.is_server and Extension.SESSION_TICKET in self._agreed:
            self._ticket = os.urandom(64)
            self._say(Message.NEW_SESSION_TICKET, _TICKET_LIFETIME_S.to_bytes(4) + vector(2, self._ticket))
        self._reach(Moment.BEFORE_CIPHER_CHANGE)
        self._pending += record(CHANGE_CIPHER_SPEC, b"\1")
        self._writing = self._protection(of_server=self.is_server)
        self._reach(Moment.BEFORE_FINISHED)
        self._own_finished = os.urandom(12) if script.wrong_finished else self._finished(of_server=self.is_server)
        finished = messages.message(Message.FINISHED, self._own_finished)
        self._transcript += finished
        self._pending += self._writing.seal(HANDSHAKE, finished, script.padding_bytes, bad_padding=script.bad_padding)

    def _say(self, kind: int, body: bytes) -> None:
        self._transcript += messages.message(kind, body)
        self._pending += record(HANDSHAKE, messages.message(kind, body))

    def _reach(self, moment: Moment) -> None:
        if moment is self.script.data_at:
            self._pending += self.seal(APPLICATION_DATA, b"too early")
            self.sent_early_data = True

    def _show_certificate(self) -> None:
        self._say(Message.CERTIFICATE, messages.pack_chain(self._identity.certificates if self._identity else ()))

    def _sign(self, data: bytes, listed: Sequence[int]) -> bytes:
        assert self._identity
        code = self.script.signature or _first_common(ALLOWED_SIGNATURES, listed, "signature algorithm")
        key = ec.generate_private_key(self._identity.key.curve) if self.script.wrong_key else self._identity.key
        return code.to_bytes(2) + vector(2, key.sign(data, ec.ECDSA(messages.SIGNATURE_HASHES[code])))

    def _own_share(self) -> bytes:
        if not self._group:
            raise ProtocolError("it sent no ServerKeyExchange")
        self._ephemeral = ec.generate_private_key(CURVES[self._group])
        return vector(1, self._ephemeral.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint))

    def _derive_master(self) -> None:
        if not (self._ephemeral and self.peer_hello):
            raise ProtocolError("its handshake messages are out of order")
        peer_key = ec.EllipticCurvePublicKey.from_encoded_point(self._ephemeral.curve, self._peer_point)
        if Extension.EXTENDED_MASTER_SECRET in self._agreed:
            label, seed = b"extended master secret", self._transcript_hash()
        else:
            label, seed = b"master secret", b"".join(reversed(self._randoms()))
        self._master = SUITES[self._suite].expand(self._ephemeral.exchange(ec.ECDH(), peer_key), label, seed, 48)

    def _randoms(self) -> tuple[bytes, bytes]:
        """The server's, then the client's."""
        assert self.peer_hello
        return (self._random, self.peer_hello.random) if self.is_server else (self.peer_hello.random, self._random)

    def _protection(self, *, of_server: bool) -> Protection:
        if not self._master:
            raise ProtocolError("it sent ChangeCipherSpec before there were keys")
        suite, randoms = SUITES[self._suite], b"".join(self._randoms())
        return Protection(suite, self._master, randoms, of_server=of_server, encrypt_first=self.encrypts_first)

    def _finished(self, *, of_server: bool) -> bytes:
        if not self._master:
            raise ProtocolError("it sent Finished before there were keys")
        label = b"server finished" if of_server else b"client finished"
        return SUITES[self._suite].expand(self._master, label, self._transcript_hash(), 12)

    def _transcript_hash(self) -> bytes:
        return hashlib.new(SUITES[self._suite].hash, self._transcript).digest()


def _names_session(hello: Hello, session: Session) -> bool:
    by_ticket = bool(session.ticket) and hello.extensions.get(Extension.SESSION_TICKET) == session.ticket
    return by_ticket or hello.session_id == session.session_id


def _first_common(ours: Sequence[int], theirs: Sequence[int], what: str) -> int:
    if (code := next((each for each in ours if each in theirs), None)) is None:
        raise ProtocolError(f"it has no {what} that this test can use")
    return code
