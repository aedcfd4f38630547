import asyncio

import pytest

from support.house import House
from support.street import Street


@pytest.fixture
async def house(tmp_path):
    """An error in any callback of the event loop fails the test."""
    errors = []
    asyncio.get_running_loop().set_exception_handler(lambda _loop, context: errors.append(context))
    house = House(tmp_path)
    yield house
    await house.close()
    assert errors == []


@pytest.fixture
async def street(house):
    async with Street(house) as street:
        yield street
        await house.stop_ems()
