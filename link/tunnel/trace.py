"""A decoded trace of TLS and SOCKS connections. A channel that nobody traces has no tap."""

import itertools
import logging
from collections.abc import Callable, Generator, Iterable
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Literal
from weakref import WeakKeyDictionary

from ...base.address import Address
from ...base.errors import SmgwkitError, StorageError
from ...base.files import append_private
from ...base.text import printable
from ...pki.describe import label_of
from ...wire.dissection import Line, PlainDissector, WireDissector
from ...wire.engine import Engine
from ...wire.socks.engines import SocksEngine
from ...wire.tls.engine import TlsEngine
from ..clock import Clock

log = logging.getLogger(__name__)

Direction = Literal["out", "in", "state"]
_ARROWS = {"out": "->", "in": "<-", "state": "--"}
_SHOWN_PAYLOAD_BYTES = 1024


@dataclass(frozen=True)
class TraceEvent:
    time: datetime
    party: str
    """Whose end this is, as given to `tracing`."""
    connection: int
    local: Address
    peer: Address
    direction: Direction
    """`state` is no message: the connection opened, TLS stands, or it ended."""
    layer: str
    """`tcp`, `socks`, `frame`, `tls`, `mqtt`, `http` or `data`."""
    summary: str
    payload: bytes = field(default=b"", repr=False)

    def __str__(self) -> str:
        ends = f"{self.local} {_ARROWS[self.direction]} {self.peer}"
        return (
            f"{self.time.isoformat(timespec='milliseconds')} #{self.connection} {ends} {self.layer:<5} {self.summary}"
        )


Sink = Callable[[TraceEvent], object]

_ambient: ContextVar[tuple[Sink, str] | None] = ContextVar("trace", default=None)
_engine_sinks: WeakKeyDictionary[TlsEngine, Sink] = WeakKeyDictionary()
_numbers = itertools.count(1)


@contextmanager
def tracing(sink: Sink, party: str = "") -> Generator[None]:
    """Trace what is dialled in this block, and all that the tasks and listeners started in it do later."""
    token = _ambient.set((sink, party))
    try:
        yield
    finally:
        _ambient.reset(token)


def traced(engine: TlsEngine, sink: Sink | None) -> TlsEngine:
    """Have the channel that will run `engine` report to `sink`."""
    if sink:
        _engine_sinks[engine] = sink
    return engine


class TraceFile:
    """A sink that appends one line for each event. Several programs may share the file."""

    def __init__(self, path: Path, *, payloads: bool = False) -> None:
        self._path = path
        self._payloads = payloads
        self._failing = False
        append_private(path, b"# smgwkit trace, format 1\n")

    def __call__(self, event: TraceEvent) -> None:
        payload = f" {event.payload[:_SHOWN_PAYLOAD_BYTES]!r}" if self._payloads and event.payload else ""
        try:
            append_private(self._path, f"{event}{payload}\n".encode())
        except StorageError as error:  # A full disk must not end the tunnel.
            if not self._failing:
                log.warning("%s", error)
            self._failing = True
        else:
            self._failing = False


class Tap:
    """Decodes one channel's traffic for its sinks."""

    def __init__(self, tls: TlsEngine, socks: bool, sinks: list[Sink], party: str, clock: Clock) -> None:
        self._tls: TlsEngine | None = tls
        self._sinks = sinks
        self._party = party
        self._clock = clock
        self._number = next(_numbers)
        self._local = self._peer = Address("unknown", 0)
        self._is_client = not tls.is_server
        self._connected = self._announced = False
        from_client = {"out": self._is_client, "in": not self._is_client}
        self._wire = {way: WireDissector(socks=socks, from_client=it) for way, it in from_client.items()}
        self._plain = {way: PlainDissector(socks=socks, from_client=it) for way, it in from_client.items()}
        self._unsent: list[Line] = []
        tls.on_plain = self._see_plain

    @staticmethod
    def of(engine: Engine, clock: Clock) -> "Tap | None":
        ambient = _ambient.get()
        tls = engine.tls if isinstance(engine, SocksEngine) else engine
        if not (ambient or _engine_sinks) or not isinstance(tls, TlsEngine):
            return None
        sinks = [sink for sink in (ambient and ambient[0], _engine_sinks.pop(tls, None)) if sink]
        return Tap(tls, tls is not engine, sinks, ambient[1] if ambient else "", clock) if sinks else None

    def connected(self, local: Address, peer: Address) -> None:
        self._local, self._peer, self._connected = local, peer, True
        self._emit("state", [Line("tcp", "connected" if self._is_client else "accepted")])

    def sent(self, data: bytes) -> None:
        self._emit("out", self._wire["out"].feed(data))
        self.announce()
        unsent, self._unsent = self._unsent, []
        self._emit("out", unsent)

    def received(self, data: bytes) -> None:
        self._emit("in", self._wire["in"].feed(data))

    def announce(self) -> None:
        """Report the TLS parameters, once they stand."""
        if not self._announced and (tls := self._tls) and tls.established:
            self._announced, agreed = True, tls.parameters
            peer = label_of(tls.peer_chain[0].subject) if tls.peer_chain else "no certificate"
            self._emit("state", [Line("tls", f"{agreed.version} {agreed.suite} {agreed.group}, peer {peer}")])

    def ended(self, by_peer: bool, error: SmgwkitError | None) -> None:
        if self._connected:
            summary = f"failed: {error}" if error else "closed by the peer" if by_peer else "closed"
            self._emit("state", [Line("tcp", summary)])
        self._tls, self._connected = None, False

    def _see_plain(self, outgoing: bool, plain: bytes) -> None:
        if outgoing:  # It is reported after the frame that carries it.
            self._unsent += self._plain["out"].feed(plain)
        else:
            self.announce()
            self._emit("in", self._plain["in"].feed(plain))

    def _emit(self, direction: Direction, lines: Iterable[Line]) -> None:
        for layer, summary, payload in lines:
            ends = self._number, self._local, self._peer
            event = TraceEvent(self._clock.now(), self._party, *ends, direction, layer, printable(summary), payload)
            for sink in self._sinks:
                sink(event)
