"""An aEMP's config with its PKI, and MQTT clients that reach it as gateways' tunnels do."""

import asyncio
import time
from datetime import UTC, datetime

from smgwkit.aemp import AempConfig
from smgwkit.aemp.front.config import FrontConfig
from smgwkit.link.tunnel.channel import dial
from smgwkit.link.tunnel.mqtt import MqttSession
from smgwkit.pki.ca.authority import Pki
from smgwkit.wire.messages import Acknowledgement, GridState, Prices, Status, topic
from smgwkit.wire.tls.engine import TlsContext, TlsEngine
from support.wiring import START, accept_anyone

PLAIN = {"levels": {"grid": "none"}}
TOKEN, PASSWORD = "token-of-the-test", "password-of-the-test"
WEB = {"listen": "127.0.0.1:0", "tokens": [TOKEN], "password": PASSWORD}
PLACES = {"a": ("t1", "north"), "b": ("t1", "north"), "c": ("t2", "north"), "d": ("t3", "south")}


class Estate:
    """Four sites and a stranger, whose certificates hold both at `START` and in real time."""

    def __init__(self, folder, places=PLACES):
        self.pki = Pki.init(folder, now=START)
        self.tunnel = {"listen": "127.0.0.1:0", "trust": self.pki.trust_path, "recheck_seconds": 86400}
        until = min(datetime(START.year + 4, 1, 1, tzinfo=UTC), self.pki.trusted_certificates()[-1].not_valid_after_utc)
        aemp = self.pki.issue("emt", "fleet", now=START, not_after=until)
        self.tunnel |= {"certificate": aemp.certificate_path, "key": aemp.key_path}
        with self.pki.batch():
            self.gateways = {
                name: self.pki.issue("gateway", f"EKIT1{number:09}", now=START, not_after=until)
                for number, name in enumerate([*places, "stranger"])
            }
        self.sites = {
            name: {"certificate": self.gateways[name].certificate_path, "transformer": lower, "substation": upper}
            for name, (lower, upper) in places.items()
        }

    def config(self, state, **changes):
        values = {"tunnel": self.tunnel, "state": state, "sites": self.sites, "protection": PLAIN}
        return AempConfig.model_validate(values | changes)

    def front_config(self, **changes):
        return FrontConfig.model_validate({"tunnel": self.tunnel, "sites": self.sites} | changes)

    async def tunnel_to(self, address, name, clock):
        return await dial(address, TlsEngine(TlsContext(self.gateways[name], server=False), accept_anyone), clock)

    async def connect(self, address, name, clock, *filters, client_id="ems", acknowledges=True, **options):
        client = Client(name, clock, acknowledges)
        channel = await self.tunnel_to(address, name, clock)
        client.session = await MqttSession.open(channel, clock, client_id, client.receive, **options)
        await client.session.subscribe(*(filters or [f"sites/{name}/down/#"]))
        return client


class Client:
    def __init__(self, name, clock, acknowledges):
        self.name, self.clock, self.acknowledges = name, clock, acknowledges
        self.messages, self.states, self.prices = [], [], []

    def receive(self, message):
        self.messages.append((message.topic, message.payload))
        if message.topic == topic(self.name, "down", "prices"):
            self.prices.append(Prices.decode(message.payload))
        elif message.topic == topic(self.name, "down", "grid") and message.payload.startswith(b"{"):
            self.states.append(GridState.decode(message.payload))
            if self.acknowledges:
                self.send(Acknowledgement(id=self.states[-1].id, at=self.clock.now()))

    @property
    def phase(self):
        return self.states[-1].phase if self.states else None

    @property
    def closed(self):
        return self.session.channel.closing

    def send(self, message):
        return self.session.publish(topic(self.name, "up", message.kind), message.encode())

    def report(self, power_w, **more):
        return self.send(Status(**{"at": self.clock.now(), "power_w": power_w} | more))


async def eventually(condition, what="a condition", timeout_s=90):
    """Wait in real time, for tests with outside programs."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.01)
    return result
