import pytest

from smgwkit.aemp import Aemp
from smgwkit.link.clock import SimulatedClock
from support.fleets import Estate
from support.wiring import START


@pytest.fixture(scope="session")
def estate(tmp_path_factory):
    return Estate(tmp_path_factory.mktemp("estate") / "pki")


@pytest.fixture
def clock():
    return SimulatedClock(START)


@pytest.fixture
async def aemp(estate, clock, tmp_path):
    async with Aemp(estate.config(tmp_path / "state"), clock) as running:
        yield running


@pytest.fixture
async def connect(estate, clock):
    """Connect a site's client to an aEMP, and let the simulated clock come to rest."""
    clients = []

    async def connect(aemp, name, *filters, **options):
        clients.append(await estate.connect(aemp.address, name, clock, *filters, **{"keepalive_s": 0} | options))
        await clock.settle()
        return clients[-1]

    yield connect
    for client in clients:
        client.session.channel.abort()
