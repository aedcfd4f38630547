"""Peers that lack RFC 5746, or refuse it."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.pki.verify import CertificateRejected, Reason
from smgwkit.wire.tls.client_hello import parse_client_hello
from smgwkit.wire.tls.engine import TlsContext, TlsEngine
from smgwkit.wire.tls.policy import CURVES, TlsPolicy
from support.gnutls import gnutls_peer, pump
from support.wiring import accept_anyone, converse, deliver, tls_engine

WITHOUT = "NORMAL:-VERS-ALL:+VERS-TLS1.2:%DISABLE_SAFE_RENEGOTIATION"
BARE, REFUSING = TlsPolicy(sends_renegotiation_info=False), TlsPolicy(refuses_renegotiation_info=True)
NO_RENEGOTIATION, NO_EXTENDED_MASTER_SECRET = 100, 1


@pytest.fixture
def own(stock_pki):
    return stock_pki.identity("gateway", "han")


@pytest.mark.parametrize(("server", "policy"), [(True, TlsPolicy()), (False, TlsPolicy()), (False, BARE)])
def test_gnutls_without_the_extension_connects_and_cannot_renegotiate(stock_pki, own, server, policy):
    def script(peer):
        assert (peer.handshake(), peer.safe_renegotiation_status(), peer.echo()) == (0, 0, 4)
        if not server:
            peer.rehandshake()
        return peer.handshake() < 0 and peer.alert_get()

    engine = tls_engine(own, server=server, policy=policy)
    with gnutls_peer(stock_pki.folder / "cls/han", WITHOUT, script, server=not server) as (sock, outcome):
        pump(engine, sock, lambda _: engine.established)
        sock.sendall(engine.send(b"ping"))
        assert pump(engine, sock, lambda _: False) == b"ping"
        assert outcome.result() == NO_RENEGOTIATION
    assert "tried to renegotiate" in str(engine.error)


def test_refusing_server_gives_alert_47_and_the_hint_names_the_setting(own):
    client, server = tls_engine(own, server=False), tls_engine(own, server=True, policy=REFUSING)
    assert converse(client, server)[1] == ("S", bytes.fromhex("1503030002022f"))
    assert "before any certificate was sent" in str(client.error)
    assert "renegotiation_info: false" in str(client.error)
    assert "this dialect refuses" in str(server.error)


def test_refusing_server_refuses_the_scsv_too(own):
    hello = tls_engine(own, server=False, policy=BARE).take_output().replace(b"\xc0\x2b\xc0\x2c", b"\xc0\x2b\x00\xff")
    server = tls_engine(own, server=True, policy=REFUSING)
    server.receive(hello)
    assert server.take_output().endswith(b"\x02\x2f")


def test_bare_hello_offers_only_what_is_allowed(own):
    hello = parse_client_hello(tls_engine(own, server=False, policy=BARE, server_name="a.b").take_output())
    assert (hello.suites, hello.groups, hello.server_name) == ((0xC02B, 0xC02C), (28, 27, 24, 26, 23), "a.b")
    assert set(hello.extensions) == {0, 10, 11, 13, 22, 23}


@pytest.mark.parametrize("suite", ["ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-AES256-GCM-SHA384"])
@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("extended", [True, False])
def test_bare_client_agrees_with_openssl_on_keys_data_and_close(stock_pki, curve, suite, extended):
    identity, logged = stock_pki.issue("cls", "device", curve=curve, save=False), []
    policy = TlsPolicy(versions=("1.2",), curves=(curve,), suites=(suite,), refuses_renegotiation_info=True)
    context = TlsContext(identity, server=True, policy=policy, key_log=logged.append)
    context.tune(lambda it: it.set_options(0 if extended else NO_EXTENDED_MASTER_SECRET))
    server = TlsEngine(context, accept_anyone)
    client = TlsEngine(TlsContext(identity, server=False, policy=BARE, key_log=logged.append), accept_anyone)
    converse(client, server, chunk_bytes=7)
    assert client.parameters == server.parameters
    assert server.peer_chain == client.peer_chain == [identity.certificate]
    assert logged[0] == logged[1]
    message = bytes(range(251)) * 200
    assert deliver(client.send(message), server) == deliver(server.send(message), client, 999) == message
    for first, second in ((client, server), (server, client)):
        first.close()
        second.receive(first.take_output())
        assert (second.peer_closed, second.error) == (True, None)


def test_bare_client_needs_no_certificate_where_none_is_demanded(own):
    client = tls_engine(None, server=False, policy=BARE)
    server = tls_engine(own, server=True, policy=TlsPolicy(require_client_certificate=False))
    converse(client, server)
    assert client.receive(server.send(b"hello")) == b"hello"


def test_bare_client_shows_nothing_to_a_server_that_it_refuses(own):
    def refuse(_chain):
        raise CertificateRejected(Reason.EXPIRED, "old")

    client, server = tls_engine(own, server=False, policy=BARE, check=refuse), tls_engine(own, server=True)
    converse(client, server)
    assert (client.established, server.peer_chain) == (False, [])
    assert "as expired" in str(server.error)


def test_bare_client_refuses_a_server_that_lacks_its_certificates_key(stock_pki, own):
    other = stock_pki.identity("cls", "han")
    client, server = tls_engine(own, server=False, policy=BARE), tls_engine(other, server=True)
    server.receive(client.take_output())
    shown, wanted = (each.certificate.public_key().public_numbers() for each in (other, own))
    flight = server.take_output().replace(*(each.x.to_bytes(32) + each.y.to_bytes(32) for each in (shown, wanted)))
    client.receive(flight)
    assert "signature does not fit its certificate" in str(client.error)


@given(flight=st.integers(0, 1), position=st.integers(0, 2000), mask=st.integers(1, 255))
def test_no_altered_byte_gives_the_bare_client_a_session(stock_pki, flight, position, mask):
    own = stock_pki.identity("gateway", "han")
    client, server = tls_engine(own, server=False, policy=BARE), tls_engine(own, server=True)
    for number in range(2):
        server.receive(client.take_output())
        answer = bytearray(server.take_output())
        if number == flight:
            at = position % len(answer)
            # Nothing protects a record header's minor version, and nothing depends on it.
            answer[at + (answer[max(0, at - 1) : at + 1] == b"\3\3")] ^= mask
        client.receive(bytes(answer))
    assert not client.established


@pytest.mark.parametrize(
    "early", ["14 0303 0001 01", "17 0303 0001 00", "16 0303 0004 0e000000", "16 0303 0004 02ffffff"]
)
def test_bare_client_refuses_what_comes_out_of_turn(own, early):
    client = tls_engine(own, server=False, policy=BARE)
    client.take_output()
    assert client.receive(bytes.fromhex(early)) == b""
    assert client.error
    assert client.take_output().startswith(bytes.fromhex("15 0303 0002 02"))


@pytest.mark.parametrize("damage", [lambda record: record, lambda _: bytes.fromhex("17 0303 0002 0000")])
def test_bare_client_refuses_a_repeated_or_short_record(own, damage):
    client, server = tls_engine(own, server=False, policy=BARE), tls_engine(own, server=True)
    converse(client, server)
    record = server.send(b"once")
    assert client.receive(record + damage(record)) == b"once"
    assert "altered on the way" in str(client.error)
