"""The public Python names, called in the ways that a programmer tries first."""

from datetime import timedelta

import pytest

from smgwkit.base import InputError
from smgwkit.grid import Element, Reading, estimate_state, network_from_pandapower
from smgwkit.link import SimulatedClock
from smgwkit.pki import Pki, lint_files
from smgwkit.profiles import validate_profiles
from smgwkit.profiles.dialect import BUNDLED
from support.feeders import feeder
from support.wiring import START

EXAMPLE = BUNDLED.parent / "examples" / "hks3.yaml"


@pytest.mark.parametrize(
    "call",
    [
        SimulatedClock,
        lambda at: validate_profiles(EXAMPLE, at=at),
        lambda at: Reading(at, Element("bus", 0, ""), "v", 1),
        lambda at: estimate_state(network_from_pandapower(feeder()[0]), [], at),
    ],
)
def test_a_time_without_an_offset_is_refused(call):
    with pytest.raises(InputError, match="needs an offset"):
        call(START.replace(tzinfo=None))


@pytest.mark.parametrize("spelled", [str, lambda path: path, lambda path: [path]])
def test_lint_takes_one_file_or_several(tmp_path, spelled):
    path = Pki.init(tmp_path / "pki", parties=["aemp"]).identity("aemp", "tls").certificate_path
    findings = lint_files(spelled(path), START + timedelta(days=36_500))
    assert {finding.location for finding in findings} == {f"{path}#1", f"{path}#2"}


def test_a_dialect_can_be_given_by_its_name():
    assert [finding.code for finding in validate_profiles(EXAMPLE, dialect="theben", at=START)] == ["dialect-han-curve"]


async def test_simulated_time_never_runs_backwards():
    clock = SimulatedClock(START)
    await clock.advance(-5)
    assert clock.now() == START
