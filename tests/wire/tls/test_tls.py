import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import ProtocolError, RefusedError, SmgwkitError
from smgwkit.pki.verify import CertificateRejected, Reason
from smgwkit.wire.tls import openssl
from smgwkit.wire.tls.client_hello import parse_client_hello
from smgwkit.wire.tls.engine import TlsContext, TlsEngine
from smgwkit.wire.tls.policy import CURVES, SUITES, TlsPolicy
from support.wiring import accept_anyone, converse, deliver, tls_engine


@pytest.fixture
def pair(stock_pki):
    def make(policy=None, use="han", **server_options):
        client = stock_pki.identity("gateway", use)
        server = stock_pki.identity("cls" if use == "han" else "aemp", use)
        return (
            tls_engine(client, server=False, policy=policy or TlsPolicy()),
            tls_engine(server, server=True, **server_options),
        )

    return make


@pytest.mark.parametrize("use", ["han", "tls"])
@pytest.mark.parametrize("suite", SUITES)
def test_every_allowed_suite_carries_data(pair, suite, use):
    version = "1.3" if suite.startswith("TLS_") else "1.2"
    client, server = pair(TlsPolicy(versions=(version,), suites=(suite,)), use)
    converse(client, server)
    assert (server.parameters.version, server.parameters.suite) == (f"TLSv{version}", suite)
    message = bytes(range(256)) * 3000
    assert deliver(client.send(message), server) == message
    assert deliver(server.send(b"back"), client, chunk_bytes=1) == b"back"


@pytest.mark.parametrize("version", ["1.2", "1.3"])
@pytest.mark.parametrize("curve", CURVES)
def test_every_allowed_curve_works_for_keys_and_key_exchange(stock_pki, curve, version):
    identity = stock_pki.issue("cls", "device", curve=curve, save=False)
    client = tls_engine(identity, server=False, policy=TlsPolicy(versions=(version,), curves=(curve,)))
    server = tls_engine(identity, server=True)
    converse(client, server, chunk_bytes=7)
    assert (client.error, server.error) == (None, None)
    assert server.parameters.group.removesuffix("tls13") == curve
    assert server.peer_chain == [identity.certificate]


def test_client_offers_only_what_is_allowed_and_larger_curves_first(pair):
    hello = parse_client_hello(pair()[0].take_output())
    assert set(hello.suites) - {0x00FF} == {0xC023, 0xC024, 0xC02B, 0xC02C, 0x1301, 0x1302, 0x1304}
    assert hello.groups == (33, 28, 32, 27, 24, 31, 26, 23)
    assert hello.versions == (0x0304, 0x0303)
    assert {22, 23} <= set(hello.extensions)  # encrypt-then-MAC, extended master secret
    assert not {4, 35, 42} & set(hello.extensions)  # truncated HMAC, tickets, early data


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (TlsPolicy(versions=("1.2",), suites=("ECDHE-ECDSA-CHACHA20-POLY1305",)), "no allowed cipher suite"),
        (TlsPolicy(versions=("1.3",), suites=("TLS_CHACHA20_POLY1305_SHA256",)), "no allowed cipher suite"),
        (TlsPolicy(curves=("X25519",)), "no allowed curve"),
        (TlsPolicy(versions=("1.2",), curves=("secp384r1",)), "lacks secp256r1"),
    ],
)
def test_forbidden_offer_is_refused_with_its_cause(pair, policy, cause):
    client, server = pair(policy)
    converse(client, server)
    assert cause in str(server.error)
    assert "shares no suite, curve" in str(client.error)


def test_key_on_a_forbidden_curve_is_refused(stock_pki):
    stranger = stock_pki.issue("cls", "device", curve=ec.SECP521R1(), save=False)
    context = TlsContext(stranger, server=True)
    context.tune(lambda it: openssl.configure(it, "P-256", "ecdsa_secp521r1_sha512", 0))
    client, server = tls_engine(stock_pki.identity("cls", "han"), server=False), TlsEngine(context, accept_anyone)
    converse(client, server)
    assert not client.established
    assert "its key is secp521r1" in str(client.error)


