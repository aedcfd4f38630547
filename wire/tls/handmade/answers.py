"""What a server answered to a handmade ClientHello."""

from dataclasses import dataclass

from ....base.errors import ProtocolError
from ...dissection import RecordReader
from ..names import alert_name, group_name, protocol_name, scheme_name, suite_name
from ..registry import TLS_1_3
from ..server_hello import ServerFlight, parse_server_flight
from .keys import READABLE_SUITES, KeyShare, open_records, server_handshake_secret
from .messages import ALERT, APPLICATION_DATA, HANDSHAKE

_WARNING, _CLOSE_NOTIFY = 1, 0


@dataclass(frozen=True)
class Answer:
    flight: ServerFlight | None = None
    """Only if the server went as far as it can without us: a ServerHello before an alert is no consent."""
    refusal: str = ""
    """Empty, like the flight, while more must come."""

    def __str__(self) -> str:
        if not (flight := self.flight):
            return self.refusal
        chosen = [protocol_name(flight.version), suite_name(flight.suite or 0)]
        chosen += [group_name(flight.group)] if flight.group is not None else []
        chosen += [f"signed by {scheme_name(flight.signed_with)}"] if flight.signed_with is not None else []
        return f"it chose {', '.join(chosen)}{' in a HelloRetryRequest' * flight.is_retry}"


def ending_alert(contents: list[tuple[int, bytes]]) -> str:
    """A warning such as unrecognized_name ends nothing."""
    for kind, content in contents:
        if kind == ALERT and len(content) == 2 and (content[0] != _WARNING or content[1] == _CLOSE_NOTIFY):
            return f"it sent the alert {alert_name(content[1])}"
    return ""


def handshake_in(contents: list[tuple[int, bytes]]) -> bytes:
    return b"".join(content for kind, content in contents if kind == HANDSHAKE)


def read_answer(stream: bytes, hello: bytes, share: KeyShare | None) -> Answer:
    """`stream` is all that the server has sent so far, and `hello` our message."""
    reader = RecordReader()
    records = reader.feed(stream)
    contents = [(record[0], record[5:]) for record in records]
    try:
        flight = parse_server_flight(clear := handshake_in(contents))
        if flight.version == TLS_1_3:
            if flight.is_retry or not share or flight.group != share.group or flight.suite not in READABLE_SUITES:
                return Answer(flight)
            secret = server_handshake_secret(flight.suite, share.agree(flight.public_key), hello + clear)
            contents += open_records(flight.suite, secret, (each for each in records if each[0] == APPLICATION_DATA))
            flight = parse_server_flight(handshake_in(contents))
    except ProtocolError as error:
        return Answer(refusal=str(error))
    if flight.is_complete and flight.suite is not None:
        return Answer(flight)
    return Answer(refusal=ending_alert(contents) or "its answer is not TLS" * reader.lost)
