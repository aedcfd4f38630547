"""The promises about limits, written a second time with no thought for speed, and driven beside the real fleet."""

import math
from copy import deepcopy
from dataclasses import dataclass, field
from tempfile import TemporaryDirectory

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from smgwkit.aemp.fleet.views import recovery_view
from smgwkit.base.errors import InputError
from smgwkit.wire.states import spans_of
from support.fleet_stage import RELEASE_S, SUBSTATIONS, Stage

TICK_S = 20
NAMES = "abcd"
QUOTAS = [("green", None), ("yellow", 6000), ("yellow", 500), ("red", 1000), ("red", 0), ("red", 4200)]
NAMED = ("a", "b", "ab")
TARGETS = ["all", "north", "south", *SUBSTATIONS, *NAMED]


def groups_of(transformer):
    return {"all", transformer, SUBSTATIONS[transformer]}


@dataclass(eq=False)
class Said:
    """One command, as the operator gave it."""

    id: int
    step: int
    target: str
    phase: str
    allowed_w: float
    start_s: float
    end_s: float
    cancelled_s: float = math.inf
    # At which step it came to bind each site, and the sites at which it is over for good.
    reached: dict = field(default_factory=dict)
    given_to: set = field(default_factory=set)
    replaced_at: set = field(default_factory=set)
    is_replaced_for_group: bool = False

    def runs(self, now_s):
        return self.start_s <= now_s < min(self.end_s, self.cancelled_s)

    def has_begun_for_good(self, now_s):
        return self.end_s == math.inf and self.start_s <= min(now_s, self.cancelled_s)

    def follows(self, other):
        return self.step > other.step and self.start_s >= other.start_s

    def overrides(self, other, name):
        """Where the operator gave it knowing of the other, or both came with one move."""
        mine, theirs = self.reached[name], other.reached[name]
        return self.follows(other) and (mine == theirs or (mine == self.step and mine > theirs))


class Reference:
    def __init__(self, places):
        self.said, self.places, self.away = [], dict(places), {}

    def give(self, said):
        self.said.append(said)
        for name, transformer in self.places.items():
            if name in self.away:
                continue
            if said.target in groups_of(transformer) or (said.target in NAMED and name in said.target):
                said.reached[name] = said.step
                said.given_to.add(name)

    def move(self, name, transformer, step, now_s):
        """None takes the site off the roster."""
        if transformer is None:
            self.away.setdefault(name, step)
            return
        old, left = groups_of(self.places[name]) if name in self.places else set(), self.away.pop(name, step)
        has_moved, self.places[name] = self.places.get(name) != transformer, transformer
        there = [each for each in self.said if each.target in groups_of(transformer)]
        any_is_back = False
        for said in there:
            is_replaced = any(other.follows(said) and other.has_begun_for_good(now_s) for other in there)
            is_in_effect = not is_replaced and now_s < min(said.end_s, said.cancelled_s)
            is_back = said.target in old and has_moved and is_in_effect and self._has_given_way(said, name, now_s)
            is_new = said.target not in old or is_back or (any_is_back and said in self.open_at(name, now_s))
            any_is_back |= is_back
            if said.target in old and said.step > left:
                if not said.is_replaced_for_group:
                    said.reached[name] = said.step
                    said.given_to.add(name)
            elif is_new and is_in_effect:
                said.reached[name] = step
                said.replaced_at.discard(name)

    def _has_given_way(self, said, name, now_s):
        """To a command for a group that the site has left, and not to one that names the site."""
        others = [each for each in self.open_at(name, now_s) if each.follows(said)]
        if said not in self.open_at(name, now_s):
            return not any(each.target in NAMED and each.has_begun_for_good(now_s) for each in others)
        here = {*NAMED, *groups_of(self.places[name])}
        return any(each.target not in here and each.overrides(said, name) for each in others)

    def open_at(self, name, now_s):
        mine = [each for each in self.said if name in each.reached.keys() - each.replaced_at]
        return [each for each in mine if now_s < min(each.end_s, each.cancelled_s) and not each.is_replaced_for_group]

    def pass_time(self, now_s):
        for newer in (each for each in self.said if each.has_begun_for_good(now_s)):
            for older in self.said:
                both = newer.reached.keys() & older.reached.keys()
                older.replaced_at |= {name for name in both if newer.overrides(older, name)}
                wider = groups_of(older.target) if older.target in SUBSTATIONS else {"all", older.target}
                if older.target not in NAMED and newer.target in wider and newer.follows(older):
                    older.is_replaced_for_group = True

    def holding(self, name, now_s):
        running = [each for each in self.open_at(name, now_s) if each.runs(now_s)]
        return [each for each in running if not any(other.overrides(each, name) for other in running)]

    def allowed_w(self, name, now_s):
        return min((each.allowed_w for each in self.holding(name, now_s)), default=math.inf)


