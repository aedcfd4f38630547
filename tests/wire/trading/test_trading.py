import itertools
import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smgwkit.base.errors import ProtocolError
from smgwkit.wire.trading.messages import Accepted, Acknowledgement, Demand, Frame, Kind, Null, Offer, Withdrawal
from smgwkit.wire.trading.node import TradingNode
from smgwkit.wire.trading.terms import Period, TradingTerms

START = 1_800_000_000
FIGURE_4 = [("C", "north"), ("north", "P1"), ("north", "P2"), ("P1", "south"), ("P2", "south"), ("south", "P3")]


class Feeder:
    """Nodes joined by links whose messages the test delivers, loses or repeats."""

    def __init__(self, links, sites, skews=None, **terms):
        self.links, self.terms, self.now = links, TradingTerms(**terms), START
        self.ids = (f"m{number}" for number in itertools.count())
        self.sites = dict.fromkeys(itertools.chain(*links), (0, 0)) | sites
        self.skews = dict.fromkeys(self.sites, 0) | (skews or {})
        self.commands = dict.fromkeys(self.sites, "one")
        self.nodes, self.in_flight, self.history = {}, [], []
        for name in self.sites:
            self.restart(name)

    def time_at(self, name):
        return self.now + self.skews[name]

    def restart(self, name):
        sales = self.nodes[name].sales if name in self.nodes else ()
        self.nodes[name] = TradingNode(name, self.terms, sales, new_id=lambda: next(self.ids))
        self.update(name)

    def update(self, name, need_w=None, quota_w=None):
        old_quota_w, old_need_w = self.sites[name]
        self.sites[name] = (old_quota_w if quota_w is None else quota_w, old_need_w if need_w is None else need_w)
        period = Period(self.commands[name], self.sites[name][0])
        self.nodes[name].update(period, self.sites[name][1], self.time_at(name))
        self.collect(name)

    def collect(self, name):
        neighbours = [other for link in self.links if name in link for other in link if other != name]
        for frame in self.nodes[name].take_frames():
            assert Frame.decode(frame.encode()) == frame
            for other in neighbours:
                if frame.link in (None, other) and frame.skip != other:
                    self.in_flight.append((other, Frame(link=name, message=frame.message)))
                    self.history.append(self.in_flight[-1])

    def deliver(self, name, frame):
        self.nodes[name].receive(frame, self.time_at(name))
        self.collect(name)

    def settle(self, lose=lambda message: False):
        for _ in range(20_000):
            if not self.in_flight:
                return
            name, frame = self.in_flight.pop(0)
            if not lose(frame.message):
                self.deliver(name, frame)
        pytest.fail("the exchange does not end")

    def wait(self, seconds):
        self.now += seconds
        for name, node in self.nodes.items():
            node.advance(self.time_at(name))
            self.collect(name)

    def run(self, seconds, lose=lambda message: False):
        self.settle(lose)
        for _ in range(0, seconds, 5):
            self.wait(5)
            self.settle(lose)

    def limits(self):
        return {
            name: node.limit_w(self.sites[name][0], self.commands[name], self.time_at(name))
            for name, node in self.nodes.items()
        }

    def heard(self, name, kind):
        return [frame.message for to, frame in self.history if to == name and isinstance(frame.message, kind)]


def pair(**terms):
    return Feeder([("a", "b")], {"a": (6000, 11000), "b": (6000, 0)}, **terms)


def test_figure_4_takes_the_two_near_wind_turbines_and_declines_the_power_plant():
    feeder = Feeder(FIGURE_4, {"C": (0, 500_000), "P1": (250_000, 0), "P2": (250_000, 0), "P3": (10**6, 0)})
    feeder.run(10)
    offers = {(offer.sender, offer.power, offer.hops) for offer in feeder.heard("C", Offer)}
    assert offers == {("P1", 250_000, 2), ("P2", 250_000, 2), ("P3", 250_000, 4)}
    assert [each.power for each in feeder.heard("south", Demand)] == [250_000, 250_000]
    assert len({each.id for name in feeder.nodes for each in feeder.heard(name, Demand)}) == 1
    assert [[taken.sender for taken in each.accepted] for each in feeder.heard("P3", Accepted)] == [["P1", "P2"]]
    assert [each.sender for each in feeder.heard("C", Acknowledgement)] == ["P1", "P2"]
    assert feeder.limits() == {"C": 500_000, "P1": 0, "P2": 0, "P3": 10**6, "north": 0, "south": 0}


def test_a_demand_that_is_met_whole_goes_no_further():
    feeder = Feeder([("a", "b"), ("b", "c")], {"a": (0, 500), "b": (600, 0), "c": (600, 0)})
    feeder.run(10)
    assert feeder.heard("c", Demand) == []
    assert feeder.limits() == {"a": 500, "b": 100, "c": 600}


