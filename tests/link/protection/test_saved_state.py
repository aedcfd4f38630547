"""What the two ends write down, and what they make of it at the next start."""

import json
import sqlite3
from contextlib import closing
from datetime import timedelta

import pytest

from smgwkit.base.errors import InputError, StorageError
from smgwkit.link.protection import (
    AempProtection,
    AempProtectionConfig,
    Layer,
    Reason,
    SiteProtection,
    SiteProtectionConfig,
    TokenConfig,
)
from smgwkit.link.protection.channel import Sequence
from smgwkit.pki.keys import personalise, personalise_lab
from smgwkit.wire import envelope
from support.disks import full_disk
from support.tokens import NOW, Pair, refused

NOW_S = int(NOW.timestamp())


@pytest.fixture
def tokens(tmp_path):
    return personalise_lab(tmp_path, sites=["a"])


@pytest.fixture
def pair(tmp_path, tokens):
    with closing(Pair(tmp_path, tokens.aemp, tokens.sites["a"], levels={"ack": "authenticated"})) as made:
        yield made


def run_of(end):
    return envelope.read_header(end.seal("ack", b"", NOW)).run


def personalise_anew(tokens):
    with tokens.aemp.open() as at_aemp, tokens.sites["a"].open() as at_site:
        personalise(at_aemp, at_site, aemp="aemp", site="a", replace=True)


def test_a_run_is_the_time_or_else_one_more_than_the_last(pair):
    assert (Sequence(0, NOW).run, Sequence(NOW_S, NOW).run) == (NOW_S, NOW_S + 1)
    for starts in range(3):
        assert run_of(pair.site) == run_of(pair.aemp) == NOW_S + starts
        pair.restart_site()
        pair.restart_aemp()


def test_a_site_writes_its_run_privately_as_it_starts_and_then_only_after_a_change(pair):
    assert json.loads(pair.site_state.read_text())["run"] == NOW_S
    assert pair.site_state.stat().st_mode & 0o777 == 0o600
    pair.site_state.unlink()
    pair.site.persist()
    assert not pair.site_state.exists()


def test_an_aemp_starts_and_stops_on_a_full_disk(pair, caplog):
    pair.aemp.open("ack", pair.site.seal("ack", b"", NOW), NOW)
    with closing(sqlite3.connect(pair.folder / "aemp.db")) as reader:  # It keeps the database's side files in place.
        reader.execute("SELECT * FROM sequence").fetchall()
        with full_disk():
            pair.restart_aemp(NOW + timedelta(seconds=5))
    assert run_of(pair.aemp) == NOW_S + 5
    assert "going on from memory" in caplog.text


def test_marks_and_rotations_of_an_earlier_personalisation_count_for_nothing(pair, tokens):
    pair.aemp.rotate(NOW, Layer.MANAGEMENT)
    pair.finish_rotation()
    pair.aemp.open("ack", pair.site.seal("ack", b"", NOW), NOW)
    assert pair.command_arrives()
    pair.fleet.persist()
    personalise_anew(tokens)
    pair.restart_site()
    assert pair.fleet.maintain(NOW) == {}
    assert pair.aemp.open("ack", pair.site.seal("ack", b"ok", NOW), NOW) == b"ok"
    assert pair.command_arrives()
    pair.restart_aemp()
    assert list(pair.fleet.maintain(NOW + timedelta(days=30))) == ["a"]


def test_an_aemp_without_its_record_takes_the_oldest_keys(pair):
    pair.aemp.rotate(NOW, Layer.MANAGEMENT)  # Never sent.
    pair.fleet.close()
    (pair.folder / "aemp.db").unlink()
    pair.restart_aemp()
    pair.aemp.rotate(NOW)
    assert len(pair.finish_rotation()) == 2


def test_a_damaged_record_is_named(pair):
    pair.fleet.maintain(NOW)
    with closing(sqlite3.connect(pair.folder / "aemp.db")) as database:
        database.executescript("UPDATE rotations SET value = '['")
    pair.restart_aemp()
    with pytest.raises(StorageError, match="the record of the site 'a' is damaged"):
        pair.fleet.site("a")


def test_a_state_file_that_is_newer_or_unreadable_is_named(pair):
    def start(path):
        return SiteProtection(pair.site_config, site="a", state_path=path, now=NOW)

    pair.site_state.write_text('{"version": 2}')
    with pytest.raises(StorageError, match=r"a-aemp\.json: has format version 2"):
        start(pair.site_state)
    with pytest.raises(StorageError, match="cannot be read"):
        start(pair.folder)


def test_ends_without_a_token_keep_nothing_and_refuse_all_that_needs_a_key(tmp_path, pair):
    damaged, levels = tmp_path / "damaged", {"grid": "checksum"}
    damaged.write_text("[")
    update = pair.aemp.rotate(NOW)
    with (
        closing(AempProtection(AempProtectionConfig(levels=levels), state_path=damaged, now=NOW)) as fleet,
        closing(SiteProtection(SiteProtectionConfig(levels=levels), site="a", state_path=damaged, now=NOW)) as site,
    ):
        aemp = fleet.site("a")
        assert site.open("grid", aemp.seal("grid", b"red", NOW), NOW) == b"red"
        assert (fleet.maintain(NOW), aemp.status(), site.status(), aemp.pending_update()) == ({}, None, None, None)
        with refused(Reason.UNKNOWN_KEY):
            site.handle_update(update, NOW)
        with refused(Reason.UNKNOWN_KEY):
            site.open("grid", pair.aemp.seal("grid", b"red", NOW), NOW)
        with refused(Reason.REPLAYED):
            aemp.handle_answer(pair.site.handle_update(update, NOW), NOW)
        with pytest.raises(InputError, match="holds no keys"):
            aemp.rotate(NOW)
    assert damaged.read_text() == "["


@pytest.mark.parametrize(
    ("settings", "starts"),
    [
        ({}, False),
        ({"levels": {"grid": "none"}}, True),
        ({"levels": {"grid": "none"}, "default_level": "encrypted"}, False),
    ],
)
def test_a_site_that_is_not_in_its_token_starts_only_if_it_needs_no_key(tmp_path, tokens, settings, starts):
    config = SiteProtectionConfig(token=TokenConfig.of(tokens.sites["a"]), **settings)
    if starts:
        with closing(SiteProtection(config, site="z", state_path=tmp_path / "z", now=NOW)) as site:
            assert site.status() is None
    else:
        with pytest.raises(InputError, match="holds no keys for the aEMP 'aemp' and the site 'z'"):
            SiteProtection(config, site="z", state_path=tmp_path / "z", now=NOW)
