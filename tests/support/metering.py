"""A gateway with simulated meters, a GWA and a passive EMP, on the simulated clock."""

from contextlib import AsyncExitStack

from smgwkit.aemp.metering.receiver import ReceiverConfig, ReportReceiver
from smgwkit.gateway.config import GatewayConfig
from smgwkit.gateway.service import Gateway
from smgwkit.gwa.admin import Operator
from smgwkit.gwa.config import GwaConfig
from smgwkit.gwa.service import Gwa
from smgwkit.lab.devices.meters import IecMeter
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.pki.ca.authority import Pki
from smgwkit.profiles.builder import Partner, admin_profiles
from smgwkit.profiles.files import write_profiles
from smgwkit.profiles.models.connections import ProfileSet
from smgwkit.profiles.models.pinned import PinnedCertificate

GATEWAY_ID = "EKIT0000000001"
IMPORT, EXPORT, POWER, VOLTAGE = "1-0:1.8.0", "1-0:2.8.0", "1-0:16.7.0", "1-0:32.7.0"


def meter_profile(name, device, **fields):
    is_iec = isinstance(device, IecMeter)
    return {
        "id": name,
        "tcp": device.address,
        **({"protocol": "IEC-62056-21"} if is_iec else {"protocol": "M-Bus", "primary_address": device.bus_address}),
        "values": [{"obis": obis} for obis in (IMPORT, EXPORT, POWER, VOLTAGE)],
        "consumer_id": "anna",
        **fields,
    }


def evaluation_profile(name, taf, meter="house", obis=(IMPORT,), **fields):
    return {
        "id": name,
        "taf": taf,
        "channels": [{"meter": meter, "obis": each} for each in obis],
        "metering_point": f"point-{meter}",
        "consumer_id": "anna",
        "wan_profiles": ["emp"],
        **fields,
    }


class Rig(AsyncExitStack):
    def __init__(self, folder, start, clock=None):
        super().__init__()
        self.folder = folder
        self.clock = clock or SimulatedClock(start)
        self.pki = Pki.init(folder / "pki", now=start, gateway_id=GATEWAY_ID)
        self.emp_address, self.management, self.wakeup = free_address(), free_address(), free_address()
        self.trust = {"trust": self.pki.trust_path, "crl": self.pki.crl_path, "recheck_seconds": 86400}

    def file(self, name):
        return self.folder / "pki" / name

    def gateway(self, dialect=None, **profiles):
        emp = {
            "id": "emp",
            "scenario": "INFO-REPORT",
            "role": "passive-emt",
            "addresses": [f"https://{self.emp_address}/emp"],
            **{
                f"{use}_certificate": PinnedCertificate.read(self.file(f"aemp/{use}.crt"))
                for use in ("tls", "sig", "enc")
            },
        }
        gwa = Partner(self.management, *(self.file(f"gwa/{use}.crt") for use in ("tls", "sig", "enc")))
        admin = admin_profiles(gwa, free_address())
        write_profiles(
            self.folder / "profiles.yaml", admin.merged(ProfileSet.model_validate({"wan": [emp], **profiles}))
        )
        config = GatewayConfig(
            keys=self.file("gateway"),
            profiles=self.folder / "profiles.yaml",
            state=self.folder / "state",
            dialect=dialect,
            socks=None,
            wakeup=self.wakeup,
            consumer_interface={"listen": "127.0.0.1:0"},
            **self.trust,
        )
        return Gateway(config, self.clock)

    def receiver_config(self, **fields):
        defaults = {
            "listen": self.emp_address,
            "certificate": self.file("aemp/tls.crt"),
            "key": self.file("aemp/tls.key"),
            "enc_certificate": self.file("aemp/enc.crt"),
            "enc_key": self.file("aemp/enc.key"),
            "senders": [self.file("gateway/sig.crt")],
            "database": self.folder / "readings.db",
        }
        return ReceiverConfig(**{**defaults, **self.trust, **fields})

    def receiver(self, **fields):
        return ReportReceiver(self.receiver_config(**fields), self.clock)

    async def start(self, part):
        return await self.enter_async_context(part)

    async def operator(self):
        self.gwa_config = GwaConfig(
            keys=self.file("gwa"),
            management=self.management,
            api=free_address(),
            gateways={GATEWAY_ID: self.wakeup},
            **self.trust,
        )
        await self.start(Gwa(self.gwa_config, self.clock))
        return Operator(self.gwa_config, self.clock)