def test_the_nearer_offer_wins_though_it_comes_later():
    feeder = Feeder([("a", "x"), ("x", "far"), ("a", "near")], {"a": (0, 500), "far": (500, 0), "near": (300, 0)})
    feeder.wait(5)
    delayed = feeder.in_flight.pop()
    feeder.settle()
    feeder.deliver(*delayed)
    feeder.run(5)
    assert [offer.sender for offer in feeder.heard("a", Offer)] == ["far", "near"]
    assert feeder.limits() == {"a": 500, "x": 0, "far": 300, "near": 0}


@pytest.mark.parametrize(("ttl", "limit_w"), [(2, 0), (3, 500)])
def test_the_ttl_bounds_the_reach(ttl, limit_w):
    feeder = Feeder([("a", "b"), ("b", "c"), ("c", "d")], {"a": (0, 500), "d": (500, 0)}, ttl=ttl)
    feeder.run(10)
    assert feeder.limits()["a"] == limit_w


def test_an_unasked_offer_is_taken_in_part_and_passed_on():
    feeder = Feeder([("a", "b"), ("b", "c")], {"a": (1000, 0), "b": (0, 300), "c": (0, 900)})
    feeder.nodes["a"].announce(START)
    feeder.collect("a")
    feeder.settle()
    assert [(offer.power, offer.sender) for offer in feeder.heard("c", Offer)] == [(700, "a")]
    assert feeder.limits() == {"a": 0, "b": 300, "c": 700}


def test_a_withdrawn_offer_is_not_accepted():
    feeder = pair()
    feeder.run(5)
    feeder.update("b", need_w=6000)
    feeder.run(10)
    assert len(feeder.heard("a", Withdrawal)) == 1
    assert feeder.heard("b", Accepted) == []


def test_a_seller_gets_its_quota_back_only_once_the_buyer_has_let_go():
    feeder = pair()
    feeder.run(10)
    feeder.update("b", need_w=6000)
    feeder.run(50, lose=lambda message: isinstance(message, Withdrawal))
    assert feeder.limits() == {"a": 11000, "b": 1000}
    feeder.run(10)
    assert feeder.limits() == {"a": 6000, "b": 1000}
    feeder.run(10)
    assert feeder.limits() == {"a": 6000, "b": 6000}


def test_a_lost_acknowledgement_is_made_up_for():
    feeder = pair()
    feeder.run(10, lose=lambda message: isinstance(message, Acknowledgement))
    assert feeder.limits() == {"a": 6000, "b": 1000}
    feeder.run(70)
    assert feeder.limits() == {"a": 11000, "b": 1000}


def test_quota_that_is_no_longer_needed_goes_back():
    feeder = pair()
    feeder.run(10)
    feeder.update("a", need_w=0)
    feeder.run(10)
    assert feeder.limits() == {"a": 6000, "b": 6000}


def test_a_cut_off_seller_has_its_quota_back_after_the_trade_and_the_guard_time():
    feeder = pair(max_duration_seconds=100)
    feeder.run(10)
    feeder.run(120, lose=lambda message: True)
    assert feeder.limits() == {"a": 6000, "b": 1000}
    feeder.run(5, lose=lambda message: True)
    assert feeder.limits() == {"a": 6000, "b": 6000}


def test_the_guard_time_covers_a_buyer_whose_clock_is_behind():
    feeder = Feeder([("a", "b")], {"a": (6000, 11000), "b": (6000, 0)}, {"a": -30}, max_duration_seconds=100)
    feeder.run(10)
    assert feeder.limits()["a"] == 11000
    for _ in range(150):
        feeder.wait(1)
        assert sum(feeder.limits().values()) <= 12000


def test_a_purchase_ends_with_its_command_and_other_commands_do_not_match():
    feeder = pair()
    feeder.run(10)
    feeder.commands["a"] = "two"
    assert feeder.limits()["a"] == 6000
    feeder.update("a")
    feeder.run(200)
    assert feeder.limits() == {"a": 6000, "b": 6000}


def test_a_trade_for_later_moves_quota_only_then():
    feeder = pair()
    feeder.nodes["a"].update(Period("one", 6000), 11000, START, need_from=START + 100)
    feeder.run(60)
    assert feeder.limits() == {"a": 6000, "b": 6000}
    feeder.run(40)
    assert feeder.limits() == {"a": 11000, "b": 1000}


def test_a_dear_offer_is_declined():
    feeder = pair(cost_ct_per_kwh=9, max_cost_ct_per_kwh=8)
    feeder.run(10)
    assert [each.accepted for each in feeder.heard("b", Accepted)] == [()]


def test_only_the_offline_notice_travels_past_a_neighbour():
    feeder = Feeder([("a", "b"), ("b", "c")], {})
    node = feeder.nodes["a"]
    for send in (node.heartbeat, node.echo, node.go_online, node.go_offline):
        send(START)
    feeder.collect("a")
    feeder.wait(2)
    feeder.settle()
    assert [frame.message.type for to, frame in feeder.history if to == "c"] == [Kind.OFFLINE]
    assert node.neighbours["b"].round_trip_s == 2
    assert not feeder.nodes["b"].neighbours["a"].is_online(feeder.now)
    node.go_online(feeder.now)
    feeder.collect("a")
    feeder.settle()
    assert feeder.nodes["b"].neighbours["a"].is_online(feeder.now)


