"""A gateway and its GWA on real sockets and a simulated clock, with plain tunnel ends that tests hold."""

import asyncio
from contextlib import AsyncExitStack

from smgwkit.gateway import Gateway, GatewayConfig
from smgwkit.gwa import Gwa, GwaConfig, Operator
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.ends import ClsEnd, ClsEndConfig, EmtEnd, EmtEndConfig
from smgwkit.pki.ca.authority import Pki
from smgwkit.profiles.builder import Partner, admin_profiles, tunnel_profiles
from smgwkit.profiles.files import write_profiles
from support.wiring import START, echo

GATEWAY_ID = "EKIT0000000001"


class Bench(AsyncExitStack):
    def __init__(self, folder, clock=None, pki=None):
        super().__init__()
        self.folder = folder
        self.clock = clock or SimulatedClock(START)
        self.pki = pki or Pki.init(folder / "pki", now=self.clock.now())
        self.socks, self.sni, self.cls_address, self.emt_address = (free_address() for _ in range(4))
        self.emt_tunnels, self.cls_tunnels = [], []
        self.trust = {"trust": self.pki.trust_path, "crl": self.pki.crl_path, "recheck_seconds": 600}
        self.gwa_config = GwaConfig(
            **self.trust,
            keys=self.pki.folder / "gwa",
            pki=self.pki.folder,
            management=free_address(),
            api=free_address(),
            gateways={GATEWAY_ID: free_address()},
        )
        self.operator = Operator(self.gwa_config, self.clock)

    def file(self, name):
        return self.pki.folder / name

    def profiles(self, hks, *, cls=None, emt=None, emt_address=None, **fields):
        certificate = emt.certificate_path if emt else self.file("aemp/tls.crt")
        others = () if emt else (self.file("aemp/sig.crt"), self.file("aemp/enc.crt"))
        return tunnel_profiles(
            hks,
            cls_certificate=cls.certificate_path if cls else self.file("cls/han.crt"),
            emt=Partner(emt_address or self.emt_address, certificate, *others),
            cls_address=self.cls_address,
            **fields,
        )

    def gateway_config(self, profiles=None, **fields):
        gwa = Partner(self.gwa_config.management, *(self.file(f"gwa/{use}.crt") for use in ("tls", "sig", "enc")))
        admin = admin_profiles(gwa, "127.0.0.1:1")
        write_profiles(self.folder / "profiles.yaml", admin.merged(profiles) if profiles else admin)
        defaults = {"keys": self.file("gateway"), "han_keys": self.file("gateway"), "state": self.folder / "state"}
        addresses = {"socks": self.socks, "sni": self.sni, "wakeup": self.gwa_config.gateways[GATEWAY_ID]}
        return GatewayConfig(**self.trust | defaults | addresses | fields, profiles=self.folder / "profiles.yaml")

    async def start_gateway(self, profiles=None, **fields):
        self.gateway = await self.enter_async_context(Gateway(self.gateway_config(profiles, **fields), self.clock))
        return self.gateway

    async def restart_gateway(self):
        await self.gateway.stop()
        self.gateway = await self.enter_async_context(Gateway(self.gateway.config, self.clock))

    async def start_gwa(self):
        self.gwa = await self.enter_async_context(Gwa(self.gwa_config, self.clock))

    def emt_fields(self, identity=None, listen=None):
        identity = identity or self.pki.identity("aemp", "tls")
        files = {"certificate": identity.certificate_path, "key": identity.key_path}
        return self.trust | files | {"listen": listen or self.emt_address}

    async def start_emt(self, identity=None, listen=None, handle=echo):
        async def remember(channel):
            self.emt_tunnels.append(channel)
            await handle(channel)

        config = EmtEndConfig(**self.emt_fields(identity, listen))
        return await self.enter_async_context(EmtEnd(config, remember, self.clock))

    def cls_fields(self, hks, identity=None, **fields):
        identity = identity or self.pki.identity("cls", "han")
        return {
            "hks": hks,
            "certificate": identity.certificate_path,
            "key": identity.key_path,
            "gateway_certificate": self.file("gateway/han.crt"),
            "gateway": self.socks,
            "server_name": "aemp.lab",
            "listen": self.cls_address,
        } | fields

    async def start_cls(self, hks, **fields):
        async def hold(channel):
            self.cls_tunnels.append(channel)
            await channel.wait_ended()

        return await self.enter_async_context(ClsEnd(ClsEndConfig(**self.cls_fields(hks, **fields)), hold, self.clock))

    async def dial(self, identity=None, **fields):
        """Open one HKS3 tunnel."""
        end = ClsEnd(ClsEndConfig(**self.cls_fields(3, identity, **fields)), echo, self.clock, keep_open=False)
        channel = await self.run(end.dial())
        self.callback(channel.abort)
        return channel

    async def run(self, work, within_s=600):
        """Let time pass until `work` is done."""
        task = asyncio.ensure_future(work)
        assert await self.clock.advance(within_s, until=task.done), "it did not finish in simulated time"
        return task.result()

    async def echoes(self, channel):
        channel.write(b"ping")
        return await self.run(channel.read()) == b"ping"

    async def system_log(self):
        await self.clock.settle()
        return "\n".join(record.message for record in await self.gateway.logbook.read("system", "gwa"))
