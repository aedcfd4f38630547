import socket
from contextlib import suppress

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import RefusedError
from smgwkit.wire.wakeup import build_wakeup, parse_wakeup
from support.bench import GATEWAY_ID
from support.wiring import START

NOW_S = int(START.timestamp())


def test_packet_has_the_standards_layout(stock_pki):
    key = stock_pki.identity("gwa", "sig").key
    packet = build_wakeup("EBSI1200000258", 1342177280, key, "big")
    assert packet[:44] == bytes.fromhex(
        "5755 01 0e 425349 12 00000102 0000000050000000" + "0b" * 12 + "01 0a 04007f00070101040103"
    )
    assert len(packet) == 108
    signature = utils.encode_dss_signature(int.from_bytes(packet[44:76]), int.from_bytes(packet[76:]))
    key.public_key().verify(signature, packet[:32], ec.ECDSA(hashes.SHA256()))
    assert build_wakeup("EBSI1200000258", 1342177280, key)[12:20] == bytes.fromhex("0000005000000000")


@given(position=st.integers(0, 108), noise=st.binary(min_size=1, max_size=4), cut=st.integers(0, 120))
def test_no_altered_packet_passes(stock_pki, position, noise, cut):
    key = stock_pki.identity("gwa", "sig").key
    packet = build_wakeup(GATEWAY_ID, NOW_S, key)
    altered = (packet[:position] + noise + packet[position + len(noise) :])[:cut]
    with suppress(RefusedError):
        parse_wakeup(altered, GATEWAY_ID, START).check_signature(key.public_key())
        assert altered == packet


async def send(bench, packet):
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.sendto(packet, ("127.0.0.1", bench.gateway.wakeup.address.port))
    await bench.clock.settle()
    return bench.gwa.gateways.connected()[GATEWAY_ID]


@pytest.mark.parametrize("order", ["little", "big"])
async def test_wakeup_works_once_even_across_a_restart(bench, order):
    await bench.start_gwa()
    await bench.start_gateway()
    packet = build_wakeup(GATEWAY_ID, NOW_S, bench.pki.identity("gwa", "sig").key, order)
    assert await send(bench, packet)
    await bench.restart_gateway()
    assert not await send(bench, packet)
    assert "it is a replay" in await bench.system_log()


@pytest.mark.parametrize(
    ("gateway_id", "skew_s", "signer", "cause"),
    [
        ("EKIT0000000002", 0, "gwa", "another gateway"),
        (GATEWAY_ID, -31, "gwa", "-31 s from ours"),
        (GATEWAY_ID, 31, "gwa", "+31 s from ours"),
        (GATEWAY_ID, 0, "aemp", "not signed by the SIG key"),
    ],
)
async def test_bad_wakeup_is_refused_and_does_not_block_a_good_one(bench, gateway_id, skew_s, signer, cause):
    await bench.start_gwa()
    await bench.start_gateway()
    assert not await send(bench, build_wakeup(gateway_id, NOW_S + skew_s, bench.pki.identity(signer, "sig").key))
    assert cause in await bench.system_log()
    assert await send(bench, build_wakeup(GATEWAY_ID, NOW_S, bench.pki.identity("gwa", "sig").key))


async def test_forgeries_from_one_host_do_not_use_up_the_checks_of_another(bench):
    await bench.start_gwa()
    await bench.start_gateway()
    forged = build_wakeup(GATEWAY_ID, NOW_S, bench.pki.identity("aemp", "sig").key)
    for _ in range(300):
        bench.gateway.wakeup.datagram_received(forged, ("127.0.0.2", 1))
    assert await send(bench, build_wakeup(GATEWAY_ID, NOW_S, bench.pki.identity("gwa", "sig").key))
