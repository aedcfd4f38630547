"""What an operator may ask for, and what the preview says of it."""

from datetime import UTC, datetime, timedelta

import pytest

from smgwkit.aemp.fleet.config import SiteConfig
from smgwkit.aemp.fleet.local_time import parse_moment
from smgwkit.aemp.fleet.models import PhaseRequest, checked
from smgwkit.aemp.fleet.requests import NotFoundError, preview
from smgwkit.aemp.fleet.views import cancellation_preview
from smgwkit.base.errors import InputError
from support.fleet_stage import at
from support.wiring import START

YEAR_S = 366 * 86_400
A = {"sites": ["a"]}


def previewed(stage, *arguments, **terms):
    fleet = stage.fleet
    return preview(stage.request(*arguments, **terms), fleet.sites, fleet.terms, fleet.memory.revision + 1, stage.now_s)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({}, "^name exactly one target"),
        ({"all": True, "sites": ["a"]}, "exactly one target"),
        ({"substation": "north", "transformer": "t1"}, "exactly one target"),
        ({"all": True, "phase": "green", "max_w": 0}, "green has no quota"),
        ({"all": True, "phase": "green", "min_w": 0}, "green has no quota"),
        ({"phase": "green", "quotas_w": {"a": 0}}, "green has no quota"),
        ({"all": True, "start": START, "end": START}, "end is not after start"),
        ({"all": True, "phase": 5, "max_w": -1}, r"^phase: .*'red'; max_w: "),
    ],
)
def test_an_unclear_request_is_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        checked(PhaseRequest, {"phase": "red"} | values)


def test_a_refusal_names_ten_faults_at_most():
    with pytest.raises(InputError) as refusal:
        checked(PhaseRequest, {"phase": "red", "quotas_w": dict.fromkeys("abcdefghijkl", -1)})
    assert str(refusal.value).count("quotas_w") == 10


def test_a_phase_may_be_typed_in_any_case():
    assert checked(PhaseRequest, {"phase": " Red ", "quotas_w": {"a": 0}}).phase == "red"


@pytest.mark.parametrize("values", [{}, {"gateway_id": "a", "certificate": "a.crt"}])
def test_a_site_names_its_gateway_in_one_way(values):
    with pytest.raises(InputError, match="either certificate or gateway_id"):
        checked(SiteConfig, values)


@pytest.mark.parametrize(
    ("whom", "target", "sites"),
    [
        ({"all": True}, "all sites", "abcd"),
        ({"substation": "north"}, "substation north", "abc"),
        ({"transformer": "t1"}, "transformer t1", "ab"),
        ({"sites": ["c", "a", "c", "b"]}, "c, a, b", "abc"),
        ({"sites": list("abcd")}, "4 sites", "abcd"),
    ],
)
def test_the_record_says_who_ordered_what_for_whom(stage, whom, target, sites):
    number = stage.order("yellow", -10, 50, request_id="feeder-7", **whom)
    command, now = stage.command(number), at(stage.now_s)
    assert (command.id, command.target, command.issuer, command.phase) == (1, target, "test", "yellow")
    assert (command.issued_at, command.start, command.end) == (now, now, at(stage.now_s + 50))
    assert "".join(each.site for each in command.deliveries) == sites
    assert stage.store.command_of_request("feeder-7") == number


def test_a_quota_is_the_sites_own_or_the_commands_or_the_contracts(stage):
    stage.contracts["b"] = {"yellow_w": 15_000}
    stage.restart()
    stage.order("yellow", quotas_w={"a": 0})
    assert stage.limits_w() == [0, 15_000, 6000, 6000]
    stage.order("yellow", quotas_w={"a": 500}, max_w=0)
    assert stage.limits_w() == [500, 0, 0, 0]
    stage.fleet.issue(PhaseRequest(phase="yellow", quotas_w={"c": 700}), "test", stage.now_s)
    assert stage.limits_w() == [500, 0, 700, 0]


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"end_s": 0}, "has passed"),
        ({"end_s": YEAR_S + 1}, "within a year"),
        ({"start_s": YEAR_S + 1}, "within a year"),
        ({"min_w": 501, "quotas_w": {"c": 500}}, "above the quota of site c, 500 W"),
        ({"transformer": "t1", "quotas_w": {"a": 0, "c": 0}}, "names 'c', which is not among"),
        ({"sites": ["a", "x", "y"]}, "^there is no site 'x'$"),
        ({"sites": ["A"]}, r"^there is no site 'A'; did you mean 'a'\?$"),
        ({"sites": ["x" * 101]}, "^there is no site 'x{100}'$"),
        ({"substation": "nort"}, r"^there is no substation 'nort'; did you mean 'north'\?$"),
        ({"transformer": "north"}, "^there is no transformer 'north'$"),
    ],
)
def test_a_request_that_cannot_be_met_changes_nothing(stage, terms, cause):
    with pytest.raises(InputError, match=cause):
        stage.order("red", **terms)
    assert (stage.courses(), bool(stage.fleet.unsaved)) == ([[(0, None)]] * 4, False)
    assert stage.order("red", end_s=YEAR_S, min_w=1000) == 1


