"""Whatever the commands, a site that loses its link does just what the aEMP believes it does."""

from datetime import timedelta

from hypothesis import given
from hypothesis import strategies as st

from smgwkit.aemp import AempConfig
from smgwkit.aemp.fleet.config import SiteConfig
from smgwkit.aemp.fleet.models import PhaseRequest
from smgwkit.aemp.fleet.state import Fleet
from support.wiring import START

NOW_S = START.timestamp()
minutes = st.integers(1, 20)
commands = st.tuples(st.sampled_from(["green", "yellow", "red"]), st.none() | minutes, st.none() | minutes, minutes)


def new_fleet():
    fleet = Fleet(AempConfig(broker={"urls": "mqtt://localhost"}), NOW_S, run=1)
    fleet.enrol({name: SiteConfig(gateway_id=name) for name in "ab"}, NOW_S)
    return fleet


def order(fleet, now, phase, in_minutes=None, for_minutes=None):
    start = now + timedelta(minutes=in_minutes or 0)
    end = start + timedelta(minutes=for_minutes) if for_minutes else None
    fleet.advance(now.timestamp())
    fleet.issue(PhaseRequest(phase=phase, all=True, start=start, end=end), "test", now.timestamp())


@given(st.lists(commands, min_size=1, max_size=6))
def test_announcements_foretell_every_later_state(given_commands):
    fleet, now = new_fleet(), START
    for phase, in_minutes, for_minutes, pause_minutes in given_commands:
        now += timedelta(minutes=pause_minutes)
        order(fleet, now, phase, in_minutes, for_minutes)
    told = {site: fleet.state(site, now.timestamp()) for site in fleet.sites.values()}
    if phase == "red" and in_minutes is None:
        assert {state.phase for state in told.values()} == {"red"}
    for step in range(100):
        later = now + timedelta(seconds=30 * step)
        fleet.advance(later.timestamp())
        for site, state in told.items():
            running = [each for each in state.announced if each.start <= later and (not each.end or later < each.end)]
            (expected,) = running or [state]
            actual = fleet.state(site, later.timestamp())
            assert (actual.phase, actual.max_w) == (expected.phase, expected.max_w)
