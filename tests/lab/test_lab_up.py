"""`lab up` and the four programs as real processes."""

import asyncio
import json
import signal
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from smgwkit.base.errors import InputError, StorageError
from smgwkit.lab import Lab, LabSpec
from smgwkit.lab.layout.folder import LabFolder
from smgwkit.link.clock import SimulatedClock
from smgwkit.wire.prices.generated import generate_prices
from support.peers import program, running, wait_until
from support.wiring import START

SMGWKIT = [sys.executable, "-m", "smgwkit.cli"]


def test_mosquitto_sub_hears_our_aemp_through_an_hks4_tunnel(smgwkit, tmp_path):
    folder, said = tmp_path / "lab", tmp_path / "tunnel.log"
    with running(
        *SMGWKIT, "lab", "up", folder, "--hks", 4, "--external", "cls", stdout=subprocess.PIPE, text=True
    ) as lab:
        wait_until((folder / "lab.json").exists, "lab.json")
        manifest = json.loads((folder / "lab.json").read_text())
        assert manifest["hks"] == 4
        assert (folder / manifest["aemp"]["certificate"]).read_text().count("BEGIN CERTIFICATE") == 2
        assert "max_session_seconds: 172800" in (folder / "profiles.yaml").read_text()
        assert smgwkit("profiles", "validate", folder / "profiles.yaml").status == 0
        assert "running in this folder already" in smgwkit("lab", "up", folder).err

        with said.open("w") as log, running(*SMGWKIT, "tunnel", "cls", folder, "--listen", "127.0.0.1:0", stderr=log):
            port = wait_until(lambda: said.read_text().partition("connect to 127.0.0.1:")[2].strip(), "the local port")
            assert smgwkit("lab", "connect", folder).status == 0
            command = [program("mosquitto_sub"), "-h", "127.0.0.1", "-p", port, "-t", "sites/+/down/grid", "-C", "1"]
            heard = subprocess.run(command, capture_output=True, timeout=60, check=True)
            assert json.loads(heard.stdout)["phase"] == "green"

        lab.send_signal(signal.SIGINT)
        printed = lab.communicate(timeout=30)[0]
    assert lab.returncode == 0
    assert f"listens on   {manifest['cls']['address']}" in printed
    assert "smgwkit lab connect" in printed
    assert "start the lab with" in smgwkit("lab", "connect", folder).err


def test_four_programs_run_alone_are_administered_and_stop_cleanly(smgwkit, tmp_path):
    async def write_configs():
        async with Lab(tmp_path, LabSpec.single(5)):
            pass

    def gwa(*words):
        done = smgwkit("gwa", words[0], tmp_path / "gwa.yaml", *words[1:], "--format", "json")
        return done.status, json.loads(done.out)

    asyncio.run(write_configs())
    with ExitStack() as stack:

        def start(name):
            log = stack.enter_context((tmp_path / f"{name}.log").open("w"))
            return stack.enter_context(running(*SMGWKIT, name, "run", tmp_path / f"{name}.yaml", stderr=log))

        processes = {name: start(name) for name in ("gwa", "gateway", "aemp", "ems")}
        wait_until(lambda: "site house connected" in (tmp_path / "aemp.log").read_text(), "the tunnel", 120)
        assert gwa("tunnels")[1]["tunnels"][0]["scenario"] == "HKS5"

        edited = (tmp_path / "profiles.yaml").read_text().replace("172800", "{}")
        (tmp_path / "long.yaml").write_text(edited.replace("{}", "49h"))
        status, answer = gwa("put", tmp_path / "long.yaml")
        assert (status, answer["errors"][0]["findings"][0]["severity"]) == (1, "error")
        (tmp_path / "short.yaml").write_text(edited.replace("{}", "1h"))
        assert gwa("put", tmp_path / "short.yaml")[0] == 0
        processes["gateway"].kill()
        processes["gateway"].wait()
        processes["gateway"] = start("gateway")
        assert gwa("get", "proxy-cls-aemp")[1]["proxy"][0]["max_session_seconds"] == 3600

        for process, number in zip(processes.values(), [signal.SIGINT, signal.SIGTERM] * 2, strict=True):
            process.send_signal(number)
        assert [process.wait(30) for process in processes.values()] == [0] * 4
    assert not any("Traceback" in (tmp_path / f"{name}.log").read_text() for name in processes)


async def test_a_second_run_keeps_certificates_ports_and_edited_files(tmp_path):
    clock = SimulatedClock(START)
    async with Lab(tmp_path, LabSpec.single(3), clock) as first:
        certificate = (tmp_path / first.manifest["cls"]["certificate"]).read_bytes()
    assert not (tmp_path / "lab.json").exists()
    (tmp_path / "profiles.yaml").write_text("my edits")
    async with Lab(tmp_path, LabSpec.single(5), clock) as second:
        assert await clock.advance(10, until=lambda: second.ems.connected)
        assert second.manifest == first.manifest | {"hks": 5}
    assert (tmp_path / first.manifest["cls"]["certificate"]).read_bytes() == certificate
    assert [path.read_text() for path in second.files.kept] == ["my edits"]


async def test_gateway_emulates_a_dialect(tmp_path):
    clock = SimulatedClock(START)
    async with Lab(tmp_path, LabSpec.single(3, site={"dialect": "theben"}), clock) as lab:
        assert await clock.advance(10, until=lambda: lab.ems.connected)
        assert lab.gateway.tunnels.all()[0].han.tls.parameters.group == "secp384r1"
    with pytest.raises(InputError, match="does not offer HKS5"):
        async with Lab(tmp_path, LabSpec.single(5, site={"dialect": "theben"}), clock):
            pass


async def test_lab_listens_on_a_chosen_address(tmp_path):
    clock = SimulatedClock(START)
    async with Lab(tmp_path, LabSpec.single(3, host="127.0.0.2"), clock) as lab:
        assert lab.manifest["gateway"]["socks"].startswith("127.0.0.2:")
        assert await clock.advance(10, until=lambda: lab.ems.connected)


async def test_fees_are_added_once_where_both_ends_have_a_tariff(tmp_path):
    clock, tariff = SimulatedClock(START), {"levies_ct_per_kwh": 10}
    spec = LabSpec.single(3, tariff=tariff, site={"ems": {"config": {"tariff": tariff}}})
    async with Lab(tmp_path, spec, clock) as lab:
        assert await clock.advance(10, until=lambda: lab.ems.prices.slots)
        assert lab.ems.prices.slots[0].eur_per_kwh == pytest.approx(generate_prices(START)[0].eur_per_kwh + 0.1)


def test_settings_for_the_ems_leave_it_external():
    spec = LabSpec.single(external_cls=True, site={"ems": {"config": {"site": "mine"}}})
    assert (spec.sites[0].ems.program, spec.sites[0].ems.config) == ("external", {"site": "mine"})


def test_a_damaged_folder_is_explained_and_not_left_locked(tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/lab-memory.json").write_text("{")
    with pytest.raises(InputError, match=r"lab-memory\.json") as _kept_with_its_frames:
        LabFolder(tmp_path)
    (tmp_path / "state/lab-memory.json").unlink()
    (tmp_path / "ems.yaml").mkdir()
    with closing(LabFolder(tmp_path)) as folder, pytest.raises(StorageError, match=r"ems\.yaml: cannot be replaced"):
        folder.write(tmp_path / "ems.yaml", "site: house")