def watts(max_w):
    return math.inf if max_w is None else max_w


class Operator(RuleBasedStateMachine):
    """One site stays under each transformer, so that every group exists. Site a and site d move."""

    def __init__(self):
        super().__init__()
        self.folder = TemporaryDirectory()
        places = {"a": "t1", "b": "t1", "c": "t2", "e": "t3"}
        self.stage, self.reference = Stage(self.folder.name, places), Reference(places)
        self.step, self.ids, self.offline = 0, [], set()
        self.red_until_s, self.told_at_step = {}, {}

    def teardown(self):
        self.stage.order("green")
        for said in self.reference.said:
            self._cancel(said.id)
        self.offline.clear()
        self.stage.talk()
        for number in recovery_view(self.stage.fleet).learnt_commands:
            self._cancel(number)
        self.stage.wait(RELEASE_S + 3600)
        self.stage.order("green")
        self.stage.wait(RELEASE_S)
        self.stage.talk()
        assert {self.stage.kept_w(name) for name in self.stage.places} == {None}, "a limit cannot be lifted"
        assert not recovery_view(self.stage.fleet).needed
        self.stage.stop()
        self.folder.cleanup()

    @rule(
        quota=st.sampled_from(QUOTAS),
        to=st.sampled_from(TARGETS),
        wait=st.sampled_from([0, 0, 0, 2, 5, 10]),
        length=st.sampled_from([None, None, 2, 3, 5, 10]),
    )
    def order(self, quota, to, wait, length):
        stage, (phase, max_w), target, start_s = self.stage, quota, to, wait * TICK_S
        if "a" not in stage.places and target in ("a", "ab"):
            return
        kind = "transformer" if target in SUBSTATIONS else "substation" if target in ("north", "south") else "sites"
        whom = {"all": True} if target == "all" else {kind: list(target) if kind == "sites" else target}
        end_s = None if length is None else start_s + length * TICK_S
        number = stage.order(phase, start_s or None, end_s, max_w=max_w, **whom)
        self._check_id(number)
        self.step += 1
        times_s = (stage.now_s + start_s, stage.now_s + watts(end_s))
        self._note(Said(number, self.step, target, phase, watts(max_w), *times_s))

    @precondition(lambda self: self.reference.said)
    @rule(back=st.integers(1, 4))
    def cancel(self, back):
        said = self.reference.said[-min(back, len(self.reference.said))]
        if self._cancel(said.id):
            said.cancelled_s = min(said.cancelled_s, self.stage.now_s)
        else:
            self._check_unknown(said)

    @rule(name=st.sampled_from("ad"), transformer=st.sampled_from([*SUBSTATIONS, None]))
    def enrol_move_or_remove(self, name, transformer):
        self.step += 1
        self.stage.place(name, transformer)
        self.reference.move(name, transformer, self.step, self.stage.now_s)

    @rule(ticks=st.sampled_from([1, 1, 2, 3, 5, 8]))
    def wait(self, ticks):
        for _ in range(ticks):
            self.stage.wait(TICK_S)
            self.sites_keep_their_limits()

    @rule(name=st.sampled_from(NAMES))
    def lose_or_regain_link(self, name):
        self.offline ^= {name}

    @rule()
    def restart(self):
        self.stage.restart()

    @invariant()
    def sites_keep_their_limits(self):
        stage, now_s = self.stage, self.stage.now_s
        self.reference.pass_time(now_s)
        for name in self.reference.places:
            if any(each.phase == "red" for each in self.reference.holding(name, now_s)):
                self.red_until_s[name] = now_s + TICK_S
        for name in stage.places:
            if name not in self.offline:
                stage.talk(name)
                self.told_at_step[name] = self.step
                assert stage.kept_w(name) == stage.limit_w(name)
            limit_w, allowed_w = watts(stage.limit_w(name)), self.reference.allowed_w(name, now_s)
            assert limit_w <= allowed_w, f"{name} is allowed more than was ordered"
            self._check_no_stricter(name, limit_w, allowed_w)

    def _check_no_stricter(self, name, limit_w, allowed_w):
        now_s = self.stage.now_s
        # No command names these three, so whatever its way there, d may have no more than its neighbour.
        if name == "d" and (neighbour := {"t2": "c", "t3": "e"}.get(self.stage.places[name])):
            assert limit_w <= self.reference.allowed_w(neighbour, now_s), "d has escaped a command for its group"
        if limit_w < allowed_w:
            assert self.stage.fleet.sites[name].ruling.phase == "red"
            assert now_s < self.red_until_s[name] + RELEASE_S, f"{name} is never released"

    def _check_unknown(self, said):
        assert all(said not in self.reference.holding(name, self.stage.now_s) for name in self.stage.places)

    def _check_id(self, number):
        assert number not in self.ids
        self.ids.append(number)

    def _note(self, said):
        self.reference.give(said)

    def _cancel(self, number):
        try:
            self.stage.cancel(number)
        except InputError:
            return False
        return True


