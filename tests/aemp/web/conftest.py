import asyncio
from contextlib import AsyncExitStack

import httpx
import pytest

from smgwkit.aemp import Aemp
from smgwkit.base.config import dump_config
from smgwkit.link.ports import free_address
from smgwkit.wire.messages import Held
from support.fleets import PASSWORD, TOKEN, WEB


@pytest.fixture
def config(estate, tmp_path):
    made = estate.config(tmp_path, web=WEB | {"listen": free_address()}, sites_file=tmp_path / "sites.yaml")
    (tmp_path / "aemp.yaml").write_text(dump_config(made))
    return made


@pytest.fixture
async def aemp(config, clock):
    async with Aemp(config, clock) as running:
        yield running


@pytest.fixture
async def recovering(config, clock, connect, tmp_path):
    """An aEMP that has lost red for all. Site a has told it so, b is connected and silent, and c and d are away."""
    async with Aemp(config, clock) as first:
        site = await connect(first, "a")
        await first.set_phase("red")
        await clock.settle()
    for path in tmp_path.glob("aemp.db*"):
        path.unlink()
    await clock.advance(10)
    async with Aemp(config, clock) as second:
        second.clients = {name: await connect(second, name) for name in "ab"}
        await second.clients["a"].send(Held(state=site.states[-1]))
        await clock.settle()
        yield second


@pytest.fixture
async def client_of():
    async with AsyncExitStack() as stack:

        async def client_of(aemp, *, logs_in=False):
            """With the API's token, or logged in as a browser without scripts."""
            options = {"follow_redirects": True} if logs_in else {"headers": {"Authorization": f"Bearer {TOKEN}"}}
            client = httpx.AsyncClient(base_url=f"http://{aemp.web_address}", trust_env=False, verify=False, **options)
            await stack.enter_async_context(client)
            if logs_in:
                await client.post("/login", data={"password": PASSWORD})
            return client

        yield client_of


@pytest.fixture
async def http(aemp, client_of):
    return await client_of(aemp)


@pytest.fixture
async def console(aemp, client_of):
    return await client_of(aemp, logs_in=True)


@pytest.fixture
def cli(smgwkit, tmp_path):
    return lambda command, *words: asyncio.to_thread(smgwkit, "aemp", command, tmp_path / "aemp.yaml", *words)
