import os
import sys

import pytest
from filelock import FileLock

from smgwkit.pki.ca.authority import Pki
from support.stacks.recipes import Kitchen
from support.stacks.trial import Trial
from support.stacks.wardrobe import fill_wardrobe


@pytest.fixture(scope="session")
def kitchen(tmp_path_factory):
    """With one PKI for all workers, since the recipes' files are made from it."""
    if sys.platform != "linux":
        pytest.skip("the stacks are Debian's, and their clock reads /proc")
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base) / "stacks"
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            pki = Pki.init(folder / "pki")
            pki.issue("cls", "brainpool", curve="brainpoolP256r1", into="issued/brainpool")
            pki.issue_variants()
            fill_wardrobe(pki)
    return Kitchen(folder, folder / "pki")


@pytest.fixture
async def trial(case, kitchen, tmp_path):
    async with Trial(case, kitchen, tmp_path) as made:
        yield made
