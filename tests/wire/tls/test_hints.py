"""A hint names only what the peer can have seen by then."""

import asyncio
import socket
import struct

import pytest

from smgwkit.base.address import Address
from smgwkit.base.errors import LinkError
from smgwkit.link.clock import Clock
from smgwkit.link.tunnel.channel import dial
from smgwkit.wire.tls.errors import Progress, Stage, explain
from smgwkit.wire.tls.policy import CONFORMANT, TlsPolicy
from support.gnutls import gnutls_peer, pump
from support.wiring import converse, tls_engine

ALERTS = ["handshake failure", "illegal parameter", "bad certificate", "unknown ca", "decode error", "decrypt error"]
FATAL, ACCESS_DENIED = 2, 49
BARE = TlsPolicy(sends_renegotiation_info=False)


def only(version):
    return f"NORMAL:-VERS-ALL:+VERS-TLS{version}"


def tell_why(peer):
    if (status := peer.handshake()) < 0:
        peer.alert_send_appropriate(status)


def hint_from_gnutls(stock_pki, identity, priority, script=tell_why, *, server=False, policy=CONFORMANT):
    engine = tls_engine(identity, server=server, policy=policy)
    with gnutls_peer(stock_pki.folder / "cls/han", priority, script, server=not server) as (sock, _):
        pump(engine, sock, lambda _: False)
    return str(engine.error or engine.explain_cut())


@pytest.mark.parametrize("alert", ALERTS)
@pytest.mark.parametrize(
    ("server", "stage"),
    [
        (False, Stage.CLIENT_HELLO),
        (False, Stage.SERVER_HELLO),
        (False, Stage.SERVER_CERTIFICATE),
        (True, Stage.CLIENT_HELLO),
    ],
)
def test_certificate_that_was_not_sent_is_never_blamed(alert, server, stage):
    error = explain(f"tls alert {alert}", Progress(stage, server, CONFORMANT, "brainpoolP256r1"))
    assert error.alert == alert
    assert "our certificate" not in str(error)


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_server_without_a_shared_suite(stock_pki, version):
    priority = f"{only(version)}:-CIPHER-ALL:+CHACHA20-POLY1305"
    hint = hint_from_gnutls(stock_pki, stock_pki.identity("gateway"), priority)
    assert "shares no suite" in hint
    assert "our certificate" not in hint


def test_server_of_another_version(stock_pki):
    hint = hint_from_gnutls(stock_pki, None, only("1.2"), policy=TlsPolicy(versions=("1.3",)))
    assert "our certificate" not in hint
    assert hint.startswith("the peer does not speak TLS 1.3, or")
    assert "Brainpool" not in hint


@pytest.mark.parametrize(
    ("curve", "policy", "names_brainpool"),
    [
        ("secp256r1", CONFORMANT, False),
        ("brainpoolP256r1", CONFORMANT, True),
        ("brainpoolP256r1", TlsPolicy(versions=("1.2",)), False),
        ("secp256r1", TlsPolicy(curves=("brainpoolP384r1",)), True),
    ],
)
def test_brainpool_is_named_only_for_such_a_key_or_list(curve, policy, names_brainpool):
    hint = str(explain("tls alert handshake failure", Progress(Stage.CLIENT_HELLO, False, policy, curve)))
    assert "does not speak TLS 1.2" in hint
    assert ("brainpool" in hint.lower()) == names_brainpool


@pytest.mark.parametrize(
    "priority", [f"{only('1.2')}:%SAFE_RENEGOTIATION", f"{only('1.2')}:-CIPHER-ALL:+AES-128-CBC:+SHA256", only("1.3")]
)
def test_refusal_of_the_bare_client_names_the_setting(stock_pki, priority):
    hint = hint_from_gnutls(stock_pki, stock_pki.identity("gateway", "han"), priority, policy=BARE)
    assert "`renegotiation_info: false`" in hint
    assert "Brainpool" not in hint


@pytest.mark.parametrize("policy", [CONFORMANT, BARE])
@pytest.mark.parametrize(("code", "name"), [(49, "access denied"), (70, "protocol version"), (200, "200")])
def test_every_alert_is_known_as_the_peers(policy, code, name):
    client = tls_engine(None, server=False, policy=policy)
    client.receive(bytes([21, 3, 3, 0, 2, FATAL, code]))
    assert client.error.alert == name
    versions = "(1.2)" if policy is BARE else "(1.2, 1.3)"
    assert (versions if code == 70 else "refused our ClientHello") in str(client.error)


