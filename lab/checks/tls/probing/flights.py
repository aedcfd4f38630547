"""Answering a client with a handmade flight, to see whether it goes on with a choice that it must refuse."""

from dataclasses import dataclass

from .....base.errors import ProtocolError
from .....wire.dissection import RecordReader
from .....wire.tls.client_hello import ClientHello, parse_client_hello
from .....wire.tls.handmade.answers import ending_alert, handshake_in
from .....wire.tls.handmade.messages import Choice
from .....wire.tls.names import group_name, protocol_name, scheme_name, suite_name
from .....wire.tls.registry import TLS_1_2
from .....wire.tls.server_hello import Message, whole_messages
from ...examining.examiner import Examiner
from ...examining.terms import Blocked, NotTested
from ..tables import IN_1_2
from .line import open_line


@dataclass(frozen=True)
class Reaction:
    hello: ClientHello
    went_on: bool


def hello_of(examiner: Examiner) -> ClientHello:
    if (hello := examiner.first.met.tls.hello) is None:
        raise Blocked("it sent no ClientHello")
    return hello


def _hello_in(stream: bytes) -> ClientHello | None:
    try:
        return parse_client_hello(stream)
    except ProtocolError as error:
        raise Blocked(f"this time {error}") from error


def _reaction_in(stream: bytes) -> tuple[bool, str]:
    contents = [(record[0], record[5:]) for record in RecordReader().feed(stream)]
    went_on = any(kind == Message.CLIENT_KEY_EXCHANGE for kind, _ in whole_messages(handshake_in(contents)))
    return went_on, "it went on with its ClientKeyExchange" if went_on else ending_alert(contents)


async def react(examiner: Examiner, choice: Choice) -> Reaction:
    async def experiment() -> Reaction:
        async with open_line(examiner) as line:
            await line.until(lambda: _hello_in(line.stream))
            if not (hello := _hello_in(line.stream)):
                raise Blocked("this time it sent no ClientHello")
            hello_bytes = len(line.stream)
            line.send(choice.flight(hello, examiner.target.keys.identity))
            await line.until(lambda: _reaction_in(line.stream)[1])
            went_on, saw = _reaction_in(line.stream)
            chosen = [protocol_name(choice.version), suite_name(choice.suite), group_name(choice.group)]
            chosen += [scheme_name(choice.scheme)] * (choice.version == TLS_1_2)
            saw = saw or ("it closed the connection" if line.is_closed else "it fell silent")
            examiner.note(f"we answered its hello with {', '.join(chosen)}", saw, line.stream[hello_bytes:])
            if went_on:
                await line.break_off(choice.version)
        return Reaction(hello, went_on)

    return await examiner.once(choice, experiment)


def plain_choice(hello: ClientHello) -> Choice | None:
    """The cheapest that a server may pick from this hello in TLS 1.2."""
    suites = [code for code in IN_1_2.suites if code in hello.suites]
    groups = [code for code in IN_1_2.groups if code in hello.groups or not hello.groups]
    schemes = [code for code in IN_1_2.schemes if code in hello.signature_schemes]
    return Choice(TLS_1_2, suites[0], groups[0], schemes[0]) if suites and groups and schemes else None


async def require_plain_choice(examiner: Examiner) -> Choice:
    """A refusal counts only if the client goes on with a flight of ours that differs in nothing else."""
    if not (choice := plain_choice(hello_of(examiner))):
        raise NotTested("it offers nothing that a server may pick in TLS 1.2")
    if not (await react(examiner, choice)).went_on:
        examiner.require_handshake()
        raise NotTested("it refuses a sound TLS 1.2 flight of our making too")
    return choice
