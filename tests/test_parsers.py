"""The fuzz targets' properties, on seeded damage. `make fuzz` searches much further."""

import fuzz_devices  # noqa: F401
import fuzz_files  # noqa: F401
import fuzz_links  # noqa: F401
import pytest
from fuzz_table import TARGETS, with_extreme_word
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore")

DAMAGE = st.lists(st.tuples(st.integers(0, 1 << 16), st.integers(0, 6), st.binary(max_size=6)), min_size=1, max_size=3)


@pytest.mark.parametrize("name", TARGETS)
def test_seeds_are_taken_and_damage_gives_only_our_errors(name):
    target = TARGETS[name]()
    for seed in target.seeds:
        target.parse(seed)

    @settings(max_examples=20)
    @given(st.sampled_from(target.seeds), DAMAGE, st.randoms(use_true_random=True))
    def check(data, damage, rng):
        target.check(with_extreme_word(data, rng))
        for place, length, junk in damage:
            start = place % (len(data) + 1)
            data = data[:start] + junk + data[start + length :]
        target.check(data)

    check()