@pytest.mark.parametrize("groups", [("secp256r1",), CONFORMANT.curves])
def test_client_without_a_certificate_is_not_told_of_brainpool(stock_pki, groups):
    server = tls_engine(stock_pki.identity("cls", "han"), server=True)
    converse(tls_engine(None, server=False, policy=TlsPolicy(curves=groups)), server)
    assert "sent no certificate" in str(server.error)
    assert "Brainpool" not in str(server.error)


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_server_that_knows_no_brainpool_gets_the_curve_named(stock_pki, version):
    hint = hint_from_gnutls(stock_pki, stock_pki.identity("gateway"), only(version))
    assert ("brainpoolP256r1" if version == "1.3" else "our certificate") in hint
    assert ("we sent none" in hint) == (version == "1.3")
    assert "shares no suite" not in hint


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_server_that_demands_a_certificate_which_we_lack(stock_pki, version):
    assert "demands a certificate, and we have none" in hint_from_gnutls(stock_pki, None, only(version))


@pytest.mark.parametrize("server", [True, False])
@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_alert_after_data_blames_no_part_of_the_handshake(stock_pki, version, server):
    def script(peer):
        peer.handshake()
        peer.record_send(b"x", 1)
        peer.alert_send(FATAL, ACCESS_DENIED)

    hint = hint_from_gnutls(stock_pki, stock_pki.identity("gateway", "han"), only(version), script, server=server)
    assert hint.startswith("the peer ended the session with a fatal alert after the handshake")


def test_tls_1_3_server_that_leaves_on_seeing_a_nist_certificate(stock_pki):
    hint = hint_from_gnutls(stock_pki, stock_pki.identity("gateway", "han"), only("1.3"), lambda it: it.handshake())
    assert "had just got our certificate" in hint
    assert "Brainpool" not in hint


def test_client_that_knows_no_brainpool(stock_pki):
    hint = hint_from_gnutls(stock_pki, stock_pki.identity("aemp"), "NORMAL", server=True)
    assert "lacks brainpoolP256r1" in hint


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_each_side_knows_its_stage(stock_pki, version):
    identity = stock_pki.identity("cls", "han")
    client = tls_engine(identity, server=False, policy=TlsPolicy(versions=(version,)))
    server = tls_engine(identity, server=True)
    seen = {client: [client.progress.stage], server: [server.progress.stage]}
    for speaker, listener in [(client, server), (server, client)] * 2:
        for byte in speaker.take_output():
            listener.receive(bytes([byte]))
            seen[listener].append(listener.progress.stage)
    client.receive(server.send(b"x"))
    stages = [[each.name for each in dict.fromkeys([*seen[end], end.progress.stage])] for end in (client, server)]
    assert stages[0] == ["CLIENT_HELLO", "SERVER_HELLO", "SERVER_CERTIFICATE", "CLIENT_CERTIFICATE", "FINISHED"]
    assert stages[1] == ["START", "SERVER_CERTIFICATE", "CLIENT_CERTIFICATE", "FINISHED"]


def test_request_for_another_key_share_is_no_server_hello(stock_pki):
    identity = stock_pki.identity("cls", "han")
    client = tls_engine(identity, server=False)
    server = tls_engine(identity, server=True, policy=TlsPolicy(curves=("secp384r1",)))
    server.receive(client.take_output())
    client.receive(server.take_output())
    assert (client.progress.stage, server.progress.stage) == (Stage.CLIENT_HELLO, Stage.CLIENT_HELLO)
    converse(client, server)
    assert server.established


@pytest.mark.parametrize("reset", [False, True])
@pytest.mark.parametrize(("flights", "cause"), [(0, "had seen only our ClientHello"), (1, "just got our certificate")])
async def test_close_or_reset_in_the_handshake(stock_pki, flights, cause, reset):
    identity = stock_pki.identity("cls", "han")

    async def serve(reader, writer):
        engine, answered = tls_engine(identity, server=True), 0
        while data := await reader.read(1 << 16):
            engine.receive(data)
            if (answer := engine.take_output()) and answered == flights:
                break
            answered += bool(answer)
            writer.write(answer)
        if reset:
            writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        client = tls_engine(identity, server=False, policy=TlsPolicy(versions=("1.2",)))
        with pytest.raises(LinkError, match=f"{'reset' if reset else 'closed the connection'}.*{cause}"):
            await dial(Address(*server.sockets[0].getsockname()), client, Clock())
