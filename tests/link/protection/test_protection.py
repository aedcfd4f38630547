import resource
import threading
from contextlib import closing, contextmanager
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from pydantic import ValidationError

from smgwkit.base.errors import InputError, StorageError
from smgwkit.link.protection import (
    AempProtection,
    AempProtectionConfig,
    Level,
    MessageRefusedError,
    Reason,
    SiteProtection,
    SiteProtectionConfig,
    TokenConfig,
)
from smgwkit.pki.keys import personalise, personalise_lab
from smgwkit.pki.keys.layers import PERIOD_S, Direction, KeyRing, fields, working_generation
from smgwkit.wire import envelope
from support.tokens import NOW, Pair, refused

LEVELS = {"ack": "authenticated", "status": "encrypted", "prices": "checksum"}
PAYLOAD = b'{"phase": "red"}'


@pytest.fixture
def tokens(tmp_path):
    return personalise_lab(tmp_path, sites=["a", "b"])


@pytest.fixture
def pair(tmp_path, tokens):
    with closing(Pair(tmp_path, tokens.aemp, tokens.sites["a"], levels=LEVELS)) as made:
        yield made


@contextmanager
def full_disk():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_each_level_in_both_directions(pair):
    for sender, receiver in ((pair.aemp, pair.site), (pair.site, pair.aemp)):
        sealed = {kind: sender.seal(kind, PAYLOAD, NOW) for kind in ("hello", "prices", "grid", "status")}
        assert [envelope.level_of(data) for data in sealed.values()] == list(Level)
        assert [PAYLOAD in data for data in sealed.values()] == [True, True, True, False]
        assert sealed["hello"] == PAYLOAD
        assert {receiver.open(kind, data, NOW) for kind, data in sealed.items()} == {PAYLOAD}


@pytest.mark.parametrize("least", Level)
def test_a_receiver_accepts_its_level_and_above_only(tmp_path, tokens, least):
    config = SiteProtectionConfig(token=TokenConfig.of(tokens.sites["a"]), levels={"grid": least})
    with closing(SiteProtection(config, site="a", state_path=tmp_path / "site.json", now=NOW)) as site:
        for level in Level:
            config = AempProtectionConfig(token=TokenConfig.of(tokens.aemp), sites={"a": {"grid": level}})
            with closing(AempProtection(config, state_path=tmp_path / "aemp.db", now=NOW)) as fleet:
                data = fleet.site("a").seal("grid", PAYLOAD, NOW)
                assert fleet.site("b").level("grid") is Level.AUTHENTICATED
            if level.strength >= least.strength:
                assert site.open("grid", data, NOW) == PAYLOAD
            else:
                with refused(Reason.TOO_WEAK):
                    site.open("grid", data, NOW)


@pytest.mark.parametrize("kind", ["prices", "grid", "status"])
def test_every_altered_bit_and_every_cut_is_refused(pair, kind):
    data = pair.aemp.seal(kind, PAYLOAD, NOW)
    flipped = [(int.from_bytes(data) ^ 1 << bit).to_bytes(len(data)) for bit in range(8 * len(data))]
    for altered in [*flipped, *(data[:end] for end in range(len(data))), data + b" "]:
        with pytest.raises(MessageRefusedError) as raised:
            pair.site.open(kind, altered, NOW)
        assert raised.value.reason is not Reason.DUPLICATE
    assert pair.site.open(kind, data, NOW) == PAYLOAD


@pytest.mark.parametrize("kind", ["prices", "grid", "status"])
def test_reflected_misrouted_and_wrong_site_messages_are_refused(pair, kind):
    with refused(Reason.FORGED):
        pair.aemp.open(kind, pair.aemp.seal(kind, PAYLOAD, NOW), NOW)
    with refused(Reason.FORGED):
        pair.site.open(kind, pair.site.seal(kind, PAYLOAD, NOW), NOW)
    with refused(Reason.FORGED):
        pair.site.open("hello", pair.aemp.seal(kind, PAYLOAD, NOW), NOW)
    with refused(Reason.FORGED):
        pair.site.open(kind, pair.fleet.site("b").seal(kind, PAYLOAD, NOW), NOW)


def test_two_aemps_have_separate_keys_in_one_site_token(tmp_path, pair):
    tokens = personalise_lab(tmp_path, aemp="supplier", sites=["a"])
    with closing(Pair(tmp_path, tokens.aemp, tokens.sites["a"], aemp="supplier")) as other:
        with refused(Reason.FORGED):
            pair.site.open("grid", other.aemp.seal("grid", PAYLOAD, NOW), NOW)
        with refused(Reason.FORGED):
            pair.site.handle_update(other.aemp.rotate(NOW), NOW)
        other.finish_rotation()
        pair.restart_site()
        assert pair.command_arrives() and other.command_arrives()


