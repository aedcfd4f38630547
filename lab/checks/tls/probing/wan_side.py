"""Playing a gateway's aEMP, to meet the gateway as a TLS client in the WAN."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from .....base.address import Address
from .....base.errors import LinkError
from .....link.tunnel.channel import OPEN_TIMEOUT_S, Channel
from .....link.tunnel.listener import Listener
from .....pki.identity import Identity
from .....wire.engine import Engine
from .....wire.tls.engine import TlsContext, TlsEngine
from ...examining.examiner import Examiner, Target
from ...examining.keys import CheckKeys, KeyFolder
from ...examining.terms import Blocked, NotTested, Role

_LAST_TUNNEL_S = 5


def with_wan_side(targets: list[Target], listen: Address | None, pki: Path | None) -> list[Target]:
    """A gateway has one WAN side, so we reach it through its first port."""
    if listen is None:
        return targets
    certificate = KeyFolder.find(pki).pki / "aemp" / "tls.crt"
    keys = CheckKeys(Identity.load(certificate, certificate.with_suffix(".key")))
    return [replace(targets[0], wan=Target(Role.SNI_CLS, listen, keys, wait_s=OPEN_TIMEOUT_S)), *targets[1:]]


class WanSide(Examiner):
    """Has the gateway dial by asking it for a tunnel. For all other tunnels it is an aEMP that echoes."""

    def __init__(self, han: Examiner, target: Target) -> None:
        super().__init__(replace(target, settle_s=han.target.settle_s), han.clock, han._trace)
        self._han = han
        self._context = TlsContext(target.keys.identity, server=True)
        self._is_calling = False
        self._tunnel: asyncio.Task[None] | None = None

    async def start(self) -> None:
        listener = Listener("the check's aEMP", self.address, self._next_engine, self._serve, self.clock)
        self.address = (await self.add(listener)).address

    async def connect(self) -> Channel:
        await self.hang_up()
        self._is_calling, self._tunnel = True, self.spawn(self._hold_a_tunnel())
        try:
            return await super().connect()
        except Blocked:
            raise Blocked(f"it did not dial {self.address}; is that the aEMP's address in its proxy profile?") from None
        finally:
            self._is_calling = False

    async def hang_up(self) -> None:
        """The gateway should end the HAN leg with the WAN leg. It may allow only one tunnel at a time."""
        if tunnel := self._tunnel:
            timer = self.clock.call_later(_LAST_TUNNEL_S, tunnel.cancel)
            await asyncio.wait([tunnel])
            timer.cancel()

    async def _hold_a_tunnel(self) -> None:
        with suppress(NotTested):
            async with self._han.meet(**self._han.connecting()) as met:
                await met.until(lambda: met.ended or met.problem, 4 * OPEN_TIMEOUT_S)

    def _next_engine(self) -> Engine:
        return Engine() if self._is_calling else TlsEngine(self._context, lambda _chain: None)

    async def _serve(self, channel: Channel) -> None:
        if not isinstance(channel.engine, TlsEngine):
            await self._hold(channel)
            return
        with suppress(LinkError):
            while data := await channel.read():
                channel.write(data)
                await channel.drain()


async def wan_side_of(examiner: Examiner) -> WanSide | None:
    """It listens from the first call on, since the gateway's other tunnels need an aEMP too."""

    async def start() -> WanSide | None:
        return examiner.target.wan and await examiner.add(WanSide(examiner, examiner.target.wan))

    return await examiner.once(WanSide, start)
