from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import ProtocolError, RefusedError
from smgwkit.wire.digest import DigestClient, DigestServer, StaleNonce

PASSWORDS = {'jö "x"': "paß"}.get


def authorization(server, user='jö "x"', password="paß"):
    client = DigestClient(user, password)
    client.take_challenge(server.challenge(0))
    return client.headers("GET", "/a")["authorization"].encode().decode("latin-1")


@pytest.mark.parametrize("algorithm", ["SHA-256", "MD5"])
def test_an_authorization_counts_once_for_one_target_and_not_for_long(algorithm):
    server = DigestServer("realm", algorithm)
    header = authorization(server)
    with pytest.raises(RefusedError, match="not for this request"):
        server.verify(header, "GET", "/b", PASSWORDS, 1)
    assert server.verify(header, "GET", "/a", PASSWORDS, 1) == 'jö "x"'
    with pytest.raises(StaleNonce):
        server.verify(header, "GET", "/a", PASSWORDS, 1)
    with pytest.raises(StaleNonce):
        server.verify(authorization(server), "GET", "/a", PASSWORDS, 300)


@pytest.mark.parametrize(("user", "password"), [('jö "x"', "wrong"), ("nobody", ""), ("nobody", "paß")])
def test_wrong_logins(user, password):
    server = DigestServer("realm")
    with pytest.raises(RefusedError, match="wrong user name or password"):
        server.verify(authorization(server, user, password), "GET", "/a", PASSWORDS, 1)


@given(st.text(max_size=40), st.integers(0, 250))
def test_bad_input_gives_only_our_errors(noise, place):
    server = DigestServer("realm")
    header = authorization(server, password="wrong")
    with pytest.raises(RefusedError):
        server.verify(header[:place] + noise + header[place:], "GET", "/a", PASSWORDS, 1)
    with suppress(ProtocolError):
        DigestClient("a", "b").take_challenge("Digest " + noise)
