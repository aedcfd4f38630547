import itertools
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, nullcontext
from datetime import timedelta
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import InputError
from smgwkit.link.protection import Layer, Level, MessageRefusedError, Reason
from smgwkit.link.protection.store import Store
from smgwkit.pki.keys import open_token, personalise, personalise_lab
from smgwkit.pki.keys.layers import PERIOD_S, Direction, KeyRing, fields, working_generation
from smgwkit.pki.keys.software import SoftwareToken
from smgwkit.pki.keys.updates import Step, Update, make_update
from smgwkit.wire import envelope
from support.tokens import NOW, Pair, new_tokens, refused

LAYERS = [Layer.WORKING, Layer.MANAGEMENT]
LEVELS = {"ack": "authenticated"}


def lab_pair(folder):
    tokens = personalise_lab(folder, sites=["a", "b"])
    return closing(Pair(folder, tokens.aemp, tokens.sites["a"], levels=LEVELS))


@pytest.fixture
def pair(tmp_path):
    with lab_pair(tmp_path) as made:
        yield made


def both_ways_work(pair, now=NOW):
    return pair.command_arrives(now) and pair.aemp.open("ack", pair.site.seal("ack", b"ok", now), now) == b"ok"


def assert_settled(pair):
    """Both tokens hold the same five keys, and no old one."""
    with pair.aemp_config.token.spec().open() as at_aemp, pair.site_config.token.spec().open() as at_site:
        labels = at_site.labels()
        assert len(labels) == 5 and at_aemp.labels("keys1/aemp/a") == labels
    assert pair.aemp.status() == pair.site.status() and pair.aemp.status().pending is None
    assert both_ways_work(pair)


@pytest.mark.parametrize("kind", ["software", "pkcs11"])
@pytest.mark.parametrize("layer", LAYERS)
def test_a_rotation_with_lost_messages_and_restarts_at_every_step(tmp_path, kind, layer):
    with new_tokens(kind, tmp_path, "aemp", "site") as (aemp_token, site_token):
        with aemp_token.open() as at_aemp, site_token.open() as at_site:
            personalise(at_aemp, at_site, aemp="aemp", site="a")
        with closing(Pair(tmp_path, aemp_token, site_token, levels=LEVELS)) as pair:

            def cut():
                assert both_ways_work(pair)
                pair.restart_aemp()
                pair.restart_site()
                assert both_ways_work(pair)

            update = pair.aemp.rotate(NOW, layer)
            while update:
                cut()  # The update is lost.
                assert pair.aemp.pending_update() == update
                pair.site.handle_update(update, NOW)
                cut()  # The answer is lost.
                update = pair.aemp.handle_answer(pair.site.handle_update(pair.aemp.pending_update(), NOW), NOW)
            cut()
            assert_settled(pair)
            assert pair.site.status().working_counter > 1
            assert (pair.site.status().management_counter > 1) == (layer == Layer.MANAGEMENT)


class PowerCut(Exception):
    pass


def test_a_cut_before_each_single_write_of_a_rotation(tmp_path, monkeypatch):
    """Batches are off, as on a PKCS#11 token, which stores key by key."""
    monkeypatch.setattr(SoftwareToken, "batch", lambda _: nullcontext())
    writes_left = [-1]

    def cuttable(write):
        def run(*arguments):
            writes_left[0] -= 1
            if writes_left[0] == -1:
                raise PowerCut
            return write(*arguments)

        return run

    for owner, name in ((SoftwareToken, "_store"), (SoftwareToken, "delete"), (Store, "save_rotation")):
        monkeypatch.setattr(owner, name, cuttable(getattr(owner, name)))
    for allowed in itertools.count():
        with lab_pair(tmp_path / str(allowed)) as pair:
            writes_left[0] = allowed
            try:
                pair.aemp.rotate(NOW, Layer.MANAGEMENT)
                pair.finish_rotation()
                break
            except PowerCut:
                pair.restart_aemp()
                pair.restart_site()
            assert both_ways_work(pair)
            if not pair.finish_rotation():  # Cut before it was recorded, so the caller was told that it failed.
                pair.aemp.rotate(NOW, Layer.MANAGEMENT)
                pair.finish_rotation()
            assert_settled(pair)
    assert allowed > 15


