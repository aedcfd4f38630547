import random

import numpy as np
import pytest

from smgwkit.base.errors import LinkError
from smgwkit.grid.powerline.channel import PowerlineChannel, random_area, ring
from smgwkit.grid.powerline.polling import FloodingMaster, routing_cycle
from smgwkit.grid.powerline.transport import Medium, PowerlineSettings, Stream


def chain(size):
    """Each node hears its two neighbours without fail, and nobody else."""
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return PowerlineChannel(np.where(apart <= 1, 100.0, -100.0))


def test_on_a_faultless_chain_flooding_learns_the_cycle_that_routing_has():
    master = FloodingMaster(chain(5), np.random.default_rng(0))
    assert [master.polling_cycle() for _ in range(3)] == [2 + 6 + 12 + 20, 20, 20]
    assert routing_cycle(chain(5)) == pytest.approx(2 + 4 + 6 + 8)


def test_a_slave_past_fifteen_repeaters_is_out_of_reach():
    master = FloodingMaster(chain(18), np.random.default_rng(0))
    assert master.poll(16) > 0
    with pytest.raises(LinkError, match="slave 17"):
        master.poll(17)


def test_weak_signals_reach_further_when_they_add_up():
    margins = np.full((42, 42), -100.0)
    margins[0, 1:41], margins[1:41, 41] = 100, -9
    channel, rng = PowerlineChannel(margins), np.random.default_rng(0)
    assert [channel.flood(0, 41, 1, rng, adds_up=adds_up) for adds_up in (True, False)] == [1, None]


def test_after_a_new_topology_every_slave_answers_at_once_and_the_cycle_recovers():
    rng = np.random.default_rng(0)
    master = FloodingMaster(ring(40, 6, 20, rng), rng)
    for _ in range(3):
        master.polling_cycle()
    master.channel = random_area(40, 3, 20, rng)
    cycles = [master.polling_cycle() for _ in range(10)]
    assert cycles[-1] < 0.9 * cycles[0]
    assert cycles[-1] == pytest.approx(routing_cycle(master.channel), rel=0.2)


def drain(medium):
    arrivals = []
    while (due_s := medium.next_due_s()) is not None:
        arrivals += [(due_s, each.stream, each.data) for each in medium.advance(due_s)]
    return arrivals


@pytest.mark.parametrize("bits_per_second", [1328, 2368])
def test_a_long_transfer_has_the_measured_rate_and_ends_on_slots(bits_per_second):
    medium = Medium(PowerlineSettings(bits_per_second=bits_per_second), random.Random(0))
    medium.send(Stream(uplink=False), bytes(32_000), 0)
    arrivals = drain(medium)
    assert 8 * 32_000 / arrivals[-1][0] == pytest.approx(bits_per_second, rel=0.001)
    assert all(at_s == pytest.approx(round(at_s, 2)) for at_s, _, _ in arrivals)


def test_an_urgent_message_overtakes_after_one_fragment_and_equals_take_turns():
    medium = Medium(PowerlineSettings(), random.Random(0))
    one, other, urgent = Stream(False), Stream(False), Stream(False, priority=1)
    medium.send(one, bytes(64), 0)
    medium.send(other, bytes(64), 0)
    medium.advance(0.05)
    medium.send(urgent, bytes(64), 0.05)
    assert [stream for _, stream, _ in drain(medium)] == [one, urgent, urgent, other, one, other]


def test_a_slave_speaks_only_when_polled():
    medium = Medium(PowerlineSettings(poll_seconds=4), random.Random(0))
    medium.send(Stream(uplink=True), b"alarm", 0.5)
    assert drain(medium)[0][0] == pytest.approx(4.2)


def test_lost_fragments_are_repeated_in_order_until_the_attempts_run_out():
    data = random.Random(0).randbytes(3000)
    medium = Medium(PowerlineSettings(loss=0.3), random.Random(0))
    medium.send(Stream(False), data, 0)
    assert b"".join(part for _, _, part in drain(medium)) == data
    assert medium.fragments == 94 + medium.retries > 110
    medium = Medium(PowerlineSettings(loss=0.999), random.Random(0))
    medium.send(Stream(False), data, 0)
    assert ([part for _, _, part in drain(medium)], medium.fragments) == ([None], 8)
