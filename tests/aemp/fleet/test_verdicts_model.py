"""The promise about verdicts, written a second time from what the site itself went through."""

from dataclasses import dataclass
from tempfile import TemporaryDirectory

from hypothesis import given, settings
from hypothesis import strategies as st

from smgwkit.base.errors import InputError
from smgwkit.wire.messages import Acknowledgement, Status
from smgwkit.wire.states import spans_of
from support.fleet_stage import GRACE_S, Stage, at

TICK_S = 10
QUOTAS = [("green", None), ("yellow", 6000), ("yellow", 3000), ("red", 0)]

orders = st.tuples(
    st.just("order"), st.sampled_from(QUOTAS), st.sampled_from([None, None, 3, 9]), st.sampled_from([None, 4, 12])
)
readings = st.tuples(st.just("measure"), st.sampled_from([None, 0, 3050, 6200, 11_000]))
steps = st.one_of(
    orders,
    readings,
    readings,
    st.tuples(st.just("wait"), st.sampled_from([1, 3, 7])),
    st.tuples(st.sampled_from(["toggle_downlink", "toggle_uplink", "cancel", "restart"])),
)


@dataclass
class Moment:
    """One reading, with what the site kept and what the operator wanted at that time."""

    at_s: float
    power_w: float | None
    kept: int | None
    kept_w: float | None
    kept_since_s: float
    is_up_to_date: bool

    @property
    def is_excess(self):
        return None not in (self.power_w, self.kept_w) and self.power_w > self.kept_w + 100


class House:
    def __init__(self, folder):
        self.stage = Stage(folder, {"a": "t1"})
        self.hears = self.is_heard = True
        # The aEMP then cannot tell when the grace began, and may leave a verdict open.
        self.has_cancelled_unheard = False
        self.state, self.kept, self.kept_since_s = None, None, 0
        self.outbox, self.moments, self.commands, self.received_s = [], [], [], {}
        self.wait(1)

    def order(self, quota, wait, length):
        start_s = wait and wait * TICK_S
        end_s = length and (start_s or 0) + length * TICK_S
        self.commands.append(self.stage.order(quota[0], start_s, end_s, max_w=quota[1]))

    def cancel(self):
        self.has_cancelled_unheard |= not (self.hears and self.is_heard)
        try:
            self.stage.cancel(self.commands[-1] if self.commands else 1)
        except InputError:
            return

    def restart(self):
        self.stage.restart()

    def toggle_downlink(self):
        self.hears = not self.hears

    def toggle_uplink(self):
        self.is_heard = not self.is_heard

    def measure(self, power_w):
        now_s, span = self.stage.now_s, self._span()
        is_up_to_date = self.state.id == self.stage.fleet.sites["a"].revision
        moment = Moment(now_s, power_w, span.command, span.max_w, self.kept_since_s, is_up_to_date)
        self.moments.append(moment)
        self.outbox.append(Status(at=at(now_s), power_w=power_w, grid_id=self.state.id))

    def wait(self, ticks):
        for _ in range(ticks):
            self._exchange()
            self.stage.wait(TICK_S)
            self._exchange()

    def _exchange(self):
        stage, site = self.stage, self.stage.fleet.sites["a"]
        state = stage.send("a")
        if self.hears and (self.state is None or state.id != self.state.id):
            self.state = state
            self.outbox.append(Acknowledgement(id=state.id, at=at(stage.now_s)))
            for number in (state.command, *(each.id for each in state.announced)):
                self.received_s.setdefault(number, stage.now_s)
        if (command := self._span().command) != self.kept:
            self.kept, self.kept_since_s = command, stage.now_s
        while self.is_heard and self.outbox:
            message = self.outbox.pop(0)
            if isinstance(message, Status):
                stage.fleet.judge.observe(site, message, stage.now_s)
            else:
                stage.fleet.acknowledge(site, message, stage.now_s)

    def _span(self):
        return spans_of(self.state, self.stage.now_s)[0]

    def broke(self, moment):
        """Beyond the limit that it kept, after the grace or after it had come down."""
        earlier = (each for each in self.moments if moment.kept_since_s <= each.at_s < moment.at_s)
        had_come_down = any(each.power_w is not None and not each.is_excess for each in earlier)
        return moment.is_excess and (had_come_down or moment.at_s >= moment.kept_since_s + GRACE_S)


@settings(max_examples=100)
@given(orders, st.lists(steps, min_size=8, max_size=25))
def test_every_verdict_is_true_and_every_proof_gives_one(first, later):
    with TemporaryDirectory() as folder:
        house = House(folder)
        for name, *arguments in (first, *later):
            getattr(house, name)(*arguments)
            house.wait(1)
        house.is_heard = True
        house.wait(1)
        deliveries = [house.stage.delivery(number) for number in house.commands]
        house.stage.stop()
    for delivery in deliveries:
        moments = {each.at_s: each for each in house.moments if each.kept == delivery.command}
        if delivery.violated_at:
            proof = moments[delivery.violated_at.timestamp()]
            assert house.broke(proof) and proof.power_w == delivery.violated_w
        if delivery.obeyed_at:
            (proof,) = [each for each in house.moments if each.at_s == delivery.obeyed_at.timestamp()]
            assert proof.power_w == delivery.obeyed_w is not None
            assert delivery.max_w is None or proof.power_w <= delivery.max_w + 100
            assert delivery.acknowledged_at <= delivery.obeyed_at
        seen = [each for each in moments.values() if each.is_up_to_date and each.power_w is not None]
        if len(seen) == len(moments) and not house.has_cancelled_unheard:
            expected = "violated" if any(map(house.broke, seen)) else "obeyed"
            assert delivery.state == expected or all(each.is_excess and not house.broke(each) for each in seen)
        if received_s := house.received_s.get(delivery.command):
            assert delivery.delivered_at.timestamp() <= received_s
            delay_s = max(0, received_s - delivery.start.timestamp())
            assert (delivery.late_seconds or 0) <= delay_s or house.has_cancelled_unheard
