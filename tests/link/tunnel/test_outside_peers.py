"""TLS stacks and MQTT programs that we did not write, on the two sides of our gateway, in real time."""

import asyncio
import subprocess
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import pytest

from smgwkit.link.clock import Clock
from smgwkit.link.com_handler import AempHandlerConfig, ClsHandlerConfig, ComHandler
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.channel import dial
from smgwkit.link.tunnel.listener import Listener
from smgwkit.wire.engine import Engine
from support.bench import GATEWAY_ID, Bench
from support.peers import program
from support.wiring import ANY_PORT

BRAINPOOL = ["-groups", "brainpoolP256r1:P-256"]


@pytest.fixture
async def live(tmp_path):
    async with Bench(tmp_path, Clock()) as bench:
        yield bench


@asynccontextmanager
async def started(name, *arguments):
    process = await asyncio.create_subprocess_exec(
        program(name), *map(str, arguments), stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()


async def hears(process, words):
    heard = b""
    async with asyncio.timeout(60):
        while words not in heard:
            more = await process.stdout.read(4096)
            assert more, heard.decode(errors="replace")
            heard += more
    return heard


def openssl_identity(bench, stem):
    return ["-cert", bench.file(f"{stem}.crt"), "-key", bench.file(f"{stem}.key")]


@pytest.mark.parametrize("han_version", ["-tls1_2", "-tls1_3"])
async def test_hks5_between_two_openssl_servers(live, han_version):
    cls = ["-accept", live.cls_address, *openssl_identity(live, "cls/han"), "-CAfile", live.file("gateway/han.crt")]
    emt = ["-accept", live.emt_address, *openssl_identity(live, "aemp/tls"), "-CAfile", live.pki.trust_path]
    strict = ["-Verify", "3", "-verify_return_error"]
    async with (
        started("openssl", "s_server", *cls, *strict, han_version) as house,
        started("openssl", "s_server", *emt, *strict, *BRAINPOOL, "-cipher", "ECDHE-ECDSA-AES128-SHA256") as aemp,
    ):
        await hears(house, b"ACCEPT"), await hears(aemp, b"ACCEPT")
        await live.start_gateway(live.profiles(5))
        await hears(house, b"CIPHER is"), await hears(aemp, b"CIPHER is")
        aemp.stdin.write(b"phase red\n")
        await hears(house, b"phase red")
        house.stdin.write(b"obeyed\n")
        await hears(aemp, b"obeyed")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (BRAINPOOL, "echo"),
        ([*BRAINPOOL, "-tls1_2", "-cipher", "ECDHE-ECDSA-AES256-SHA384"], "echo"),
        (["-tls1_2", "-groups", "P-256"], "lacks brainpoolP256r1"),
        ([*BRAINPOOL, "-tls1_2", "-cipher", "ECDHE-ECDSA-CHACHA20-POLY1305"], "no allowed cipher suite"),
        ([*BRAINPOOL, "-tls1_1", "-cipher", "ALL:@SECLEVEL=0"], "no allowed TLS version"),
    ],
)
async def test_openssl_client_as_a_gateway_at_the_aemp(live, caplog, options, expected):
    await live.start_emt()
    trust = ["-CAfile", live.pki.trust_path, "-verify_return_error", "-verify_hostname", "aemp.lab"]
    identity = openssl_identity(live, "gateway/tls")
    async with started("openssl", "s_client", "-connect", live.emt_address, *identity, *trust, *options) as client:
        if expected == "echo":
            client.stdin.write(b"there and back\n")
            await hears(client, b"there and back")
        else:
            await hears(client, b"alert")
            assert expected in caplog.text


@pytest.mark.parametrize(("version", "has_sha_512"), [("-tls1_2", True), ("-tls1_3", False)])
async def test_certificate_request_has_0x0603_only_in_tls_1_2(live, version, has_sha_512):
    await live.start_emt()
    await live.start_gateway(live.profiles(3, opening="sni"))
    options = [*openssl_identity(live, "cls/han"), "-servername", "aemp.lab", version]
    async with started("openssl", "s_client", "-connect", live.sni, *options) as client:
        told = (await hears(client, b"Shared Requested")).partition(b"Requested Signature Algorithms:")[2].split()[0]
    assert b"ECDSA+SHA384" in told
    assert (b"ECDSA+SHA512" in told) == has_sha_512


