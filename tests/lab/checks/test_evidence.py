"""Every verdict says what it rests on."""

import asyncio

import pytest

from smgwkit.lab.checks.examining.evidence import MAX_ENTRIES, Evidence, keep
from smgwkit.lab.checks.examining.examiner import Examiner, Target
from smgwkit.lab.checks.examining.keys import KeyFolder
from smgwkit.lab.checks.examining.terms import ROLE_TITLES, Role
from smgwkit.lab.checks.model import Status
from smgwkit.lab.checks.run import choose, examine
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.pki.ca.authority import Pki
from support.flawed_peers import FlawedPeer
from support.wiring import START


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    return Pki.init(tmp_path_factory.mktemp("evidence") / "pki", now=START)


async def results_of(role, pki, flaws="", only=()):
    clock = SimulatedClock(START)
    async with FlawedPeer(role, pki, clock, flaws.split(), free_address()) as peer:
        target = Target(role, peer.address, KeyFolder(pki.folder).keys_against(role), "aemp.lab")
        async with Examiner(target, clock) as examiner:
            run = asyncio.ensure_future(examine(examiner, choose([role], only)[role]))
            assert await clock.advance(7200, until=run.done)
    return {result.check.name: result for result in run.result().results}


@pytest.mark.parametrize("flaws", ["", "fails-in-1.3 only-1.3"])
@pytest.mark.parametrize("role", ROLE_TITLES, ids=lambda role: role.name)
async def test_every_pass_and_every_failure_has_evidence(role, flaws, pki):
    judged = [each for each in (await results_of(role, pki, flaws)).values() if each.status is not Status.NOT_TESTED]
    assert judged
    assert [each.check.name for each in judged if not each.evidence] == []
    assert all(seen.did and seen.saw for each in judged for seen in each.evidence)


async def test_checks_that_share_an_experiment_share_its_evidence(pki):
    results = await results_of(Role.SOCKS_CLS, pki, only=["refusal", "retry-delay"])
    assert any("replied 05 02 00" in seen.did for seen in results["retry-delay"].evidence)
    assert results["refusal"].evidence == results["retry-delay"].evidence


def test_long_evidence_keeps_its_beginning_and_its_end():
    entries = []
    for number in range(1000):
        keep(entries, Evidence(START, str(number), "seen"))
    assert (len(entries), entries[0].did, entries[-1].did) == (MAX_ENTRIES, "0", "999")
    assert sum("left out" in each.saw for each in entries) == 1
