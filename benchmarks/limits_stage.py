"""For bench_limits.py: each program as a process of its own on loopback, and an honest peer for each listener."""

import asyncio
import base64
import json
import resource
import secrets
import ssl
import subprocess
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import astuple
from pathlib import Path

import httpx
from websockets.asyncio.client import connect

from smgwkit.lab.devices.keba import KebaSimulator
from smgwkit.link.clock import Clock
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.channel import dial
from smgwkit.link.tunnel.ends import ClsEnd, ClsEndConfig, EmtEnd, EmtEndConfig
from smgwkit.link.tunnel.http import HttpClient, Request
from smgwkit.pki import Pki
from smgwkit.profiles.builder import Partner, admin_profiles, tunnel_profiles
from smgwkit.profiles.files import write_profiles
from smgwkit.profiles.models.connections import ProfileSet
from smgwkit.wire import cms, mqtt
from smgwkit.wire.digest import DigestClient
from smgwkit.wire.engine import Engine
from smgwkit.wire.meters.reports import CONSUMER_PATH, REPORT_PATH, Report
from smgwkit.wire.tls.engine import TlsContext, TlsEngine
from smgwkit.wire.wakeup import build_wakeup

GATEWAY_ID = "EKIT0000000001"
MAX_DATA_BYTES = 1 << 30
MAX_CPU_S = 300
PORTS = "socks sni wakeup consumer management api front reports console cls page ocpp keba local echo".split()  # noqa: SIM905


async def echo(channel):
    while data := await channel.read():
        channel.write(data)