@pytest.mark.parametrize("restart", [False, True])
def test_a_duplicate_is_told_from_a_replay(pair, restart):
    down = [pair.aemp.seal("grid", PAYLOAD, NOW) for _ in range(3)]
    up = [pair.site.seal("ack", PAYLOAD, NOW) for _ in range(3)]
    for index in (0, 2):
        pair.site.open("grid", down[index], NOW)
        pair.aemp.open("ack", up[index], NOW)
    if restart:
        pair.restart_site()
        pair.restart_aemp()
    for index, reason in enumerate((Reason.REPLAYED, Reason.REPLAYED, Reason.DUPLICATE)):
        with refused(reason):
            pair.site.open("grid", down[index], NOW)
        with refused(reason):
            pair.aemp.open("ack", up[index], NOW)
    assert pair.command_arrives()


def test_kinds_may_overtake_each_other(pair):
    status, ack = pair.site.seal("status", b"1", NOW), pair.site.seal("ack", b"2", NOW)
    assert (pair.aemp.open("ack", ack, NOW), pair.aemp.open("status", status, NOW)) == (b"2", b"1")


@pytest.mark.parametrize("skew_s", [-1800, 1800])
def test_skew_is_tolerated_across_a_change_of_temporary_key(pair, skew_s):
    site_now = NOW + timedelta(seconds=skew_s)  # NOW is ten minutes before the change.
    assert pair.site.open("grid", pair.aemp.seal("grid", PAYLOAD, NOW), site_now) == PAYLOAD
    assert pair.aemp.open("ack", pair.site.seal("ack", PAYLOAD, site_now), NOW) == PAYLOAD
    with refused(Reason.STALE):
        pair.site.open("grid", pair.aemp.seal("grid", PAYLOAD, NOW), NOW + timedelta(seconds=1.001 * skew_s))


def test_a_stolen_temporary_key_is_useless_a_day_later(pair, tokens):
    generation, period = working_generation(1, 1), int(NOW.timestamp()) // PERIOD_S
    with tokens.aemp.open() as token:
        key = AESGCM(KeyRing(token, "aemp", "a").temporary_key(generation, period, Direction.DOWN))

    def forged(moment):
        header = envelope.Header(Level.AUTHENTICATED, generation, 0, 0, int(moment.timestamp()), bytes(12))
        return envelope.protect(header, PAYLOAD, fields("a", "down", "grid"), key)

    later = NOW + timedelta(hours=12)
    with refused(Reason.FORGED):
        pair.site.open("grid", forged(later), later)
    with refused(Reason.STALE):
        pair.site.open("grid", forged(NOW), later)
    assert pair.site.open("grid", forged(NOW), NOW) == PAYLOAD


def test_a_site_that_was_away_for_a_week_gets_the_current_phase(pair):
    missed = pair.aemp.seal("grid", b"green", NOW)
    pair.aemp.rotate(NOW)
    later = NOW + timedelta(days=7)
    pair.restart_aemp(later)
    pair.restart_site(later)
    with refused(Reason.STALE):
        pair.site.open("grid", missed, later)
    assert pair.command_arrives(later)
    assert len(pair.finish_rotation(later)) == 2
    assert pair.command_arrives(later)


def test_a_site_starts_and_obeys_on_a_full_disk(pair):
    saved = pair.aemp.seal("grid", b"green", NOW)
    pair.site.open("grid", saved, NOW)
    pair.site.persist()
    update = pair.aemp.rotate(NOW)
    later = NOW + timedelta(minutes=1)
    with full_disk():
        pair.restart_site(later)
        unsaved = pair.aemp.seal("grid", b"red", later)
        assert pair.site.open("grid", unsaved, later) == b"red"
        ack = pair.site.seal("ack", PAYLOAD, later)
        with pytest.raises(StorageError):
            pair.site.persist()
        with pytest.raises(StorageError):
            pair.site.handle_update(update, later)
        assert pair.command_arrives(later)
        later += timedelta(minutes=31)
        pair.restart_site(later - timedelta(minutes=30))
    pair.aemp.open("ack", ack, NOW)
    assert pair.aemp.open("ack", pair.site.seal("ack", PAYLOAD, NOW), NOW) == PAYLOAD
    # What could not be saved is kept out by its age alone.
    with refused(Reason.DUPLICATE):
        pair.site.open("grid", saved, NOW)
    with refused(Reason.STALE):
        pair.site.open("grid", unsaved, later)
    assert len(pair.finish_rotation(later)) == 2


def test_the_aemp_saves_its_marks_once_the_disk_has_room_again(pair):
    ack = pair.site.seal("ack", PAYLOAD, NOW)
    pair.aemp.open("ack", ack, NOW)
    with full_disk(), pytest.raises(StorageError):
        pair.fleet.persist()
    pair.restart_aemp()
    with refused(Reason.DUPLICATE):
        pair.aemp.open("ack", ack, NOW)


