"""The data path with other people's programs, in stock settings, behind `smgwkit tunnel`. None of them may fail."""

import asyncio
import subprocess
import sys
from contextlib import ExitStack, asynccontextmanager, contextmanager

import pytest

from smgwkit.base.address import Address
from smgwkit.lab.checks.examining.examiner import Examiner, Target
from smgwkit.lab.checks.examining.keys import KeyFolder
from smgwkit.lab.checks.examining.terms import Role
from smgwkit.lab.checks.model import Status
from smgwkit.lab.checks.run import choose, examine
from smgwkit.link.clock import Clock
from smgwkit.link.com_handler import AempHandlerConfig, ClsHandlerConfig, ComHandler
from smgwkit.link.ports import free_address
from support.bench import Bench
from support.brokers import mosquitto
from support.peers import program, running

DATA = ["data", "data-[ejcrms]*", "large*", "empty-records"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


async def left_open(examiner):
    """The checks that did not pass, of which none may have failed."""
    results = (await examine(examiner, choose([examiner.role], DATA)[examiner.role])).results
    assert {each.check.name: each.detail for each in results if each.status is Status.FAIL or each.blocked} == {}
    return {each.check.name: each.detail for each in results if each.status is not Status.PASS}


def examiner_for(bench, role, address, speaks=None):
    keys = KeyFolder(bench.pki.folder).keys_against(role)
    return Examiner(Target(role, address, keys, "aemp.lab", settle_s=1, speaks=speaks), bench.clock)


@contextmanager
def nginx(folder):
    port, config = free_address().port, folder / "nginx.conf"
    paths = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    config.write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}}"
        f"http {{ access_log off; {paths} server {{ listen 127.0.0.1:{port}; root {folder}/www; }} }}"
    )
    with running(program("nginx"), "-c", config, "-e", "stderr", port=port, **QUIET):
        yield port


@contextmanager
def python_server(folder):
    port = free_address().port
    with running(sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", folder, port, port=port, **QUIET):
        yield port


@contextmanager
def broker(folder, *settings, **options):
    with mosquitto(folder, *settings, **options) as node:
        yield node.port


SERVERS = {
    "mosquitto": (broker, "mqtt", ""),
    "mosquitto-small": (lambda folder: broker(folder, "max_packet_size 5000"), "mqtt", "data-messages"),
    "mosquitto-login": (
        lambda folder: broker(folder, login=("a", "b")),
        "mqtt",
        "data-joined data-cut data-records data-messages",
    ),
    "nginx": (nginx, "http", ""),
    "http.server": (python_server, "http", ""),
}


@pytest.mark.parametrize("name", SERVERS)
async def test_a_server_behind_an_aemp_s_end(name, tmp_path):
    (start, speaks, untested), bench = SERVERS[name], Bench(tmp_path, Clock())
    with start(tmp_path) as port:
        end = ComHandler(AempHandlerConfig(**bench.emt_fields()), forward=Address("127.0.0.1", port))
        async with end, examiner_for(bench, Role.AEMP, bench.emt_address, speaks) as examiner:
            left = await left_open(examiner)
    assert left.keys() == set(untested.split()), left


@asynccontextmanager
async def again_and_again(*command):
    async def repeat():
        while True:
            with ExitStack() as stack:
                process = stack.enter_context(running(*command, **QUIET))
                while process.poll() is None:
                    await asyncio.sleep(0.05)

    task = asyncio.ensure_future(repeat())
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


CLIENTS = {
    "mosquitto_sub": ("mosquitto_sub -h 127.0.0.1 -p PORT -t sites/#", ""),
    "mosquitto_sub-5": (
        "mosquitto_sub -h 127.0.0.1 -p PORT -t sites/# -V 5 -D connect maximum-packet-size 30000",
        "data-early",
    ),
    "curl-L": ("curl -q --noproxy * -L -d reading=1 http://127.0.0.1:PORT/readings", "data-early"),
    "curl": (
        "curl -q --noproxy * http://127.0.0.1:PORT/",
        "data data-early data-joined data-cut data-records largest-frame data-messages data-sent",
    ),
}


@pytest.mark.parametrize("name", CLIENTS)
async def test_a_client_behind_a_cls_s_end(name, tmp_path):
    (command, untested), bench, local = CLIENTS[name], Bench(tmp_path, Clock()), free_address()
    first, *words = command.replace("PORT", str(local.port)).split()
    end = ComHandler(ClsHandlerConfig(**bench.cls_fields(3)), listen=local)
    async with (
        examiner_for(bench, Role.SOCKS_CLS, bench.socks) as examiner,
        end,
        again_and_again(program(first), *words),
    ):
        left = await left_open(examiner)
    assert left.keys() == set(untested.split()), left
