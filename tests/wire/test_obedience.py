from itertools import permutations

import pytest

from smgwkit.wire.obedience import Sample, Watch, is_within


@pytest.mark.parametrize(
    ("power_w", "min_w", "max_w", "expected"),
    [
        (6100, None, 6000, True),
        (6100.5, None, 6000, False),
        (-1100, -1000, None, True),
        (-1100.5, -1000, 0, False),
        (1e6, None, None, True),
    ],
)
def test_a_power_may_pass_its_bounds_by_the_tolerance(power_w, min_w, max_w, expected):
    assert is_within(power_w, min_w, max_w, 100) is expected


@pytest.mark.parametrize(
    ("low_s", "high_s", "violated_s"),
    [
        ([], [], None),
        ([], [90, 159], None),
        ([], [159, 160], 160),
        ([110, 150], [105], None),
        ([110], [110], None),
        ([100, 150], [90, 113], 113),
        ([99], [113], None),
    ],
)
def test_an_excess_is_forgiven_until_the_site_has_come_down_in_any_order_of_readings(low_s, high_s, violated_s):
    for readings in permutations([(at_s, True) for at_s in low_s] + [(at_s, False) for at_s in high_s]):
        watch = Watch()
        for at_s, within in readings:
            watch.see(Sample(at_s, 0 if within else 11_000), within=within)
        assert watch.violation(100, 60) == (violated_s and Sample(violated_s, 11_000))
