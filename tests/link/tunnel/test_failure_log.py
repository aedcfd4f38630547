"""Every end of `smgwkit tunnel` says why a tunnel failed."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from smgwkit.base.errors import RefusedError
from smgwkit.link.clock import Clock
from smgwkit.link.com_handler import AempHandlerConfig, ClsHandlerConfig, ComHandler
from smgwkit.link.tunnel.channel import dial
from smgwkit.link.tunnel.listener import Listener
from smgwkit.wire.engine import Engine
from support.wiring import ANY_PORT, accept_anyone, echo, tls_engine

SPOILT_RECORD = bytes([23, 3, 3, 0, 64]) + bytes(64)
CLOCK = Clock()


def cls_config(pki, **fields):
    files = {"certificate": "cls/han.crt", "key": "cls/han.key", "gateway_certificate": "gateway/han.crt"}
    return ClsHandlerConfig(**{key: pki.folder / name for key, name in files.items()}, **fields)


async def logged(caplog, words):
    async with asyncio.timeout(60):
        while not (lines := [each for each in caplog.messages if words in each]):
            await asyncio.sleep(0.01)
    return lines


async def hks3_handler(stack, pki, serve, check=accept_anyone, **local):
    def engine():
        return tls_engine(pki.identity("gateway", "han"), server=True, check=check)

    gateway = await stack.enter_async_context(Listener("gateway", ANY_PORT, engine, serve, CLOCK))
    config = cls_config(pki, hks=3, via="sni", gateway=gateway.address, server_name="aemp.lab")
    return await stack.enter_async_context(ComHandler(config, CLOCK, **local))


async def test_refusal_in_tls_1_3_is_logged_and_delays_the_next_tunnel(stock_pki, caplog):
    def refuse(_chain):
        raise RefusedError("a stranger")

    caplog.set_level("INFO")
    async with AsyncExitStack() as stack:
        handler = await hks3_handler(stack, stock_pki, echo, refuse, listen=ANY_PORT)
        await (await dial(handler.local.address, Engine(), CLOCK)).wait_ended()
        await logged(caplog, "failed: the peer refused our certificate")
        await logged(caplog, "the next tunnel is not tried")


@pytest.mark.parametrize("local_end", ["listen", "forward"])
@pytest.mark.parametrize("end", ["hks3", "hks5", "aemp"])
@pytest.mark.parametrize(("fault", "cause"), [("damage", "lost or altered"), ("cut", "without TLS's close_notify")])
async def test_broken_tunnel_is_logged_once(stock_pki, caplog, end, local_end, fault, cause):
    async def misbehave(channel):
        channel.write(b"ping")
        await channel.read_exactly(4)
        if fault == "damage":
            with channel.socket.dup() as raw:
                raw.sendall(SPOILT_RECORD)
        else:
            channel.abort()
        await channel.wait_ended()

    async with AsyncExitStack() as stack:
        server = await stack.enter_async_context(Listener("echo", ANY_PORT, Engine, echo, CLOCK))
        local = {local_end: server.address if local_end == "forward" else ANY_PORT}
        if end == "hks3":
            handler = await hks3_handler(stack, stock_pki, misbehave, **local)
        else:
            config, identity = cls_config(stock_pki, hks=5, listen=ANY_PORT), stock_pki.identity("gateway", "han")
            if end == "aemp":
                files = {"certificate": stock_pki.folder / "aemp/tls.crt", "key": stock_pki.folder / "aemp/tls.key"}
                config = AempHandlerConfig(listen=ANY_PORT, trust=stock_pki.trust_path, **files)
                identity = stock_pki.identity("gateway")
            handler = await stack.enter_async_context(ComHandler(config, CLOCK, **local))
        if handler.local:
            program = await dial(handler.local.address, Engine(), CLOCK)
            program.consume(program.write)
            stack.callback(program.abort)
        if end != "hks3":
            await misbehave(await dial(handler.end.listener.address, tls_engine(identity, server=False), CLOCK))
        [line] = await logged(caplog, "the tunnel with")
    assert cause in line


async def test_orderly_close_is_no_failure(stock_pki, caplog):
    async def greet(channel):
        channel.write(b"hello")

    async with AsyncExitStack() as stack:
        handler = await hks3_handler(stack, stock_pki, greet, listen=ANY_PORT)
        for _ in range(2):
            program = await dial(handler.local.address, Engine(), CLOCK)
            assert await program.read() == b"hello"
            await program.wait_closed()
    assert "failed" not in caplog.text