class Stage(AsyncExitStack):
    """A method with the name of a port is its honest peer, and raises unless it is served."""

    def __init__(self, folder: Path):
        super().__init__()
        self.folder, self.clock, self.secret = folder, Clock(), secrets.token_hex(12)
        self.at = {name: free_address() for name in PORTS}
        self.processes: dict[str, subprocess.Popen] = {}
        self.pki = Pki.init(folder / "pki")
        self.second_cls = self.pki.issue("cls", "second")
        self.pki.issue("cls", "web", save=False, curve="secp256r1").save(folder / "web.crt", folder / "web.key")
        self.trust = {"trust": self.pki.trust_path, "crl": self.pki.crl_path}
        self.box = KebaSimulator(self.clock, reply_port=self.at["keba"].port)
        self.web_tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.web_tls.check_hostname, self.web_tls.verify_mode = False, ssl.CERT_NONE
        self._woken_s = 0

    def file(self, name):
        return self.pki.folder / name

    def keys(self, stem):
        return {"certificate": self.file(f"{stem}.crt"), "key": self.file(f"{stem}.key")}

    def emt_end(self, port):
        return {"listen": self.at[port], **self.keys("aemp/tls"), **self.trust}

    def cls_end(self, **fields):
        pinned = {"gateway_certificate": self.file("gateway/han.crt"), "server_name": "aemp.lab"}
        return {"hks": 3, "gateway": self.at["socks"], **self.keys("cls/han"), **pinned, **fields}

    async def start(self):
        at, plain = self.at, {"levels": {"grid": "none"}}
        https = {"certificate": self.folder / "web.crt", "key": self.folder / "web.key"}
        await self.enter_async_context(self.box)
        await self.enter_async_context(EmtEnd(EmtEndConfig(**self.emt_end("echo")), echo, self.clock))
        self.http = await self.enter_async_context(httpx.AsyncClient(verify=self.web_tls, trust_env=False, timeout=30))
        gateway = {"keys": self.file("gateway"), "profiles": self._write_profiles(), **self.trust}
        gateway |= {name: at[name] for name in ("socks", "sni", "wakeup")}
        self._launch("gateway", "run", gateway | {"consumer_interface": {"listen": at["consumer"]}})
        gwa = {"keys": self.file("gwa"), "management": at["management"], "api": at["api"], **self.trust}
        self._launch("gwa", "run", gwa | {"gateways": {GATEWAY_ID: at["wakeup"]}})
        reports = self.emt_end("reports") | {f"enc_{name}": path for name, path in self.keys("aemp/enc").items()}
        aemp = {"tunnel": self.emt_end("front"), "state": "aemp", "sites": {"a": {"gateway_id": GATEWAY_ID}}}
        aemp |= {"protection": plain, "web": {"listen": at["console"], "tokens": [self.secret], **https}}
        self._launch("aemp", "run", aemp | {"reports": reports | {"senders": [self.file("gateway/sig.crt")]}})
        ems = {"site": "a", "state": "ems", "web": {"listen": at["page"]}, "ocpp": {"listen": at["ocpp"], **https}}
        ems["aemps"] = [{"tunnel": self.cls_end(hks=5, listen=at["cls"]), "protection": plain}]
        ems["wallboxes"] = [{"address": self.box.address}, {"id": "cp", "kind": "ocpp", "password": self.secret}]
        self._launch("ems", "run", ems | {"keba_listen": at["keba"]})
        self._launch("tunnel", "cls", self.cls_end(), "--listen", str(at["local"]))

    def _write_profiles(self):
        gwa, emt = (
            Partner(self.at[port], *(self.file(f"{owner}/{use}.crt") for use in ("tls", "sig", "enc")))
            for port, owner in (("management", "gwa"), ("echo", "aemp"))
        )
        by_socks = tunnel_profiles(3, cls_certificate=self.file("cls/han.crt"), emt=emt)
        by_sni = tunnel_profiles(
            3, cls_certificate=self.second_cls.certificate, emt=emt, cls_id="second", opening="sni"
        )
        login = {"id": "anna", "scenario": "HKS2", "role": "consumer", "consumer_id": "anna", "username": "anna"}
        logins = ProfileSet.model_validate({"han": [login | {"password": self.secret}]})
        profiles = admin_profiles(gwa, free_address()).merged(by_socks).merged(by_sni)
        write_profiles(path := self.folder / "profiles.yaml", profiles.merged(logins))
        return path

    def _launch(self, program, command, config, *options):
        def cap():
            resource.setrlimit(resource.RLIMIT_DATA, (MAX_DATA_BYTES, MAX_DATA_BYTES))
            resource.setrlimit(resource.RLIMIT_CPU, (MAX_CPU_S, MAX_CPU_S))

        (path := self.folder / f"{program}.json").write_text(json.dumps(config, default=str))
        with (self.folder / f"{program}.log").open("w") as log:
            words = [sys.executable, "-m", "smgwkit.cli", program, command, path, *options]
            process = self.processes[program] = subprocess.Popen(words, stdout=log, stderr=log, preexec_fn=cap)
        self.callback(process.wait)
        self.callback(process.kill)

    def log(self, program):
        return (self.folder / f"{program}.log").read_text()

    def resident_mb(self, program):
        return int(Path(f"/proc/{self.processes[program].pid}/statm").read_text().split()[1]) * 4096 / 1e6

    def engine(self, port):
        """The TLS with which a known peer gets into this port."""
        holder = {"consumer": None, "api": ("gwa", "tls"), "cls": ("gateway", "han")}.get(port, ("gateway", "tls"))
        return TlsEngine(TlsContext(holder and self.pki.identity(*holder), server=False), lambda _chain: None)

    @asynccontextmanager
    async def channel(self, port):
        channel = await dial(self.at[port], Engine() if port == "local" else self.engine(port), self.clock)
        try:
            yield channel
        finally:
            channel.close()

    async def _through_gateway(self, **fields):
        channel = await ClsEnd(ClsEndConfig(**self.cls_end(**fields)), echo, self.clock, keep_open=False).dial()
        channel.write(b"ping")
        assert await channel.read_exactly(4) == b"ping"
        channel.close()

    async def socks(self):
        await self._through_gateway()

    async def sni(self):
        keys = {"certificate": self.second_cls.certificate_path, "key": self.second_cls.key_path}
        await self._through_gateway(via="sni", gateway=self.at["sni"], **keys)

    async def local(self):
        async with self.channel("local") as channel:
            channel.write(b"ping")
            assert await channel.read_exactly(4) == b"ping"

    async def wakeup(self):
        """Like a GWA, it tries four times, since UDP may be lost."""
        before = self.log("gateway").count("accepted a wake-up")
        loop, key = asyncio.get_running_loop(), self.pki.identity("gwa", "sig").key
        sender, _ = await loop.create_datagram_endpoint(
            asyncio.DatagramProtocol, remote_addr=astuple(self.at["wakeup"])
        )
        self.callback(sender.close)
        for _ in range(4):
            self._woken_s = max(self._woken_s + 1, int(time.time()) - 20)
            sender.sendto(build_wakeup(GATEWAY_ID, self._woken_s, key))
            for _ in range(100):
                await asyncio.sleep(0.01)
                if self.log("gateway").count("accepted a wake-up") > before:
                    return
        raise AssertionError("no wake-up was accepted")

    async def consumer(self):
        async with self.channel("consumer") as channel:
            http, login = HttpClient(channel, self.clock, "gateway"), DigestClient("anna", self.secret)
            login.take_challenge((await http.request(Request("GET", CONSUMER_PATH))).headers["www-authenticate"])
            answer = await http.request(Request("GET", CONSUMER_PATH, headers=login.headers("GET", CONSUMER_PATH)))
            assert answer.status == 200

    async def management(self):
        async with self.channel("management") as channel:
            assert await channel.read_exactly(4) == b"GET "

    async def api(self):
        async with self.channel("api") as channel:
            assert (await HttpClient(channel, self.clock, "gwa").request(Request("GET", "/gateways"))).status == 200

    async def front(self):
        async with self.channel("front") as channel:
            channel.write(mqtt.Connect("ems").encode())
            assert await channel.read_exactly(4) == mqtt.encode_connack(0)

    async def reports(self):
        own = self.pki.identity("gateway", "sig")
        report = Report(
            id=secrets.token_hex(16), taf=7, metering_point="a", reason="test", created_at=self.clock.now(), values=()
        )
        body = cms.seal(
            report.model_dump_json().encode(),
            signer_certificate=own.certificate,
            signer_key=own.key,
            recipient_certificate=self.pki.identity("aemp", "enc").certificate,
        )
        async with self.channel("reports") as channel:
            answer = await HttpClient(channel, self.clock, "emp").request(Request("POST", REPORT_PATH, body))
            assert answer.status == 204

    async def console(self):
        headers = {"authorization": f"Bearer {self.secret}", "connection": "close"}
        (await self.http.get(f"https://{self.at['console']}/api/v1/sites", headers=headers)).raise_for_status()

    async def cls(self):
        async with self.channel("cls") as channel:
            assert await channel.read_exactly(1) == b"\x10"  # The EMS's MQTT CONNECT

    async def page(self):
        answer = await self.http.get(f"http://{self.at['page']}/api/v1/status", headers={"connection": "close"})
        return answer.raise_for_status().json()

    async def ocpp(self):
        login = {"Authorization": "Basic " + base64.b64encode(f"cp:{self.secret}".encode()).decode()}
        options = {"ssl": self.web_tls, "subprotocols": ["ocpp1.6"], "additional_headers": login, "proxy": None}
        async with connect(f"wss://{self.at['ocpp']}/cp", **options) as socket:
            await socket.send('[2,"1","Heartbeat",{}]')
            while json.loads(await socket.recv())[:2] != [3, "1"]:
                pass

    async def keba(self):
        """The EMS learns from the box that a car has come or gone."""
        (self.box.unplug if self.box.car else self.box.plug_in)()
        while (await self.page())["wallboxes"][0]["plugged"] != bool(self.box.car):
            await asyncio.sleep(0.05)
