"""Readings bear their own time, so they may come late, twice and in any order."""

from contextlib import closing
from datetime import datetime, timedelta

import pytest

from smgwkit.link.protection import Level, MessageRefusedError, Reason, RetiredKeyError
from smgwkit.pki.keys import personalise_lab
from support.tokens import NOW, Pair, refused

LEVELS = {"status": "encrypted", "flexibility": "authenticated"}


@pytest.fixture
def pair(tmp_path):
    tokens = personalise_lab(tmp_path, sites=["a"])
    with closing(Pair(tmp_path, tokens.aemp, tokens.sites["a"], levels=LEVELS)) as made:
        yield made


def sealed(pair, taken=NOW, now=NOW, kind="status"):
    return pair.site.seal(kind, taken.isoformat().encode(), now)


def opened(pair, data, now=NOW, kind="status"):
    def taken_at(payload):
        return datetime.fromisoformat(payload.decode())

    return taken_at(pair.aemp.open_reading(kind, data, now, taken_at, in_order=kind == "flexibility"))


@pytest.mark.parametrize("level", Level)
@pytest.mark.parametrize("hours", [-100, 0, 2, 100])
def test_a_reading_opens_however_late_and_often_it_comes(tmp_path, level, hours):
    tokens = personalise_lab(tmp_path, sites=["a"])
    with closing(Pair(tmp_path, tokens.aemp, tokens.sites["a"], levels={"status": level})) as pair:
        older, newer = sealed(pair), sealed(pair)
        assert [opened(pair, data, NOW + timedelta(hours=hours)) for data in (newer, newer, older)] == [NOW] * 3


def test_an_old_key_cannot_date_a_reading_after_its_own_time(pair):
    later, edge = NOW + timedelta(days=2), NOW + timedelta(minutes=30)
    assert opened(pair, sealed(pair, edge), later) == edge
    with refused(Reason.STALE):
        opened(pair, sealed(pair, edge + timedelta(seconds=1)), later)
    assert opened(pair, sealed(pair, later)) == later


def test_a_reading_still_needs_its_level_its_key_and_its_tag(pair):
    data, later = sealed(pair), NOW + timedelta(hours=2)
    with refused(Reason.TOO_WEAK):
        opened(pair, NOW.isoformat().encode())
    with refused(Reason.FORGED):
        opened(pair, data[:-1] + bytes([data[-1] ^ 1]), later)
    pair.aemp.rotate(NOW)
    pair.finish_rotation()
    with refused(Reason.UNKNOWN_KEY):
        opened(pair, data, later)


def test_a_report_in_order_opens_twice_but_not_after_a_newer_one(pair):
    older, newer = (sealed(pair, kind="flexibility") for _ in range(2))
    assert opened(pair, newer, kind="flexibility") == NOW
    pair.restart_aemp()
    assert opened(pair, newer, kind="flexibility") == NOW
    with refused(Reason.REPLAYED):
        opened(pair, older, kind="flexibility")
    with refused(Reason.DUPLICATE):  # It has the same mark as after `open`.
        pair.aemp.open("flexibility", newer, NOW)


def test_a_far_date_does_not_push_out_the_keys_of_messages_in_transit(pair):
    in_transit, far = sealed(pair), NOW + timedelta(days=100)
    pair.aemp.rotate(NOW)
    pair.finish_rotation()
    assert opened(pair, sealed(pair, far, far)) == far
    assert opened(pair, in_transit) == NOW


def test_a_retired_key_is_told_from_one_that_may_yet_come(pair):
    def is_retired(data):
        with pytest.raises(MessageRefusedError) as raised:
            opened(pair, data)
        assert raised.value.reason is Reason.UNKNOWN_KEY
        return isinstance(raised.value, RetiredKeyError)

    old = sealed(pair)
    pair.aemp.rotate(NOW, compromised=True)
    assert not is_retired(old)  # The aEMP still seals with it.
    pair.finish_rotation()
    assert is_retired(old)
    assert not is_retired(old[:4] + b"\xff" * 8 + old[12:])
