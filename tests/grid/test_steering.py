"""The loop's commands among an operator's, against a real aEMP and a plain reference."""

import json
import math
import random
from dataclasses import dataclass
from datetime import timedelta

import httpx
import pytest

from smgwkit.aemp import Aemp
from smgwkit.base.errors import LinkError
from smgwkit.grid.aemp_api import AempAccess, AempApi
from smgwkit.grid.steering import Steering
from smgwkit.grid.traffic_light import Decision
from smgwkit.link.clock import SimulatedClock
from smgwkit.wire.messages import Phase
from support.fleets import TOKEN, WEB, Estate
from support.wiring import START

SITES = ("a", "b")
GREEN = Decision(Phase.GREEN, {}, "test")


def limited(quota_w, phase=Phase.YELLOW):
    return Decision(phase, dict.fromkeys(SITES, quota_w), "test")


@dataclass
class Given:
    id: int
    sites: list[str]
    max_w: float
    min_w: float
    start_s: float
    end_s: float
    cancelled_s: float = math.inf


def allowed(given, site, at_s):
    """The most and the least power by the operator's commands alone."""
    begun = [each for each in given if site in each.sites and each.start_s <= min(at_s, each.cancelled_s)]
    running = [each for each in begun if at_s < min(each.end_s, each.cancelled_s)]
    hiding = running + [each for each in begun if each.end_s == math.inf]
    holding = [old for old in running if not any(new.id > old.id and new.start_s >= old.start_s for new in hiding)]
    max_w = min((each.max_w for each in holding), default=math.inf)
    return max_w, max((each.min_w for each in holding), default=-math.inf)


class Bench(AempApi):
    """`meanwhile` runs once, between the loop's reading and its writing. `first_release` hides what is newer."""

    def __init__(self, aemp, clock, state_file):
        self.url = f"http://{aemp.web_address}"
        super().__init__(AempAccess(url=self.url, token=TOKEN))
        self.aemp, self.clock, self.state_file, self.given = aemp, clock, state_file, []
        self.meanwhile, self.first_release = None, False
        self.restart()

    def restart(self):
        self.steering = Steering(self, SITES, self.state_file)

    def _call(self, method, path, answer, body=None):
        if method != "GET" and self.meanwhile:
            meanwhile, self.meanwhile = self.meanwhile, None
            meanwhile()
        if self.first_release and path.startswith("sites"):
            views = [view.model_dump(exclude={"begun"}) for view in self.aemp.desk.sites()]
            return answer(sites=views)
        assert not (self.first_release and "may_ease" in (body or {}))
        return super()._call(method, path, answer, body)

    @property
    def now_s(self):
        return (self.clock.now() - START).total_seconds()

    def operate(self, method, path, body=None):
        headers = {"Authorization": f"Bearer {TOKEN}"}
        url = f"{self.url}/api/v1/{path}"
        return httpx.request(method, url, json=body, headers=headers, verify=self._tls, trust_env=False, timeout=60)

    def order(self, max_w=None, min_w=None, sites=SITES, in_s=0, for_s=math.inf, phase="yellow"):
        start = self.clock.now() + timedelta(seconds=in_s)
        body = {"phase": "green"} if max_w is None else {"phase": phase, "max_w": max_w, "min_w": min_w}
        body |= {"all": True} if sites == SITES else {"sites": sites}
        body |= {"start": start.isoformat()} if in_s else {}
        body |= {"end": (start + timedelta(seconds=for_s)).isoformat()} if for_s < math.inf else {}
        number = self.operate("POST", "commands", body).raise_for_status().json()["id"]
        limits_w = (math.inf, -math.inf) if max_w is None else (max_w, -math.inf if min_w is None else min_w)
        self.given.append(Given(number, sites, *limits_w, self.now_s + in_s, self.now_s + in_s + for_s))

    def order_something(self, dice):
        if self.given and dice.random() < 0.3:
            given = dice.choice(self.given[-4:])
            if self.operate("DELETE", f"commands/{given.id}").is_success:
                given.cancelled_s = min(given.cancelled_s, self.now_s)
            return
        self.order(
            max_w=dice.choice([None, 0, 3000, 6000, 10500]),
            min_w=dice.choice([None, None, -2000, 0]),
            sites=dice.choice([SITES, ["a"], ["b"]]),
            in_s=dice.choice([0, 0, 60, 180]),
            for_s=dice.choice([math.inf, math.inf, 60, 240]),
            phase=dice.choice(["yellow", "red"]),
        )

    async def do(self, work, *arguments):
        await self.clock.in_thread(work, *arguments)

    async def step(self, decision):
        now = self.clock.now()
        await self.do(lambda: self.steering.send(decision, self.steering.look(now), now))

    def held(self, site):
        view = self.aemp.desk.site(site)
        return math.inf if view.max_w is None else view.max_w, -math.inf if view.min_w is None else view.min_w


@pytest.fixture
async def bench(tmp_path):
    clock, estate = SimulatedClock(START), Estate(tmp_path / "pki", dict.fromkeys(SITES, ("t1", "north")))
    config = estate.config(tmp_path / "state", web=WEB, role="grid-operator", release_seconds=0)
    async with Aemp(config, clock) as aemp:
        yield Bench(aemp, clock, tmp_path / "state.json")