def test_opening_does_not_wait_for_a_token_that_is_being_written(pair):
    later, opened = NOW + timedelta(days=2), []
    data = pair.aemp.seal("grid", PAYLOAD, later)
    with pair.site._lock, pair.site._token.batch():
        reader = threading.Thread(target=lambda: opened.append(pair.site.open("grid", data, later)))
        reader.start()
        reader.join(60)
        assert opened == [PAYLOAD]


def test_a_site_is_added_and_replaced_while_the_aemp_runs(tmp_path, tokens, pair):
    with pytest.raises(InputError, match="smgwkit keys personalise"):
        pair.fleet.site("c").seal("grid", PAYLOAD, NOW)
    personalise_lab(tmp_path, sites=["c"])
    assert pair.fleet.site("c").pending_update() is None
    assert pair.fleet.site("c").status().working_counter == 1

    pair.aemp.rotate(NOW)
    pair.finish_rotation()
    old = pair.aemp.seal("grid", PAYLOAD, NOW)
    pair.site.open("grid", old, NOW)
    with tokens.aemp.open() as at_aemp, tokens.sites["a"].open() as at_site:
        assert personalise(at_aemp, at_site, aemp="aemp", site="a", replace=True)
    pair.restart_site()
    assert pair.aemp.pending_update() is None
    assert pair.command_arrives()
    with refused(Reason.UNKNOWN_KEY):
        pair.site.open("grid", old, NOW)


def test_without_a_token_the_level_must_be_lowered_by_name(tmp_path):
    with pytest.raises(InputError, match=r"write `levels: \{grid: none\}`"):
        SiteProtection(SiteProtectionConfig(), site="a", state_path=tmp_path / "s", now=NOW)
    with pytest.raises(InputError, match="need a `token`"):
        config = AempProtectionConfig(levels={"grid": "none"}, sites={"a": {"status": "encrypted"}})
        AempProtection(config, state_path=tmp_path / "s", now=NOW)
    site = SiteProtection(SiteProtectionConfig(levels={"grid": "none"}), site="a", state_path=tmp_path / "s", now=NOW)
    assert site.open("grid", PAYLOAD, NOW) == PAYLOAD
    site.close()
    assert not list(tmp_path.iterdir())


def test_the_default_level_raises_grid_but_never_lowers_it():
    assert SiteProtectionConfig(default_level="encrypted").level_table()["grid"] is Level.ENCRYPTED
    assert SiteProtectionConfig(default_level="checksum").level_table()["grid"] is Level.AUTHENTICATED


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"levels": {"Status": "encrypted"}}, "did you mean 'status'"),
        ({"sites": {"a": {"gird": "encrypted"}}}, "did you mean 'grid'"),
        ({"levels": {"keys": "none"}}, "protect themselves"),
        ({"tolerance_seconds": "7h"}, "between 1s and 6h"),
        ({"token": {"pin_env": "PIN"}}, "either `file` or `pkcs11`"),
    ],
)
def test_config_slips_are_named(settings, cause):
    with pytest.raises(ValidationError, match=cause):
        AempProtectionConfig(**settings)


def test_a_damaged_state_file_is_named(pair):
    pair.site_state.write_text('{"version": 1, "run": -1}')
    with pytest.raises(StorageError, match=r"a-aemp\.json: is damaged, or not of format version 1"):
        SiteProtection(pair.site_config, site="a", state_path=pair.site_state, now=NOW)


@pytest.mark.parametrize("kind", ["help", "call", "refusals", "Recall", "recalls", "refusal"])
def test_a_name_close_to_a_newer_kind_stays_a_users_own(kind):
    assert SiteProtectionConfig(levels={kind: "checksum"}).level_table()[kind] is Level.CHECKSUM


def test_held_follows_grid_and_a_refusal_follows_no_default():
    config = AempProtectionConfig(default_level="encrypted", levels={"grid": "authenticated"})
    assert config.level_table() == {
        "grid": "authenticated",
        "held": "authenticated",
        "recall": "authenticated",
        "refusal": "none",
    }
    assert config.level_table({"grid": Level.NONE})["held"] is Level.NONE
    with pytest.raises(ValidationError, match="always has the level of `grid`"):
        SiteProtectionConfig(levels={"held": "none"})


@pytest.mark.parametrize(
    ("kind", "level"), [("grid", "encrypted"), ("recall", "encrypted"), ("prices", "authenticated")]
)
def test_a_site_says_what_it_holds_at_the_level_of_the_aemps_commands(tmp_path, tokens, pair, kind, level):
    config = AempProtectionConfig(token=TokenConfig.of(tokens.aemp), default_level="encrypted")
    with closing(AempProtection(config, state_path=tmp_path / "strict.db", now=NOW)) as fleet:
        pair.site.open(kind, fleet.site("a").seal(kind, PAYLOAD, NOW), NOW)
    assert envelope.level_of(pair.site.seal("held", PAYLOAD, NOW)) == level
