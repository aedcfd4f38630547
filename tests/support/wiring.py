"""Engines joined in memory, and small servers on real sockets."""

from datetime import UTC, datetime

from smgwkit.base.address import Address
from smgwkit.wire.tls.engine import TlsContext, TlsEngine
from smgwkit.wire.tls.policy import CONFORMANT

ANY_PORT = Address("127.0.0.1", 0)
START = datetime(2025, 5, 10, 16, tzinfo=UTC)


def accept_anyone(_chain):
    pass


def tls_engine(identity, *, server, policy=CONFORMANT, check=accept_anyone, server_name=None):
    return TlsEngine(TlsContext(identity, server=server, policy=policy), check, server_name)


def converse(client, server, chunk_bytes=1 << 20):
    """Pass each engine's own output to the other until both are silent. Return who said what."""
    said = []
    while True:
        before = len(said)
        for name, speaker, listener in (("C", client, server), ("S", server, client)):
            if output := speaker.take_output():
                said.append((name, output))
                deliver(output, listener, chunk_bytes)
        if len(said) == before:
            return said


def deliver(data, engine, chunk_bytes=1 << 20):
    return b"".join(engine.receive(data[at : at + chunk_bytes]) for at in range(0, len(data), chunk_bytes))


async def echo(channel):
    while data := await channel.read():
        channel.write(data)
        await channel.drain()