@pytest.mark.parametrize("seed", range(4))
async def test_the_loop_only_tightens_and_leaves_nothing_behind(bench, seed):
    dice, bench.first_release = random.Random(seed), seed == 0
    decisions = [GREEN, limited(4200, Phase.RED), limited(5000), limited(8000), limited(11000)]
    for _ in range(80):
        decision, event = None, dice.choice(["order", "order", "step", "step", "step", "wait", "wait", "restart"])
        if event == "order":
            await bench.do(bench.order_something, dice)
        elif event == "wait":
            await bench.clock.advance(dice.choice([30, 60]))
        elif event == "restart":
            bench.restart()
        elif not bench.first_release and dice.random() < 0.3:
            bench.meanwhile = lambda: bench.order_something(dice)
            await bench.step(dice.choice(decisions))
            bench.meanwhile = None
        else:
            await bench.step(decision := dice.choice(decisions))
        for site in SITES:
            (max_w, min_w), (most_w, least_w) = bench.held(site), allowed(bench.given, site, bench.now_s)
            assert max_w <= most_w
            assert min_w >= least_w
            if decision is GREEN:
                assert (max_w, min_w) == (most_w, least_w)
            elif decision:
                assert max_w <= decision.quotas_w[site]


async def test_a_limit_that_is_given_while_the_loop_decides_is_kept(bench):
    bench.meanwhile = lambda: bench.order(3000, sites=["a"])
    await bench.step(limited(8000))
    assert [bench.held(site)[0] for site in SITES] == [3000, 8000]


async def test_a_hidden_limit_binds_the_loop_until_it_is_cancelled(bench):
    await bench.do(bench.order, 3000)
    await bench.do(lambda: bench.order(for_s=600))
    await bench.step(limited(8000))
    assert bench.held("a")[0] == 3000
    await bench.aemp.desk.cancel(bench.given[0].id)
    await bench.step(limited(8000))
    assert bench.held("a")[0] == 8000


async def test_a_command_is_repeated_only_long_before_its_end(bench):
    for days, commands in ((-160, 1), (-159, 1), (0, 2)):
        now = START + timedelta(days=days)
        await bench.do(bench.steering.send, limited(8000), await bench.clock.in_thread(bench.steering.look, now), now)
        assert len(await bench.aemp.commands()) == commands
        await bench.clock.advance(1)


async def test_a_command_whose_answer_was_lost_is_still_the_loops_own(bench, monkeypatch):
    def issue_unanswered(request, may_ease):
        AempApi.issue(bench, request, may_ease)
        raise LinkError("no answer")

    monkeypatch.setattr(bench, "issue", issue_unanswered)
    with pytest.raises(LinkError):
        await bench.step(limited(8000))
    assert bench.held("a")[0] == 8000
    bench.restart()
    await bench.step(GREEN)
    assert bench.held("a")[0] == math.inf


async def test_anothers_command_under_an_id_that_was_the_loops_is_not_cancelled(bench):
    bench.state_file.write_text(json.dumps({"ends": {1: (START + timedelta(days=300)).isoformat()}}))
    bench.restart()
    await bench.do(bench.order, 3000)
    await bench.step(GREEN)
    assert (bench.given[0].id, bench.held("a")[0]) == (1, 3000)


@pytest.mark.parametrize("ending", ["its end", "green"])
async def test_a_limit_that_the_first_releases_loop_has_replaced_is_kept_until_it_is_over(bench, ending):
    await bench.do(lambda: bench.order(10500, for_s=600))
    await bench.do(lambda: bench.order(4200, phase="red"))
    ceilings = {"a": {"command": 1, "phase": "yellow", "max_w": 10500}}
    bench.state_file.write_text(json.dumps({"version": 1, "own_commands": {"a": 2, "b": 2}, "ceilings": ceilings}))
    for _ in range(2):
        bench.restart()
        await bench.step(GREEN)
        assert [bench.held(site)[0] for site in SITES] == [10500, math.inf]
    await (bench.do(bench.order) if ending == "green" else bench.clock.advance(600))
    await bench.step(GREEN)
    assert bench.held("a")[0] == math.inf


async def test_sites_under_different_limits_of_others_get_no_command_under_which_they_could_trade(bench):
    await bench.do(lambda: bench.order(6000, sites=["a"]))
    await bench.step(limited(5000))
    views = [bench.aemp.desk.site(site) for site in SITES]
    assert ([view.max_w for view in views], views[0].command != views[1].command) == ([5000, 5000], True)


async def test_a_command_is_not_withdrawn_from_a_site_in_doubt_that_got_no_successor(bench):
    await bench.step(limited(4200, Phase.RED))
    bench.aemp.fleet.site("a").in_doubt = True
    await bench.step(limited(5000, Phase.RED))
    bench.aemp.fleet.site("a").in_doubt = False
    assert [bench.held(site)[0] for site in SITES] == [4200, 5000]