def test_messages_in_transit_survive_a_routine_rotation_for_a_while(pair):
    down, late = (pair.aemp.seal("grid", b"red", NOW + timedelta(minutes=20)) for _ in range(2))
    up = pair.site.seal("ack", b"ok", NOW)
    pair.aemp.rotate(NOW)
    pair.finish_rotation()
    assert (pair.site.open("grid", down, NOW), pair.aemp.open("ack", up, NOW)) == (b"red", b"ok")
    with refused(Reason.UNKNOWN_KEY):
        pair.site.open("grid", late, NOW + timedelta(minutes=31))
    assert pair.command_arrives()
    with refused(Reason.REPLAYED):
        pair.site.open("grid", late, NOW)


@pytest.mark.parametrize("restart", [False, True])
def test_old_updates_and_answers_are_refused(pair, restart):
    old_updates, old_answers = [], []
    for layer in (Layer.MANAGEMENT, Layer.MANAGEMENT, Layer.WORKING):
        update = pair.aemp.rotate(NOW, layer)
        while update:
            old_updates.append(update)
            old_answers.append(pair.site.handle_update(update, NOW))
            update = pair.aemp.handle_answer(old_answers[-1], NOW)
    if restart:
        pair.restart_aemp()
        pair.site.close()
        pair.site_state.unlink()  # The token alone knows what is old.
        pair.restart_site()
    for index, update in enumerate(old_updates):
        if index in (3, 6, 7):  # The latest of their layer: answered again, and without effect.
            assert pair.site.handle_update(update, NOW) == old_answers[index]
        else:
            with refused(Reason.REPLAYED):
                pair.site.handle_update(update, NOW)
    assert_settled(pair)
    pending = pair.aemp.rotate(NOW)
    for answer in old_answers:
        with refused(Reason.REPLAYED, Reason.DUPLICATE):
            pair.aemp.handle_answer(answer, NOW)
    assert pair.aemp.pending_update() == pending


def test_altered_and_reflected_updates_and_answers_are_refused(pair):
    def alterations(data):
        for position in range(len(data)):
            yield data[:position]
            yield from (data[:position] + bytes([data[position] ^ bit]) + data[position + 1 :] for bit in (1, 2, 128))

    update = pair.aemp.rotate(NOW, Layer.MANAGEMENT)
    while update:
        for altered in alterations(update):
            with pytest.raises(MessageRefusedError):
                pair.site.handle_update(altered, NOW)
        answer = pair.site.handle_update(update, NOW)
        for altered in (*alterations(answer), update, b"\xf5A" + update[2:]):
            with pytest.raises(MessageRefusedError):
                pair.aemp.handle_answer(altered, NOW)
        with refused(Reason.MALFORMED):
            pair.site.handle_update(answer, NOW)
        update = pair.aemp.handle_answer(answer, NOW)
        with refused(Reason.DUPLICATE):
            pair.aemp.handle_answer(answer, NOW)
    assert_settled(pair)


def test_an_update_is_bound_to_its_token(pair):
    own, foreign = pair.aemp.rotate(NOW), pair.fleet.site("b").rotate(NOW)
    with pytest.raises(MessageRefusedError, match="another token"):
        pair.site.handle_update(foreign, NOW)
    with refused(Reason.FORGED):
        pair.site.handle_update(own[:21] + foreign[21:], NOW)
    with refused(Reason.FORGED):
        pair.fleet.site("b").handle_answer(pair.site.handle_update(own, NOW), NOW)