async def test_openssl_client_cannot_renegotiate(live):
    await live.start_emt()
    identity = openssl_identity(live, "gateway/tls")
    async with started("openssl", "s_client", "-connect", live.emt_address, *identity, *BRAINPOOL, "-tls1_2") as client:
        client.stdin.write(b"hello\n")
        await hears(client, b"hello")
        client.stdin.write(b"R\n")
        await hears(client, b"no renegotiation")
    assert "renegotiate" in str(live.emt_tunnels[0].error)


@pytest.mark.parametrize("version", ["TLS1.2", "TLS1.3"])
async def test_gnutls_opens_a_tunnel_by_sni(live, version):
    await live.start_emt()
    await live.start_gateway(live.profiles(3, opening="sni"))
    identity = ["--x509certfile", live.file("cls/han.crt"), "--x509keyfile", live.file("cls/han.key")]
    trust = ["--x509cafile", live.file("gateway/han.crt"), "--verify-hostname", f"{GATEWAY_ID.lower()}.sm"]
    options = ["--sni-hostname", "aemp.lab", "--priority", f"NORMAL:-VERS-ALL:+VERS-{version}"]
    async with started("gnutls-cli", *identity, *trust, *options, "--port", live.sni.port, "127.0.0.1") as client:
        client.stdin.write(b"there and back\n")
        assert version.encode() in await hears(client, b"there and back")


async def com_handlers(bench, hks, *, aemp, cls):
    await bench.start_gwa()
    asking = {"gwa": bench.gwa_config.api, "gateways": [GATEWAY_ID], "retry_seconds": 0.2} if hks == 4 else {}
    await bench.enter_async_context(
        ComHandler(ClsHandlerConfig(**bench.cls_fields(hks, retry_seconds=(0.1, 0.2))), **cls)
    )
    await bench.start_gateway(bench.profiles(hks))
    await bench.enter_async_context(ComHandler(AempHandlerConfig(**bench.emt_fields(), **asking), **aemp))


@pytest.mark.parametrize("hks", [3, 4, 5])
async def test_stock_mosquitto_bridge_as_in_the_paper(live, tmp_path, hks):
    house, central, tunnel = free_address(), free_address(), free_address()
    bridge = f"connection aemp\naddress {tunnel}\ntopic grid in 1\ntopic power out 1\nrestart_timeout 1\n"
    async with AsyncExitStack() as stack:

        async def broker(address, extra=""):
            config = tmp_path / f"{address.port}.conf"
            config.write_text(f"listener {address.port} 127.0.0.1\nallow_anonymous true\n{extra}")
            await hears(await stack.enter_async_context(started("mosquitto", "-c", config)), b"running")

        await broker(central)
        await com_handlers(live, hks, aemp={"forward": central}, cls={"listen": tunnel})
        await broker(house, bridge)
        for source, target, topic in ((central, house, "grid"), (house, central, "power")):
            at = ["-h", "127.0.0.1", "-q", "1", "-t", topic, "-p"]
            async with started("mosquitto_pub", *at, source.port, "-r", "-m", f"{topic} news") as publisher:
                assert await publisher.wait() == 0
            async with started("mosquitto_sub", *at, target.port) as subscriber:
                await hears(subscriber, f"{topic} news".encode())


@pytest.mark.parametrize("hks", [3, 4, 5])
async def test_aemp_reads_modbus_registers_in_the_house(live, hks):
    from pymodbus.client import AsyncModbusTcpClient

    async def meter(channel):
        header = await channel.read_exactly(12)
        assert header[7:] == bytes.fromhex("03 0010 0002")
        channel.write(header[:4] + bytes.fromhex("0007") + header[6:8] + bytes.fromhex("04 c350 00ff"))
        await channel.wait_ended()

    device = await live.enter_async_context(Listener("meter", ANY_PORT, Engine, meter, live.clock))
    port = free_address()
    await com_handlers(live, hks, aemp={"listen": port}, cls={"forward": device.address})
    async with AsyncModbusTcpClient(port.host, port=port.port, timeout=60) as client:
        assert (await client.read_holding_registers(16, count=2)).registers == [50_000, 255]


async def test_eager_local_client_does_not_shorten_the_retry_delay(bench):
    await bench.start_gateway(bench.profiles(3))
    handler = await bench.enter_async_context(
        ComHandler(ClsHandlerConfig(**bench.cls_fields(3)), bench.clock, listen=ANY_PORT)
    )
    for _ in range(2):
        local = await dial(handler.local.address, Engine(), bench.clock)
        await bench.run(local.wait_ended())
    assert 5 <= bench.clock.monotonic_s() <= 60
