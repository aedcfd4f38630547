"""The fuzz targets' properties, on seeded damage. `make fuzz` searches much further."""

import fuzz_devices  # noqa: F401
import fuzz_files  # noqa: F401
import fuzz_links  # noqa: F401
import pytest
from fuzz_table import TARGETS
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore")

JUNK = st.binary(max_size=6) | st.sampled_from([b"9" * 400, b"1e999", b"-", b"null", b"[" * 400, b"\\ud800", b"\0"])
DAMAGE = st.lists(st.tuples(st.integers(0, 1 << 16), st.integers(0, 6), JUNK), min_size=1, max_size=3)


@pytest.mark.parametrize("name", TARGETS)
def test_seeds_are_taken_and_damage_gives_only_our_errors(name):
    target = TARGETS[name]()
    for seed in target.seeds:
        target.parse(seed)

    @settings(max_examples=25)
    @given(st.sampled_from(target.seeds), DAMAGE)
    def check(data, damage):
        for place, length, junk in damage:
            start = place % (len(data) + 1)
            data = data[:start] + junk + data[start + length :]
        target.check(data)

    check()
