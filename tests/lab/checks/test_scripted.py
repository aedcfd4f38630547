"""The scripted TLS 1.2 end against OpenSSL, and against damaged handshakes."""

import random

import pytest

from smgwkit.lab.checks.scripted.engine import ScriptedEngine
from smgwkit.lab.checks.scripted.records import CBC, SUITES
from smgwkit.lab.checks.scripted.script import Script
from smgwkit.pki.ca.authority import Pki
from smgwkit.wire.dissection import RecordReader
from smgwkit.wire.tls.engine import TlsContext, TlsEngine


@pytest.fixture(scope="module")
def identity():
    return Pki.in_memory().issue("cls", "a")


def shake_hands(identity, script, *, server, damage=bytes):
    """Returns our end, OpenSSL's, and the records that ours has sent."""
    ours = ScriptedEngine(TlsContext(identity, server=server), script, identity, "a.example")
    theirs, sent = TlsEngine(TlsContext(identity, server=not server), lambda _chain: None), b""
    for _ in range(4):
        theirs.receive(output := ours.take_output())
        ours.receive(damage(theirs.take_output()))
        sent += output
    return ours, theirs, RecordReader().feed(sent)


@pytest.mark.parametrize("server", [True, False])
@pytest.mark.parametrize("encrypt_then_mac", [True, False])
@pytest.mark.parametrize("suite", SUITES)
def test_openssl_understands_it_in_every_suite(identity, suite, encrypt_then_mac, server):
    ours, theirs, _ = shake_hands(identity, Script((suite,), encrypt_then_mac, padding_bytes=256), server=server)
    text = bytes(range(256)) * 70
    assert (theirs.receive(ours.send(text)), ours.receive(theirs.send(text))) == (text, text)
    assert ours.parameters.suite == theirs.parameters.suite


@pytest.mark.parametrize("padding_bytes", [16, 128, 256])
def test_finished_has_just_the_padding_asked_for(identity, padding_bytes):
    *_, records = shake_hands(identity, Script(CBC[:1], padding_bytes=padding_bytes), server=False)
    header, start_vector, finished, mac = 5, 16, 16, 32
    assert len(records[-1]) == header + start_vector + finished + padding_bytes + mac


@pytest.mark.parametrize("server", [True, False])
def test_a_damaged_handshake_raises_nothing_and_is_never_complete(identity, server):
    rng = random.Random(1)

    def damage(flight):
        records = RecordReader().feed(flight)
        if not records:
            return flight
        at = rng.randrange(len(records))
        changed = bytearray(records[at])
        changed[rng.randrange(5, len(changed))] ^= rng.randrange(1, 256)
        records[at : at + 1] = rng.choice([[changed], [changed], [], [records[at]] * 2])
        return b"".join(records)

    for _ in range(150):
        ours, theirs, _ = shake_hands(identity, Script(), server=server, damage=damage)
        assert not (ours.established and theirs.established and not ours.error)
