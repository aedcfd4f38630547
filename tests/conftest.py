import gc
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from smgwkit.cli.main import main
from smgwkit.pki.ca.authority import Pki
from support.bench import Bench

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks every imported library and every collected test.


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real third-party files: prices/, certificates/ and mbus/."""
    folder = os.environ.get("SMGWKIT_TEST_DATA")
    if not folder:
        pytest.skip("SMGWKIT_TEST_DATA does not name the folder of third-party sample files")
    return Path(folder)


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def smgwkit(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Outcome(ended.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def stock_pki(tmp_path_factory):
    """A PKI that is valid now, for tests that only read it."""
    return Pki.init(tmp_path_factory.mktemp("stock") / "pki")


@pytest.fixture
async def bench(tmp_path):
    async with Bench(tmp_path) as made:
        yield made
