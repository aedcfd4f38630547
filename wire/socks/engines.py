"""HKS3: SOCKSv5 with TLS inside SOCKS frames, client and server.

Requirement ids are from chapter 11 of the detail specifications to TR-03109-1 v2.0.
"""

from enum import Enum

from ...base.address import Address
from ...base.errors import ProtocolError, SmgwkitError
from ..engine import Engine
from ..tls.engine import TlsEngine
from .frames import (
    NO_DEVIATIONS,
    NO_METHOD,
    SOCKS_VERSION,
    Deviations,
    FrameReader,
    Reply,
    SocksRefusal,
    State,
    encode_reply,
    encode_request,
    frame,
    parse_reply,
    parse_request,
)

_DATA = State.DATA.value


class _Step(Enum):
    METHOD = "the method selection"
    HANDSHAKE = "the TLS handshake"
    OPTIONS = "the option exchange"
    CONNECT = "the CONNECT exchange"
    RELAY = "the flow of data"


# The frames that may come in each step. TLS 1.3 sends handshake messages at any time, and anyone may close.
_EXPECTED = {
    _Step.HANDSHAKE: {State.HANDSHAKE, State.CLOSING},
    _Step.OPTIONS: {State.HANDSHAKE, State.OPTIONS, State.DATA, State.CLOSING},
    _Step.CONNECT: {State.HANDSHAKE, State.DATA, State.CLOSING},
    _Step.RELAY: {State.HANDSHAKE, State.DATA, State.CLOSING},
}


class SocksEngine(Engine):
    """What client and server share: framing, the order of states, and closing."""

    closes_in_kind = True

    def __init__(self, tls: TlsEngine, deviations: Deviations) -> None:
        self.tls = tls
        self.established = False
        self._deviations = deviations
        self._step = _Step.METHOD
        self._frames = FrameReader()
        self._message: bytes = b""
        self._output: bytes = b""
        self._closed = False

    def receive(self, data: bytes) -> bytes:
        if self.error or self.peer_closed:
            return b""
        plain: list[bytes] = []
        tls, relaying = self.tls, self.established
        try:
            if not relaying and self._step is _Step.METHOD:
                self._message += data
                data = self._select_method()
            for state, content in self._frames.feed(data):
                if relaying and state == _DATA:
                    plain.append(tls.receive(content))
                    self.peer_closed = tls.peer_closed
                else:
                    plain.append(self._receive_control_frame(State(state), content))
                    relaying = self.established
                if tls.error:
                    raise tls.error
                if self.peer_closed:
                    break
            if self._frames.error and not self.peer_closed:
                raise self._frames.error
        except SmgwkitError as error:
            self.error = error
            self.close()
        return b"".join(plain)

    def send(self, plain: bytes) -> bytes:
        return frame(_DATA, self.tls.send(plain))

    def take_output(self) -> bytes:
        output, self._output = self._output, b""
        return output

    def explain_cut(self) -> str:
        return "it had not finished the SOCKS greeting" if self._step is _Step.METHOD else self.tls.explain_cut()

    def close(self) -> None:
        """Alerts of every kind travel in state 04 (REQ.TA.SOCKSTLS.ClosingHandshake.10)."""
        if self._closed or self._step is _Step.METHOD:
            return
        self._closed = True
        self.tls.close()
        alert = self.tls.take_output()
        if self._deviations.empty_closing_frame and not self.tls.error:
            alert = b""
        if alert or self.tls.established or self.peer_closed:
            self._output += frame(State.CLOSING, alert)

    def _receive_control_frame(self, state: State, content: bytes) -> bytes:
        if state not in _EXPECTED[self._step]:
            raise ProtocolError(f"a SOCKS frame of state {state:02} came during {self._step.value}")
        plain = self.tls.receive(content) if content else b""
        if self.tls.error:
            return b""
        self._send_handshake()
        if self._step is _Step.HANDSHAKE and self.tls.established:
            self._step = _Step.OPTIONS
            self._begin_options()
        # A closing frame ends the tunnel once its alert is whole, or at once if it is empty.
        self.peer_closed = self.tls.peer_closed or (state is State.CLOSING and not content)
        if not plain:
            return b""
        if state not in (State.OPTIONS, State.DATA):
            raise ProtocolError(f"application data came in a SOCKS frame of state {state:02}")
        if state is State.OPTIONS:
            return self._receive_options(plain)
        if self._step is _Step.OPTIONS:
            self._skip_options()
        self._message += plain
        if (used := self._receive_connect(self._message)) is None:
            return b""
        rest, self._message = self._message[used:], b""
        self._step, self.established = _Step.RELAY, True
        return rest

    def _receive_options(self, plain: bytes) -> bytes:
        self._message += plain
        if len(self._message) > 1 + self._message[0]:
            raise ProtocolError("more than the option list came in SOCKS state 02; CONNECT belongs in state 03")
        if len(self._message) == 1 + self._message[0]:
            options, self._message, self._step = self._message[1:], b"", _Step.CONNECT
            self._end_options(options)
        return b""

    def _send_handshake(self) -> None:
        if messages := self.tls.take_output():
            self._output += frame(State.HANDSHAKE, messages)

    def _send_inside(self, state: State, plain: bytes) -> None:
        self._output += frame(state, self.tls.send(plain))

    def _end_method_selection(self, used: int) -> bytes:
        rest, self._message, self._step = self._message[used:], b"", _Step.HANDSHAKE
        self._send_handshake()
        return rest

    def _select_method(self) -> bytes:
        """Work on the unframed greeting, and return the bytes that follow it."""
        raise NotImplementedError

    def _begin_options(self) -> None:
        """The TLS handshake is complete."""

    def _skip_options(self) -> None:
        """Data came where the option list was due."""
        raise NotImplementedError

    def _end_options(self, options: bytes) -> None:
        raise NotImplementedError

    def _receive_connect(self, message: bytes) -> int | None:
        """Work on the request or reply, and return its length once it is complete."""
        raise NotImplementedError


