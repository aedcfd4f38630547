"""A house behind a real gateway, with real aEMPs."""

from smgwkit.aemp import Aemp, AempConfig
from support.bench import GATEWAY_ID, Bench
from support.fleets import PLAIN

SITE = "house-1"


class Street(Bench):
    def __init__(self, house):
        super().__init__(house.folder / "street", house.clock)
        self.house = house

    def link(self, hks=3, **changes):
        return {"tunnel": self.cls_fields(hks, retry_seconds=(10, 15)), "protection": PLAIN, **changes}

    async def start_aemp(self, name="aemp", identity=None, listen=None, **changes):
        settings = {"sites": {SITE: {"gateway_id": GATEWAY_ID}}, "protection": PLAIN, "state": self.folder / name}
        config = AempConfig.model_validate(settings | {"tunnel": self.emt_fields(identity, listen)} | changes)
        return await self.enter_async_context(Aemp(config, self.clock))

    async def open(self, hks=3, aemp=None, wallbox=None, **link):
        """One aEMP, and a car that is charging."""
        self.aemp = await self.start_aemp(**aemp or {})
        await self.start_gateway(self.profiles(hks))
        await self.house.charging(aemps=[self.link(hks, **link)], wallbox=wallbox)
        assert self.house.ems.connected
        return self.aemp

    async def cut(self):
        await self.gateway.stop()
        await self.house.wait(1)