@st.composite
def feeders(draw):
    names = [f"s{number}" for number in range(draw(st.integers(2, 6)))]
    links = {(names[draw(st.integers(0, place - 1))], name) for place, name in enumerate(names) if place}
    links |= set(draw(st.lists(st.sampled_from(list(itertools.combinations(names, 2))), max_size=3)))
    sites = {name: (draw(st.sampled_from([0, 4200, 6000])), draw(st.sampled_from([0, 3000, 11000]))) for name in names}
    skews = {name: draw(st.sampled_from([-15, 0, 15])) for name in names}
    return Feeder(sorted(links), sites, skews, max_duration_seconds=120, retry_seconds=10, settle_seconds=0)


@given(feeders())
def test_without_faults_it_ends_and_uses_all_quota_that_is_needed(feeder):
    feeder.skews = dict.fromkeys(feeder.sites, 15)
    feeder.run(100)
    limits = feeder.limits()
    used_w = sum(min(limits[name], need_w) for name, (_, need_w) in feeder.sites.items())
    quotas, needs = zip(*feeder.sites.values(), strict=True)
    assert used_w == min(sum(quotas), sum(needs))
    crossings = [(to, frame.link, frame.message.id) for to, frame in feeder.history]
    assert len(crossings) == len(set(crossings))


@given(feeders(), st.integers(0, 10**6))
def test_no_loss_repeat_reordering_or_restart_lets_the_sum_exceed_the_groups_quota(feeder, seed):
    chance = random.Random(seed)
    group_w = sum(quota_w for quota_w, _ in feeder.sites.values())
    for _ in range(500):
        name, roll = chance.choice(list(feeder.nodes)), chance.random()
        if roll < 0.70 and feeder.in_flight:
            delivery = feeder.in_flight.pop(chance.randrange(len(feeder.in_flight)))
            if chance.random() > 0.08:
                feeder.deliver(*delivery)
        elif roll < 0.78 and feeder.history:
            feeder.deliver(*chance.choice(feeder.history))
        elif roll < 0.90:
            feeder.wait(chance.choice([1, 1, 1, 2, 2, 5, 5, 40]))
        elif roll < 0.94:
            feeder.update(name, need_w=chance.choice([0, 2000, 11000]))
        elif roll < 0.96:
            feeder.nodes[name].announce(feeder.time_at(name))
            feeder.collect(name)
        elif roll < 0.99:
            feeder.restart(name)
        else:
            feeder.commands[name] = chance.choice(["one", "one", "two"])
            feeder.update(name)
        assert sum(feeder.limits().values()) <= group_w
    feeder.settle()
    assert sum(feeder.limits().values()) <= group_w


def frame_with(**fields):
    message = {"ID": "1", "type": 0, "sender": "n", "TTL": 42, "sent": 1367846889, "hops": 23, "isResponse": False}
    return json.dumps({"version": 1, "message": message | fields}).encode()


def test_the_papers_field_names_are_read_and_written():
    frame = Frame.decode(frame_with())
    assert frame.message == Null(id="1", sender="n", ttl=42, sent=1367846889, hops=23, is_response=False)
    assert json.loads(frame.encode()) == json.loads(frame_with())


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"type": 10}, "type"),
        ({"type": 5, "validFrom": 1, "power": 0}, "power"),
        ({"type": 5, "validFrom": 1, "power": 1.5}, "power"),
        ({"type": 5, "validFrom": 1, "power": 1, "isResponse": True}, "never an answer"),
        ({"type": 2}, "always an answer"),
        ({"type": 2, "isResponse": True}, "replyTo"),
        ({"type": 3, "validFrom": 5, "validUntil": 4}, "before"),
        ({"ID": "x" * 9000}, "limit"),
    ],
)
def test_a_message_against_the_rules_is_refused(fields, cause):
    with pytest.raises(ProtocolError, match=cause):
        Frame.decode(frame_with(**fields))


def test_any_altered_message_gives_only_a_protocol_error():
    feeder = pair()
    feeder.run(10)
    feeder.update("b", need_w=6000)
    feeder.run(10)
    values = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.lists(st.integers())

    @settings(max_examples=100)
    @given(st.sampled_from(feeder.history), values, st.data())
    def check(delivery, value, data):
        fields = json.loads(delivery[1].encode())
        fields["message"] |= {"ID": "new", data.draw(st.sampled_from(sorted(fields["message"]))): value}
        try:
            frame = Frame.decode(json.dumps(fields).encode())
        except ProtocolError:
            return
        fresh = pair()
        fresh.deliver(delivery[0], frame)
        fresh.run(10)
        assert sum(fresh.limits().values()) <= 12000

    check()