@pytest.mark.parametrize("version", ["1.2", "1.3"])
@pytest.mark.parametrize(
    ("refusal", "heard"),
    [
        (RefusedError("not pinned"), "names this very certificate"),
        (CertificateRejected(Reason.EXPIRED, "old"), "as expired"),
        (CertificateRejected(Reason.REVOKED, "gone"), "as revoked"),
        (CertificateRejected(Reason.UNKNOWN_ISSUER, "who"), "does not trust the issuer"),
    ],
)
def test_refused_client_hears_why(pair, refusal, heard, version):
    def refuse(chain):
        assert len(chain) == 2
        raise refusal

    client, server = pair(TlsPolicy(versions=(version,)), "tls", check=refuse)
    converse(client, server)
    assert not server.established
    assert str(refusal) in str(server.error)
    assert heard in str(client.error)


@pytest.mark.parametrize(
    ("use", "versions", "listed"),
    [
        ("tls", ("1.3",), "0006 081a 081b 081c"),
        ("han", ("1.3",), "000a 081a 081b 081c 0403 0503"),
        ("tls", ("1.2", "1.3"), "000c 081a 081b 081c 0403 0503 0603"),
    ],
)
def test_client_lists_the_signatures_for_certificates_in_both_its_hellos(stock_pki, use, versions, listed):
    identity = stock_pki.identity("gateway", use)
    client = tls_engine(identity, server=False, policy=TlsPolicy(versions=versions))
    server = tls_engine(identity, server=True, policy=TlsPolicy(curves=("brainpoolP256r1",)))
    first, _retry, second, *_ = (flight for _, flight in converse(client, server))
    extension = b"\0\x32" + len(content := bytes.fromhex(listed)).to_bytes(2) + content
    assert (extension in first, extension in second, server.established) == (True, True, True)
    assert (0x0603 in parse_client_hello(first).signature_schemes) == ("1.2" in versions)


def test_client_without_certificate_is_refused(stock_pki):
    client, server = tls_engine(None, server=False), tls_engine(stock_pki.identity("cls", "han"), server=True)
    converse(client, server)
    assert not server.established
    assert "sent no certificate" in str(server.error)


def test_renegotiation_ends_the_session(pair):
    client, server = pair(TlsPolicy(versions=("1.2",), allow_renegotiation=True))
    converse(client, server)
    client.connection.renegotiate()
    client.receive(b"")
    converse(client, server)
    assert "renegotiate" in str(server.error)


def test_close_is_seen_after_the_last_data(pair):
    client, server = pair()
    converse(client, server)
    wire = client.send(b"last")
    client.close()
    assert server.receive(wire + client.take_output()) == b"last"
    assert (server.peer_closed, server.error) == (True, None)


@given(position=st.integers(0, 400), noise=st.binary(max_size=20), chunk_bytes=st.integers(1, 50))
def test_damaged_hello_gives_only_our_errors(stock_pki, position, noise, chunk_bytes):
    identity = stock_pki.identity("cls", "han")
    hello = tls_engine(identity, server=False).take_output()
    server = tls_engine(identity, server=True)
    assert deliver(hello[:position] + noise + hello[position + len(noise) :], server, chunk_bytes) == b""
    assert not server.established
    assert server.error is None or isinstance(server.error, SmgwkitError)


def test_oversized_hello_is_refused_from_its_header():
    with pytest.raises(ProtocolError, match="limit"):
        parse_client_hello(bytes.fromhex("160301ffff"))


def test_hello_in_endless_empty_records_is_refused():
    with pytest.raises(ProtocolError, match="limit of 512 records"):
        parse_client_hello(bytes.fromhex("1603010000") * 513)


def test_server_sends_no_session_tickets(pair):
    client, server = pair(TlsPolicy(versions=("1.3",)))
    assert [speaker for speaker, _ in converse(client, server)] == ["C", "S", "C"]
    assert server.established


@pytest.mark.parametrize("version", ["1.2", "1.3"])
@pytest.mark.parametrize("chunk_bytes", [16_384, 16_385, 70_001, 1 << 21])
def test_bulk_data_and_its_close_arrive_in_any_split(pair, version, chunk_bytes):
    client, server = pair(TlsPolicy(versions=(version,)))
    converse(client, server)
    message = bytes(range(251)) * 5000
    wire = client.send(b"first") + client.send(message) + client.send(b"last")
    client.close()
    assert deliver(wire + client.take_output(), server, chunk_bytes) == b"first" + message + b"last"
    assert (server.peer_closed, server.error) == (True, None)


def test_altered_bulk_data_ends_the_session_after_the_sound_records(pair):
    client, server = pair()
    converse(client, server)
    wire = bytearray(client.send(bytes(100_000)))
    wire[40_000] ^= 1
    assert server.receive(bytes(wire)) == bytes(2 * 16_384)
    assert "altered on the way" in str(server.error)