class OperatorWithBackups(Operator):
    """The reference goes back with the database. What each site held at that moment stays as a floor of its own."""

    def __init__(self):
        super().__init__()
        self.backups, self.floors, self.everything = [(b"", None)], [], {}
        self.may_reuse_ids = False

    @rule()
    def back_up(self):
        self.backups.append((self.stage.backup(), deepcopy(self.reference)))

    @rule(back=st.integers(1, 3), unnoticed=st.booleans())
    def restore(self, back, unnoticed):
        stage = self.stage
        content, reference = self.backups[-min(back, len(self.backups))]
        self.reference = deepcopy(reference) or Reference({})
        stage.restore(content, unnoticed=unnoticed)
        stage.wait(TICK_S - 10)
        self.step += 1
        for name in stage.places.keys() | self.reference.places.keys():
            self.reference.move(name, stage.places.get(name), self.step, stage.now_s - TICK_S + 10)
        self.floors = [
            (name, span, self.told_at_step[name])
            for name, state in stage.held.items()
            for span in spans_of(state, stage.now_s)
        ]
        self.may_reuse_ids |= unnoticed

    @invariant()
    def sites_keep_their_limits(self):
        super().sites_keep_their_limits()
        now_s = self.stage.now_s
        for name, span, step in self.floors:
            end_s = watts(span.end_s) - RELEASE_S * (span.phase == "red")  # The wait for its turn is no command.
            if span.start_s <= now_s < end_s and not self._has_lifted(name, span, step):
                assert watts(self.stage.kept_w(name)) <= span.allowed_w, f"the restore has lifted the limit of {name}"

    def _has_lifted(self, name, span, step):
        """By a later command for the site or for the group that the limit came from, or by a cancellation."""
        now_s, origin = self.stage.now_s, self.everything.get(span.command)
        is_cut_off = name in self.offline or name not in self.stage.places  # It may have missed a cancellation.
        for said in self.reference.said:
            is_running = said.start_s <= now_s < said.end_s if is_cut_off else said.runs(now_s)
            has_begun = is_running or said.has_begun_for_good(now_s)
            if said.step > step and has_begun and name in said.given_to:
                return True
            if said.id == span.command and (said.cancelled_s <= now_s or said.is_replaced_for_group) and origin:
                return said.cancelled_s < math.inf or any(each.step > step for each in self.reference.said)
        return False

    def _check_no_stricter(self, name, limit_w, allowed_w):
        if len(self.floors) == 0:
            super()._check_no_stricter(name, limit_w, allowed_w)

    def _check_id(self, number):
        if not self.may_reuse_ids:
            super()._check_id(number)

    def _note(self, said):
        super()._note(said)
        self.everything[said.id] = said


class OperatorWhoLosesEverything(Operator):
    """The reference loses nothing, so no later command may leave a site with more than it would without the loss."""

    def __init__(self):
        super().__init__()
        self.has_lost = False

    @rule()
    def lose_the_database(self):
        self.offline.clear()
        self.sites_keep_their_limits()
        if len(self.stage.places) == len(self.reference.places):  # A site that is away is not told all.
            self.stage.restore()
            self.stage.wait(TICK_S - 10)
            self.reference.pass_time(self.stage.now_s)
            self.stage.talk()
            self.has_lost = True

    @rule(name=st.sampled_from("ad"), transformer=st.sampled_from([*SUBSTATIONS, None]))
    def enrol_move_or_remove(self, name, transformer):
        if not self.has_lost:  # A lost command binds no newcomer.
            super().enrol_move_or_remove(name, transformer)

    def _check_no_stricter(self, name, limit_w, allowed_w):
        if not self.has_lost:
            super()._check_no_stricter(name, limit_w, allowed_w)

    def _check_unknown(self, said):
        if said.phase != "green":  # One that overrides nothing is not learnt.
            super()._check_unknown(said)


TestOperator, TestOperatorWithBackups = Operator.TestCase, OperatorWithBackups.TestCase
TestOperatorWhoLosesEverything = OperatorWhoLosesEverything.TestCase
for case in (TestOperator, TestOperatorWithBackups, TestOperatorWhoLosesEverything):
    case.settings = settings(max_examples=50, stateful_step_count=30)
del case