class SocksClient(SocksEngine):
    """The CLS. It is established once the gateway has answered CONNECT with success."""

    def __init__(self, tls: TlsEngine, destination: Address, deviations: Deviations = NO_DEVIATIONS) -> None:
        super().__init__(tls, deviations)
        self._destination = destination
        self._output = bytes([SOCKS_VERSION, 1, deviations.method])

    def _select_method(self) -> bytes:
        if len(self._message) < 2:
            return b""
        version, method = self._message[:2]
        if version != SOCKS_VERSION:
            raise ProtocolError(f"the peer is no SOCKSv5 server: it answered {self._message[:2].hex(' ')}")
        if method != self._deviations.method:  # REQ.TA.SOCKSTLS.InitiateAuthNegotiation.20
            raise ProtocolError(
                f"the gateway did not accept SOCKS method {self._deviations.method:#04x} but answered {method:#04x}; "
                "BSI prescribes 0x06, and the draft 0x86"
            )
        return self._end_method_selection(2)

    def _begin_options(self) -> None:
        if self._deviations.option_exchange:
            self._send_inside(State.OPTIONS, b"\0")
        else:
            self._step = _Step.CONNECT
            self._end_options(b"")

    def _skip_options(self) -> None:
        raise ProtocolError("the gateway sent data before it answered the option list")

    def _end_options(self, options: bytes) -> None:
        if options:
            raise ProtocolError(f"the gateway picked the SOCKS options {options.hex(' ')}, which were not offered")
        self._send_inside(State.DATA, encode_request(self._destination))

    def _receive_connect(self, message: bytes) -> int | None:
        return parse_reply(message)


class SocksServer(SocksEngine):
    """The gateway. It is established once it has a `destination`, and its owner must then call `reply`."""

    def __init__(self, tls: TlsEngine, deviations: Deviations = NO_DEVIATIONS) -> None:
        super().__init__(tls, deviations)
        self.destination: Address | None = None

    def reply(self, reply: int) -> None:
        if not self._closed:
            self._send_inside(State.DATA, encode_reply(reply))

    def _select_method(self) -> bytes:
        greeting = self._message
        if greeting and greeting[0] != SOCKS_VERSION:
            hint = "; it began with bare TLS" if greeting[0] == 22 else ""
            raise ProtocolError(f"the peer is no SOCKSv5 client{hint}")
        if len(greeting) < 2 or len(greeting) < 2 + greeting[1]:
            return b""
        offered, wanted = greeting[2 : 2 + greeting[1]], self._deviations.method
        if wanted not in offered:  # REQ.TA.SOCKSTLS.NegotiateAuth.20
            self._output += bytes([SOCKS_VERSION, NO_METHOD])
            listed = ", ".join(f"{method:#04x}" for method in offered[:8]) or "none"
            hint = "; 0x86 is the draft's number, which BSI does not use" if 0x86 in offered else ""
            raise ProtocolError(f"the peer offers the SOCKS methods {listed}, but not TLS ({wanted:#04x}){hint}")
        self._output += bytes([SOCKS_VERSION, wanted])
        return self._end_method_selection(2 + greeting[1])

    def _begin_options(self) -> None:
        if not self._deviations.option_exchange:
            self._step = _Step.CONNECT

    def _skip_options(self) -> None:
        """The 2024 edition describes no option exchange, so a client may leave it out."""
        if self._message:
            raise ProtocolError("the SOCKS option list was cut short")
        self._step = _Step.CONNECT

    def _end_options(self, options: bytes) -> None:
        self._send_inside(State.OPTIONS, b"\0")  # No sub-authentication: REQ.TA.SOCKSTLS.NegotiateAuth.30

    def _receive_connect(self, message: bytes) -> int | None:
        try:
            request = parse_request(message)
        except SocksRefusal as refusal:
            self.reply(Reply(refusal.reply))
            raise
        if request is None:
            return None
        self.destination, used = request
        return used
