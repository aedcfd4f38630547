"""The ways in which we cut and join what we send. Each of them is valid."""

from dataclasses import dataclass

from ....link.clock import Clock
from ....wire.socks.frames import State, frame
from ..examining.encounter import Encounter

MAX_RECORD_BYTES = 1 << 14
_SEGMENT_PAUSE_S = 0.01


@dataclass(frozen=True)
class Cut:
    record_bytes: int = MAX_RECORD_BYTES
    """Of plain text."""
    frame_bytes: int | None = None
    """None gives each record a frame of its own."""
    segment_bytes: int | None = None
    """None writes everything at once."""


WHOLE = Cut()


def pieces(data: bytes, size_bytes: int | None) -> list[bytes]:
    return [data[at : at + size_bytes] for at in range(0, len(data), size_bytes)] if size_bytes else [data]


async def deliver(met: Encounter, clock: Clock, plain: bytes, cut: Cut) -> None:
    records = [met.tls.send(each) for each in pieces(plain, cut.record_bytes)]
    if met.framed:
        contents = pieces(b"".join(records), cut.frame_bytes) if cut.frame_bytes else records
        records = [frame(State.DATA, each) for each in contents]
    for number, segment in enumerate(pieces(b"".join(records), cut.segment_bytes)):
        if number:
            await clock.sleep(_SEGMENT_PAUSE_S)
        met.write(segment)


def join_to_reply(met: Encounter, reply: bytes, plain: bytes) -> None:
    """A third of the data in the reply's record, a third in its frame, and a third in its TCP segment."""
    one, two = len(plain) // 3, 2 * len(plain) // 3
    first_frame = frame(State.DATA, met.tls.send(reply + plain[:one]) + met.tls.send(plain[one:two]))
    met.write(first_frame + frame(State.DATA, met.tls.send(plain[two:])))