@given(start=st.sampled_from([b"", b"\xf5U\x01\x01", b"\xf5U\x01\x03", b"\xf5A\x01\x02"]), rest=st.binary(max_size=120))
def test_junk_gives_only_our_error(pair, start, rest):
    pair.aemp.rotate(NOW)
    for handle in (pair.site.handle_update, pair.aemp.handle_answer):
        with pytest.raises(MessageRefusedError):
            handle(start + rest, NOW)


@pytest.mark.parametrize("layer", LAYERS)
def test_recovery_locks_out_a_thief_who_has_counted_to_the_end(tmp_path, pair, layer):
    spec = pair.aemp_config.token.spec()
    with open_token(shutil.copy(spec.location, tmp_path / "stolen"), spec.pin_file.read_text().strip()) as stolen:
        ring, generation = KeyRing(stolen, "aemp", "a"), working_generation(1, 1)
        if layer == Layer.MANAGEMENT:
            generation = working_generation(1, 2**32 - 1)
            thiefs_updates = [make_update(ring, Update(step, generation)) for step in list(Step)[1:]]
            for update in thiefs_updates:
                pair.site.handle_update(update, NOW)

        def forged(kind, direction):
            now_s = int(NOW.timestamp())
            header = envelope.Header(Level.AUTHENTICATED, generation, 2**64 - 1, 2**64 - 1, now_s, bytes(12))
            key = AESGCM(ring.temporary_key(generation, now_s // PERIOD_S, direction))
            return envelope.protect(header, b"forged", fields("a", direction, kind), key)

        assert pair.site.open("grid", forged("grid", Direction.DOWN), NOW) == b"forged"
        with refused(Reason.REPLAYED):
            pair.command_arrives()
        pair.aemp.rotate(NOW, layer, compromised=True)
        with refused(Reason.UNKNOWN_KEY):
            pair.aemp.open("ack", forged("ack", Direction.UP), NOW)
        pair.finish_rotation()
        assert_settled(pair)
        for receiver, direction in ((pair.site, Direction.DOWN), (pair.aemp, Direction.UP)):
            with refused(Reason.UNKNOWN_KEY):
                receiver.open("prices", forged("prices", direction), NOW)
        if layer == Layer.MANAGEMENT:
            with refused(Reason.REPLAYED):
                pair.site.handle_update(thiefs_updates[0], NOW)


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("deliveries", range(6))
def test_a_recovery_overtakes_a_rotation_at_any_step(pair, layer, deliveries):
    data = pair.aemp.rotate(NOW, Layer.MANAGEMENT)
    for handle in itertools.islice(itertools.cycle([pair.site.handle_update, pair.aemp.handle_answer]), deliveries):
        data = handle(data, NOW)
    update = pair.aemp.rotate(NOW, layer, compromised=True)
    while update:
        assert pair.command_arrives()
        update = pair.aemp.handle_answer(pair.site.handle_update(update, NOW), NOW)
    assert_settled(pair)


def test_the_key_management_key_is_never_changed_online(pair):
    with pytest.raises(InputError, match="never changed online"):
        pair.aemp.rotate(NOW, Layer.KEY_MANAGEMENT)


def test_an_aemp_restored_from_an_old_backup_wins_its_site_back(tmp_path, pair):
    token = Path(pair.aemp_config.token.file)
    backup = token.read_bytes()
    pair.aemp.rotate(NOW, Layer.MANAGEMENT)
    pair.finish_rotation()
    assert both_ways_work(pair)
    pair.fleet.close()
    token.write_bytes(backup)
    (tmp_path / "aemp.db").unlink()
    later = NOW + timedelta(minutes=1)
    pair.restart_aemp(later)
    pair.aemp.rotate(later, Layer.MANAGEMENT)
    pair.finish_rotation(later)
    assert_settled(pair)


@pytest.mark.parametrize("layer", [Layer.WORKING, Layer.MANAGEMENT])
def test_a_database_from_before_a_rotation_goes_on_with_the_keys_in_the_token(tmp_path, pair, layer):
    pair.fleet.maintain(NOW)
    pair.fleet.close()
    backup = (tmp_path / "aemp.db").read_bytes()
    pair.restart_aemp()
    pair.aemp.rotate(NOW, layer)
    pair.finish_rotation()
    pair.fleet.close()
    (tmp_path / "aemp.db").write_bytes(backup)
    later = NOW + timedelta(minutes=1)
    pair.restart_aemp(later)
    assert both_ways_work(pair)
    pair.aemp.rotate(later, layer)
    pair.finish_rotation(later)
    assert_settled(pair)


def test_keys_are_rotated_when_they_are_due(pair):
    assert pair.fleet.maintain(NOW) == {}
    pair.restart_aemp()
    assert pair.fleet.maintain(NOW + timedelta(days=29)) == {}
    due = NOW + timedelta(days=30)
    pending = pair.fleet.maintain(due)
    assert list(pending) == ["a", "b"]
    assert pair.finish_rotation(due)[0] == pending["a"]
    assert pair.fleet.maintain(due + timedelta(days=29)) == {"b": pending["b"]}


def test_one_damaged_key_does_not_hold_up_the_other_sites(pair, caplog):
    update = pair.fleet.site("b").rotate(NOW)
    with closing(sqlite3.connect(pair.aemp_config.token.file)) as database:
        database.executescript("UPDATE keys SET sealed = zeroblob(60) WHERE folder = 'keys1/aemp/a'")
    assert pair.fleet.maintain(NOW) == {"b": update}
    assert "is damaged or was altered" in caplog.text


BUSY_PAIR = """
import sys
from pathlib import Path
from smgwkit.pki.keys import Layer, personalise_lab
from support.tokens import NOW, Pair

folder = Path(sys.argv[1])
tokens = personalise_lab(folder, sites=["a"])
pair = Pair(folder, tokens.aemp, tokens.sites["a"], levels={"ack": "authenticated"})
while True:
    update = pair.aemp.pending_update() or pair.aemp.rotate(NOW, Layer.MANAGEMENT)
    for _ in range(5):
        down, up = pair.aemp.seal("grid", b"red", NOW), pair.site.seal("ack", b"ok", NOW)
        pair.site.open("grid", down, NOW)
        pair.aemp.open("ack", up, NOW)
    pair.site.persist()
    pair.fleet.persist()
    print(down.hex(), up.hex(), flush=True)
    pair.aemp.handle_answer(pair.site.handle_update(update, NOW), NOW)
"""


def test_killed_processes_repeat_no_nonce_and_forget_no_message(tmp_path):
    """The clock stands still, so only the disk can keep the order."""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    lines = []
    for wanted in (4, 8, 12):
        command = [sys.executable, "-c", BUSY_PAIR, tmp_path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
            lines += [process.stdout.readline() for _ in range(wanted)]
            process.kill()
            lines += process.stdout.readlines()
        assert process.returncode == -9
    down, up = zip(*(map(bytes.fromhex, line.split()) for line in lines), strict=True)
    assert len({envelope.read_header(data).nonce for data in down + up}) == 2 * len(lines)
    for messages in (down, up):
        numbers = [(header.run, header.count_in_run) for header in map(envelope.read_header, messages)]
        assert numbers == sorted(set(numbers))
    with lab_pair(tmp_path) as pair:
        for receiver, kind, messages in ((pair.site, "grid", down), (pair.aemp, "ack", up)):
            for data in messages:
                with refused(Reason.DUPLICATE, Reason.REPLAYED, Reason.UNKNOWN_KEY):
                    receiver.open(kind, data, NOW)
        assert both_ways_work(pair)
        pair.aemp.rotate(NOW, Layer.MANAGEMENT)
        pair.finish_rotation()
        assert_settled(pair)
