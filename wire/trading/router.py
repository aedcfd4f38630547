"""The rules that hold for every trade message (sections III and IV): ids, TTL, hops, forwarding, no duplicates."""

import uuid
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .messages import MAX_TTL, EchoReply, EchoRequest, Frame, Header, Message, Null, Offline, Online

_REMEMBERED_MESSAGES = 20_000
_REMEMBERED_NEIGHBOURS = 256


def random_id() -> str:
    return str(uuid.uuid4())


@dataclass
class Neighbour:
    heard_at: float
    round_trip_s: float | None = None
    offline: Offline | None = None

    def is_online(self, now: float) -> bool:
        notice = self.offline
        if notice is None or now < notice.valid_from:
            return True
        return notice.valid_until is not None and now > notice.valid_until


class Router:
    """A node that neither gives nor takes, like the paper's transformers. `now` is Unix time in seconds.

    Methods queue what is to be sent, and `take_frames` hands it over.
    """

    def __init__(self, node_id: str, *, ttl: int = 32, new_id: Callable[[], str] = random_id) -> None:
        self.id = node_id
        self.neighbours: dict[str, Neighbour] = {}
        self._ttl = ttl
        self._new_id = new_id
        self._seen: OrderedDict[str, None] = OrderedDict()
        self._frames: list[Frame] = []
        self._echo: tuple[str, float] | None = None

    @property
    def has_frames(self) -> bool:
        return bool(self._frames)

    def take_frames(self) -> list[Frame]:
        frames, self._frames = self._frames, []
        return frames

    def receive(self, frame: Frame, now: float) -> None:
        message = frame.message
        if message.sender == self.id or message.id in self._seen:
            return
        self._seen[message.id] = None
        if len(self._seen) > _REMEMBERED_MESSAGES:
            self._seen.popitem(last=False)
        if frame.link is not None:
            self._hear(frame.link, message, now)
        if isinstance(message, EchoRequest):
            self._frames.append(Frame(link=frame.link, message=EchoReply(**self.header(now, message))))
        elif not isinstance(message, Null | EchoReply | Online):
            rest = self._match(message, now)
            if rest is not None and rest.ttl > 0 and rest.hops < MAX_TTL:
                onward = rest.model_copy(update={"ttl": rest.ttl - 1, "hops": rest.hops + 1})
                self._frames.append(Frame(skip=frame.link, message=onward))

    def heartbeat(self, now: float) -> None:
        self.send(Null(**self.header(now)))

    def echo(self, now: float) -> None:
        """Ask all neighbours for a reply, which sets their `round_trip_s`."""
        request = EchoRequest(**self.header(now))
        self._echo = (request.id, now)
        self.send(request)

    def go_online(self, now: float, valid_from: int | None = None) -> None:
        self.send(Online(**self.header(now), valid_from=int(now) if valid_from is None else valid_from))

    def go_offline(self, now: float, valid_from: int | None = None, valid_until: int | None = None) -> None:
        start = int(now) if valid_from is None else valid_from
        self.send(Offline(**self.header(now), valid_from=start, valid_until=valid_until))

    def header(self, now: float, answering: Header | None = None) -> dict[str, Any]:
        """The common fields of a new message, with its first hop counted."""
        fields = {"id": self._new_id(), "sender": self.id, "sent": int(now), "ttl": self._ttl - 1, "hops": 1}
        if answering is None:
            return fields | {"is_response": False}
        answer = {"is_response": True, "reply_to": answering.id, "received": int(now), "original_sent": answering.sent}
        return fields | answer

    def header_about(self, request: str, now: float) -> dict[str, Any]:
        """The common fields of an answer to a message of which only the id is still known."""
        return self.header(now) | {"is_response": True, "reply_to": request, "received": int(now)}

    def send(self, message: Message) -> None:
        self._frames.append(Frame(message=message))

    def _match(self, message: Message, now: float) -> Message | None:
        """Answer what this node can, and return what is left to forward."""
        return message

    def _hear(self, link: str, message: Message, now: float) -> None:
        if link not in self.neighbours and len(self.neighbours) >= _REMEMBERED_NEIGHBOURS:
            return
        neighbour = self.neighbours.setdefault(link, Neighbour(now))
        neighbour.heard_at = now
        if isinstance(message, EchoReply) and self._echo and self._echo[0] == message.reply_to:
            neighbour.round_trip_s = now - self._echo[1]
        elif isinstance(message, Offline) and message.hops == 1:
            neighbour.offline = message
        elif isinstance(message, Online) and neighbour.offline:
            neighbour.offline = neighbour.offline.model_copy(update={"valid_until": message.valid_from - 1})
