"""One connection with the examined device, driven by hand and remembered.

A `Channel` with a SOCKS engine always behaves well, and ends at a peer's first fault. Here the same TLS engine and
frame code run on a plain channel, so that a check can misbehave, keep a connection open, and watch what follows.
"""

import asyncio
import re
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from OpenSSL import SSL

from ....link.clock import Clock
from ....link.tunnel.channel import Channel
from ....link.tunnel.trace import Sink, Tap
from ....wire.dissection import APPLICATION_DATA, CHANGE_CIPHER_SPEC, HANDSHAKE, RecordReader
from ....wire.socks.frames import FrameReader, State, frame
from ....wire.tls.engine import TlsEngine

MAX_RECEIVED_BYTES = 4 << 20
UNFRAMED = 0
# Application data that no key will open.
SPOILT_RECORD = bytes([APPLICATION_DATA, 3, 3, 0, 64]) + bytes(64)
_SPLIT_FRAME_BYTES = 11
_SPLIT_PAUSE_S = 0.05
_GOODBYE_S = 2


class Piece(NamedTuple):
    """Bytes from the device, and the state of the frame that completed them."""

    state: int
    data: bytes


class Encounter:
    def __init__(
        self, channel: Channel, tls: TlsEngine, clock: Clock, *, framed: bool, split: bool, trace: Sink | None
    ) -> None:
        self.channel = channel
        self.tls = tls
        self.unframed = b""
        """What came before TLS began."""
        self.framed_bytes = 0
        self.frames: list[Piece] = []
        self.records: list[Piece] = []
        self.unread: list[Piece] = []
        """Plain text that no dialogue has taken."""
        self.alert_state: int | None = None
        self.closed_s: float | None = None
        """When the device closed the transport."""
        self.muted = False
        """Our TLS engine hears and answers nothing more."""
        self.after_first_flight = b""
        self.holds_last_flight = False
        """The end of our handshake waits for the next write."""
        self.empty_frames = False
        self.handshake_frames: list[Piece] = []
        self.deeds: list[str] = []
        """What we did once the dialogue was over, for the evidence."""

        # What the dialogue found.
        self.problem: str | None = None
        self.greeting = b""
        self.options: bytes | None = None
        self.options_state = self.reply_state = 0
        self.request: Piece | None = None
        self.reply = b""
        self.replied_s = 0.0

        self._clock = clock
        self.framed = framed
        self._split = split
        self._in_tls = False
        self._held = b""
        self._frame_reader = FrameReader()
        self._record_reader = RecordReader()
        self._changed = asyncio.Event()
        self._delayed: deque[bytes] = deque()
        self._tap = Tap(tls, framed, [trace], "check", clock) if trace else None
        if self._tap:
            self._tap.connected(channel.local, channel.peer)
        channel.consume(self._receive)
        channel.on_close(self._note_close)

    @property
    def plain(self) -> bytes:
        return b"".join(piece.data for piece in self.unread)

    @property
    def frame_error(self) -> Exception | None:
        return self._frame_reader.error

    @property
    def closing_frames(self) -> list[bytes]:
        return [each.data for each in self.frames if each.state == State.CLOSING]

    @property
    def ended(self) -> bool:
        """Whether the device has given up, in any way."""
        tls = self.tls
        return bool(self.channel.closing or tls.error or tls.peer_closed or self.frame_error or self.closing_frames)

    @property
    def got_fatal_alert(self) -> bool:
        return bool(getattr(self.tls.error, "alert", None) or re.search(r"OpenSSL: .*alert", str(self.tls.error or "")))

    @property
    def clear_handshake(self) -> bytes:
        kinds = [each.data[0] for each in self.records]
        clear = self.records[: kinds.index(CHANGE_CIPHER_SPEC)] if CHANGE_CIPHER_SPEC in kinds else self.records
        return b"".join(each.data[5:] for each in clear if each.data[0] == HANDSHAKE)

    def why_ended(self, during: str) -> str:
        cause = self.frame_error or self.tls.error
        return str(cause) if cause else f"it {'closed the connection' if self.ended else 'fell silent'} {during}"

    async def until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        """Wait for `condition`, but not once the transport is closed. Say whether it holds."""
        with suppress(TimeoutError):
            async with self._clock.timeout(timeout_s):
                while not condition() and not self.channel.closing:
                    self._changed.clear()
                    await self._changed.wait()
        return bool(condition())

    async def expect(self, condition: Callable[[], object], timeout_s: float, during: str) -> bool:
        """Wait for the next step of a dialogue, and note the problem if it does not come."""
        await self.until(lambda: condition() or self.ended, timeout_s)
        if not condition():
            self.problem = self.why_ended(during)
        return self.problem is None

    async def closes_within(self, timeout_s: float) -> bool:
        return await self.until(lambda: self.closed_s is not None, timeout_s)

    def take(self, count: int) -> bytes:
        taken = self.plain
        self.unread = [Piece(self.unread[-1].state, taken[count:])] if taken[count:] else []
        return taken[:count]

    def begin_tls(self, greeting_bytes: int = 0) -> None:
        self._in_tls, early = True, self.unframed[greeting_bytes:]
        self._flush(State.HANDSHAKE)
        self._digest(early)

    def write(self, data: bytes) -> None:
        """Send bytes as they are."""
        data, self._held = self._held + data, b""
        if self._tap:
            self._tap.sent(data)
        if not (self._split and self._in_tls):
            self.channel.write(data)
            return
        idle = not self._delayed
        self._delayed += (data[:2], data[2:7], data[7:])  # Cut inside the header, and inside the content.
        if idle:
            self._write_delayed()

    def send(self, plain: bytes, state: State = State.DATA) -> None:
        self.send_records(self.tls.send(plain), state)

    def send_records(self, records: bytes, state: State) -> None:
        if records is SPOILT_RECORD:
            self.deeds.append("sent a record that no key opens")
        size = _SPLIT_FRAME_BYTES if self._split else len(records)
        if records and self.framed:
            empty = frame(state, b"") if self.empty_frames and state != State.CLOSING else b""
            self.write(b"".join(empty + frame(state, records[at : at + size]) for at in range(0, len(records), size)))
        elif records:
            self.write(records)

    def send_close_notify(self) -> None:
        if "sent close_notify" not in self.deeds:
            self.deeds.append("sent close_notify")
        self.tls.close()
        self._flush(State.CLOSING)

    def send_fatal_alert(self) -> None:
        """OpenSSL sends an alert only for a reason, so give it one."""
        self.deeds.append("sent a fatal alert")
        self.tls.receive(SPOILT_RECORD)
        self._flush(State.CLOSING)
        self.muted = True

    def ask_to_renegotiate(self) -> None:
        connection, self.muted = self.tls.connection, True
        self.deeds.append("asked to renegotiate")
        connection.renegotiate()
        with suppress(SSL.WantReadError):
            connection.do_handshake()
        self.send_records(connection.bio_read(1 << 16), State.HANDSHAKE)

    async def leave(self) -> None:
        """Close in good order, since a server may take one connection at a time."""
        if self.tls.established and not self.channel.closing and not self.muted:
            if not self.ended and not self.deeds:
                self.deeds.append("found the tunnel still open")
            self.send_close_notify()
            await self.closes_within(_GOODBYE_S)
        self.channel.close()

    def _write_delayed(self) -> None:
        self.channel.write(self._delayed[0])

        def go_on() -> None:
            self._delayed.popleft()
            if self._delayed:
                self._write_delayed()

        self._clock.call_later(_SPLIT_PAUSE_S, go_on)

    def _flush(self, state: State) -> None:
        if self.holds_last_flight and self.tls.established:
            self._held, self.holds_last_flight = self.tls.take_output(), False
        if output := self.tls.take_output():
            self.send_records(output, state)
            if self.after_first_flight and not self.tls.error:
                self.send_records(self.after_first_flight, State.DATA)
                self.muted = True

    def _receive(self, data: bytes) -> None:
        if self.channel.received_bytes > MAX_RECEIVED_BYTES:
            self.channel.abort()
            return
        if self._tap:
            self._tap.received(data)
        if self._in_tls:
            self._digest(data)
        else:
            self.unframed += data
        self._changed.set()

    def _digest(self, data: bytes) -> None:
        if not self.framed:
            self._digest_tls(UNFRAMED, data)
        elif not self.frame_error:
            self.framed_bytes += len(data)
            for state, content in self._frame_reader.feed(data):
                self.frames.append(Piece(state, content))
                if content and not (self.tls.established or self.tls.error):
                    self.handshake_frames.append(self.frames[-1])
                self._digest_tls(state, content)

    def _digest_tls(self, state: int, content: bytes) -> None:
        self.records += (Piece(state, record) for record in self._record_reader.feed(content))
        if self.muted or not content:
            return
        if plain := self.tls.receive(content):
            self.unread.append(Piece(state, plain))
        if self.alert_state is None and (self.tls.peer_closed or self.got_fatal_alert):
            self.alert_state = state
        self._flush(State.CLOSING if self.tls.error else State.HANDSHAKE)
        if self._tap:
            self._tap.announce()

    def _note_close(self) -> None:
        if self.channel.closed_by_peer:
            self.closed_s = self._clock.monotonic_s()
        if self._tap:
            self._tap.ended(self.channel.closed_by_peer, self.tls.error)
        self._changed.set()
