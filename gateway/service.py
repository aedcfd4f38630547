"""The gateway: its parts, put together."""

from ..link.clock import Clock
from ..link.service import Service
from ..link.tunnel.credentials import Trust
from ..profiles.dialect import load_dialect
from ..profiles.models.schedule import GatewayEvent
from .commands import Commands
from .config import GatewayConfig
from .dialler import Dialler
from .han_server import HanServer
from .keys import Keys
from .logbook import Logbook
from .management import Management
from .metering.host import Host
from .metering.service import Metering
from .opener import Opener
from .profile_store import ProfileStore
from .state import open_state
from .tunnels import TunnelTable
from .wakeup import WakeupReceiver


class Gateway(Service):
    """A Smart Meter Gateway for tests. Use it with `async with`; its parts exist from then on."""

    def __init__(self, config: GatewayConfig, clock: Clock | None = None) -> None:
        super().__init__()
        self.config = config
        self.clock = clock or Clock()

    async def start(self) -> None:
        config, clock = self.config, self.clock
        dialect = load_dialect(config.dialect)
        database = open_state(config.state)
        self.cleanup.callback(database.close)
        trust = self.trust = await self.add(Trust(config.with_state(config.state), clock))
        keys = self.keys = Keys(config, dialect, database, trust, clock)
        store = self.profiles = ProfileStore(config, dialect, database, clock)
        logbook = self.logbook = await self.add(Logbook(database, clock, keys.device_id))
        dialler = self.dialler = Dialler(keys, trust, logbook, clock)
        tunnels = self.tunnels = await self.add(TunnelTable(store, keys, logbook, clock, config.max_tunnels))
        self.han = await self.add(HanServer(config, dialect, store, keys, dialler, tunnels, logbook, clock))
        self.cleanup.push_async_callback(tunnels.close_all)  # Before the listeners close the legs that they accepted.
        self.opener = await self.add(Opener(store, dialler, tunnels, logbook, clock))
        self.management = await self.add(Management(store, keys, trust, dialler, logbook, clock))
        self.management.routes |= Commands(store, keys, tunnels, self.opener, logbook).routes()
        host = Host(store, keys, trust, dialler, logbook, self.opener.emit)
        self.metering = await self.add(Metering(config, host, clock))
        self.management.routes |= self.metering.routes()
        self.wakeup = await self.add(
            WakeupReceiver(config.wakeup, keys.device_id, store, trust, database, logbook, clock, self._wake_up)
        )
        ways = [f"{opening.upper()} on {listener.address}" for opening, listener in self.han.listeners.items()]
        if consumers := self.metering.consumer_interface:
            ways.append(f"consumers on {consumers.listener.address}")
        logbook.system("start", f"started: {', '.join([*ways, f'wake-up on {self.wakeup.address}'])}")

    def _wake_up(self) -> None:
        self.management.open()
        self.opener.emit(GatewayEvent.WAKE_UP)
