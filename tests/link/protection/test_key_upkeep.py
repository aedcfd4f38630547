"""When keys are derived, forgotten and replaced."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from smgwkit.link.protection import KeyStatus, Layer, Reason, aemp
from smgwkit.link.protection.temporary_keys import TemporaryKeys
from smgwkit.pki.keys import personalise_lab
from smgwkit.pki.keys.layers import PERIOD_S, Direction, KeyRing
from smgwkit.pki.keys.updates import read_update
from smgwkit.wire.envelope import Header, Level
from support.tokens import NOW, Pair, refused

NOW_S = int(NOW.timestamp())
TOLERANCE_S = 1800


class Ring:
    """Stands in for a token with the working keys 1 and 2, and notes what is derived from it."""

    def __init__(self):
        self.derived = []

    def newest(self, layer):
        return self.generations(layer)[-1]

    def generations(self, layer):
        return {Layer.WORKING: [1, 2]}[layer]

    def temporary_key(self, *slot):
        self.derived.append(slot)
        return bytes(32)


def moment(period, offset_s=0):
    return datetime.fromtimestamp(period * PERIOD_S + offset_s, UTC)


def to_open(keys, generation, now):
    header = Header(Level.ENCRYPTED, generation, 0, 0, int(now.timestamp()), b"")
    return keys.key_to_open(header, Direction.UP, now.timestamp())


@pytest.fixture
def pair(tmp_path):
    tokens = personalise_lab(tmp_path, sites=["a", "b"])
    with closing(Pair(tmp_path, tokens.aemp, tokens.sites["a"], levels={"ack": "authenticated"})) as made:
        yield made


@pytest.mark.parametrize(
    ("offset_s", "ahead", "periods"),
    [
        (TOLERANCE_S - 1, (), [9, 10]),
        (TOLERANCE_S, (), [10]),
        (PERIOD_S - TOLERANCE_S - 1, (), [10]),
        (PERIOD_S - TOLERANCE_S, (), [10, 11]),
        (PERIOD_S - TOLERANCE_S - 60, (60,), [10, 11]),
    ],
)
def test_just_the_keys_within_the_tolerance_are_derived_and_each_once(offset_s, ahead, periods):
    keys = TemporaryKeys(ring := Ring(), TOLERANCE_S)
    keys.use(1, [2])
    for _ in range(2):
        keys.prepare(moment(10, offset_s), *ahead)
    assert sorted(ring.derived) == [(key, period, way) for key in (1, 2) for period in periods for way in Direction]


def test_the_key_of_a_present_message_is_kept_and_that_of_a_late_one_is_not():
    keys, now = TemporaryKeys(ring := Ring(), TOLERANCE_S), moment(11, -TOLERANCE_S - 1)
    for period in (10, 10, 11, 11):
        keys.key_to_open(Header(Level.ENCRYPTED, 2, 0, 0, period * PERIOD_S, b""), Direction.UP, now.timestamp())
    assert [period for _, period, _ in ring.derived] == [10, 11, 11]


def test_the_keys_of_past_periods_leave_the_memory():
    keys = TemporaryKeys(ring := Ring(), TOLERANCE_S)
    for period in (10, 11, 12, 10, 13, 11, 10):
        keys.key(2, period, Direction.UP)
    assert [period for _, period, _ in ring.derived] == [10, 11, 12, 13, 10]
    keys.prepare(moment(13, TOLERANCE_S))
    ring.derived.clear()
    keys.key(2, 12, Direction.UP)
    assert len(ring.derived) == 1


def test_a_retired_key_opens_for_the_tolerance_and_then_leaves_the_memory():
    keys, now = TemporaryKeys(ring := Ring(), TOLERANCE_S), moment(10, 2 * TOLERANCE_S)
    keys.prepare(now)
    keys.use(2, [2])
    assert to_open(keys, 1, now) is None
    keys.let_expire([1], now)
    last = now + timedelta(seconds=TOLERANCE_S)
    keys.prepare(last)
    assert to_open(keys, 1, last) is not None
    assert to_open(keys, 1, last + timedelta(seconds=1)) is None
    keys.prepare(last + timedelta(seconds=1))
    ring.derived.clear()
    keys.key(1, 10, Direction.UP)
    assert len(ring.derived) == 1


def test_no_message_waits_for_the_token_after_a_start_an_update_or_upkeep(pair, monkeypatch):
    def forbid_deriving():
        monkeypatch.setattr(KeyRing, "temporary_key", None)

    early, within_the_hour = NOW - timedelta(hours=1), NOW + timedelta(minutes=10)
    pair.fleet.maintain(early)
    forbid_deriving()
    assert pair.command_arrives(within_the_hour)
    monkeypatch.undo()
    pair.site.handle_update(pair.aemp.rotate(NOW), NOW)
    forbid_deriving()
    pair.site.seal("ack", b"", NOW)


def test_both_ends_name_the_step_of_a_rotation(pair):
    assert pair.aemp.status() == pair.site.status() == KeyStatus(1, 1, None)
    steps, update = [], pair.aemp.rotate(NOW, Layer.MANAGEMENT)
    while update:
        answer = pair.site.handle_update(update, NOW)
        steps.append((pair.aemp.status().pending, pair.site.status().pending))
        update = pair.aemp.handle_answer(answer, NOW)
    assert steps == [("new-management-key", None), ("new-working-key", "retire-old-keys"), ("retire-old-keys", None)]
    assert pair.aemp.status() == KeyStatus(NOW_S, NOW_S + 1, None)


@pytest.mark.parametrize(
    ("first", "second", "starts_anew"),
    [("working", "working", False), ("management", "working", False), ("working", "management", True)],
)
def test_a_rotation_under_way_serves_a_second_request_unless_that_reaches_higher(pair, first, second, starts_anew):
    pending = pair.aemp.rotate(NOW, Layer(first))
    assert (pair.aemp.rotate(NOW, Layer(second)) != pending) is starts_anew


def test_a_recovery_goes_on_through_a_routine_rotation_and_ends_with_it(pair):
    stolen = pair.site.seal("ack", b"", NOW)
    pair.aemp.rotate(NOW, compromised=True)
    pair.aemp.rotate(NOW, Layer.MANAGEMENT)
    with refused(Reason.UNKNOWN_KEY):
        pair.aemp.open("ack", stolen, NOW)
    assert read_update(pair.finish_rotation()[-1]).compromised
    pair.aemp.rotate(NOW)
    assert not read_update(pair.finish_rotation()[-1]).compromised


def test_a_recovery_ends_the_grace_of_keys_that_were_retired_before(pair):
    up, down = pair.site.seal("ack", b"", NOW), pair.aemp.seal("grid", b"", NOW)
    for compromised in (False, True):
        pair.aemp.rotate(NOW, compromised=compromised)
        pair.finish_rotation()
    for end, kind, data in ((pair.aemp, "ack", up), (pair.site, "grid", down)):
        with refused(Reason.UNKNOWN_KEY):
            end.open(kind, data, NOW)


def test_a_wild_clock_does_not_use_up_the_counter(pair):
    pair.aemp.rotate(NOW.replace(year=2199))
    pair.finish_rotation()
    assert pair.aemp.status().working_counter == 2**32 - 2**24


def test_rotations_that_fall_due_together_are_spread(pair, monkeypatch):
    monkeypatch.setattr(aemp, "_MAX_ROTATIONS_A_CALL", 1)
    pair.fleet.maintain(NOW)
    due = NOW + timedelta(days=30)
    assert [list(pair.fleet.maintain(at)) for at in (due - timedelta(seconds=1), due, due)] == [[], ["a"], ["a", "b"]]


def test_a_key_is_as_old_as_its_rotation(pair):
    pair.aemp.rotate(NOW)
    pair.finish_rotation()
    assert list(pair.fleet.maintain(NOW + timedelta(days=30))) == ["a"]


def test_a_site_that_leaves_the_token_holds_up_nothing(pair, monkeypatch):
    update = pair.fleet.site("b").rotate(NOW)
    pair.aemp.open("ack", pair.site.seal("ack", b"", NOW), NOW)
    with pair.aemp_config.token.spec().open() as token:
        for label in token.labels("keys1/aemp/a"):
            token.delete(label)
    monkeypatch.setattr(aemp, "pairs_in", lambda _token: [("aemp", "a"), ("aemp", "b")])  # As listed just before.
    assert pair.fleet.maintain(NOW) == {"b": update}
    pair.fleet.persist()
    assert pair.aemp.status() is None


def test_an_answer_of_long_ago_is_a_replay_when_nothing_is_pending(pair):
    answer = pair.site.handle_update(pair.aemp.rotate(NOW), NOW)
    pair.finish_rotation()
    pair.aemp.rotate(NOW)
    pair.finish_rotation()
    with refused(Reason.REPLAYED):
        pair.aemp.handle_answer(answer, NOW)


def test_in_a_recovery_the_new_key_is_trusted_at_once(pair):
    pair.site.handle_update(pair.aemp.rotate(NOW, compromised=True), NOW)
    assert pair.aemp.open("ack", pair.site.seal("ack", b"ok", NOW), NOW) == b"ok"


def test_messages_in_transit_outlast_two_keys_that_retire_together(pair):
    pair.aemp.handle_answer(pair.site.handle_update(pair.aemp.rotate(NOW), NOW), NOW)
    under_the_second = pair.aemp.seal("grid", b"red", NOW)
    pair.aemp.rotate(NOW, Layer.MANAGEMENT)
    pair.finish_rotation()
    assert pair.site.open("grid", under_the_second, NOW) == b"red"