def test_a_command_needs_a_site(stage):
    stage.fleet.enrol({}, stage.now_s)
    with pytest.raises(InputError, match="no site is enrolled"):
        stage.order("red")


def test_a_site_that_is_full_of_commands_still_takes_a_plain_one(stage, monkeypatch):
    monkeypatch.setattr("smgwkit.aemp.fleet.requests.MAX_ORDERS_A_SITE", 2)
    for start_s in (100, 200):
        stage.order("yellow", start_s, sites=["c"])
    for times_s in ((300, None), (None, 300)):
        with pytest.raises(InputError, match="site c has 2 open commands"):
            stage.order("red", *times_s)
    stage.order("red")
    assert stage.limits_w() == [1000] * 4


def test_sites_are_found_by_name_and_by_group(stage):
    fleet = stage.fleet
    assert [site.name for site in (fleet.site("d"), *fleet.group("t2"), *fleet.group(None, "south"))] == list("dcd")
    with pytest.raises(NotFoundError, match=r"^there is no site 'A'; did you mean 'a'\?$"):
        fleet.site("A")


def test_the_preview_counts_the_sites_that_would_be_allowed_more_at_its_start(stage):
    stage.order("red", end_s=100, transformer="t1")
    stage.order("yellow", sites=["c"])
    stage.order("yellow", min_w=1, sites=["d"])
    before = stage.courses()
    now, later = previewed(stage, "yellow"), previewed(stage, "yellow", 100, min_w=1)
    assert (now.sites, now.loosened_sites, later.loosened_sites, now.highest_w) == (4, 3, 0, 6000)
    assert (previewed(stage, "green").highest_w, stage.courses()) == (None, before)


def test_the_preview_takes_any_command_for_a_site_in_doubt_as_loosening(stage):
    stage.restore()
    assert previewed(stage, "red").loosened_sites == 4


@pytest.mark.parametrize(("max_w", "sites"), [(30_000, 0), (30_001, 3), (50_001, 4)])
def test_the_preview_counts_the_quotas_above_five_times_the_larger_contract(stage, max_w, sites):
    stage.contracts["a"] = {"red_w": 10_000}
    stage.restart()
    assert previewed(stage, "red", max_w=max_w).sites_far_above_contract == sites


def test_the_preview_of_a_cancellation_counts_the_sites_that_would_be_allowed_more(stage):
    yellow = stage.order("yellow", 100, min_w=500)
    stage.order("red", **A)
    stage.order("red", min_w=500, sites=["b"])
    stage.place("d", None)
    seen = cancellation_preview(stage.fleet, yellow, stage.now_s)
    assert (seen.sites, seen.loosened_sites, seen.highest_w, seen.sites_far_above_contract) == (4, 3, None, 0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" +90min ", START + timedelta(minutes=90)),
        ("2026-01-31T17:00", datetime(2026, 1, 31, 16, tzinfo=UTC)),
        ("2025-10-26T02:30+01:00", datetime(2025, 10, 26, 1, 30, tzinfo=UTC)),
    ],
)
def test_a_time_is_a_span_from_now_or_german_unless_it_has_an_offset(text, expected):
    parsed = parse_moment(text, START)
    assert parsed == expected and parsed.tzinfo is UTC


@pytest.mark.parametrize(
    ("text", "cause"),
    [("2025-10-26T02:30", " comes twice "), ("2025-03-30T02:30", " does not exist "), ("soon", "is no time")],
)
def test_a_time_that_is_not_one_moment_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_moment(text, START)


def test_the_preview_of_a_cancellation_leaves_out_the_sites_without_the_command(stage):
    seen = cancellation_preview(stage.fleet, stage.order("red", **A), stage.now_s)
    assert (seen.sites, seen.loosened_sites) == (1, 1)
