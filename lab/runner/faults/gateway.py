"""What a gateway does to its tunnels: cuts, SOCKS refusals, and the known departures from the standard."""

from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import ExitStack, asynccontextmanager, contextmanager
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

from pydantic import Field

from ....base.config import Seconds
from ....base.errors import InputError
from ....gateway import Gateway
from ....profiles.models.connections import ProfileSet
from ....wire.socks.frames import Deviations, Reply
from ...laboratory import Site
from ..needs import Need, our_gateway
from ..record import TunnelRecord
from ..run import Run
from ..step import Fault, Firing

T = TypeVar("T")


@contextmanager
def subscribed(callbacks: list[T], callback: T) -> Generator[None]:
    callbacks.append(callback)
    try:
        yield
    finally:
        callbacks.remove(callback)


def cut_tunnels(sites: list[Site]) -> None:
    """Make the ends connect again, so that a fault of the opening shows."""
    for site in sites:
        for tunnel in site.gateway.service.tunnels.all():
            tunnel.close("the scenario cut it")


class _Cut(Fault):
    """The GWA shortens a limit of the proxy profiles, so the gateway cuts exactly as it would by itself."""

    once: ClassVar[bool] = True
    field: ClassVar[str]
    needs: ClassVar[tuple[Need, ...]] = (our_gateway,)
    reason: ClassVar[str]

    seconds: Seconds = Field(default=30, ge=1, le=172_800)

    @asynccontextmanager
    async def inject(self, run: Run, fire: Firing) -> AsyncGenerator[None]:
        sites = {site.name: site for site in self.sites(run)}

        async def put(**changes: Any) -> None:
            for site in sites.values():
                proxies = [proxy.model_copy(update=changes) for proxy in site.plan.tunnel_profiles.proxy]
                await run.lab.operator.change_profiles(site.plan.gateway_id, ProfileSet.of(proxies))

        def notice(tunnel: TunnelRecord) -> None:
            if tunnel.site in sites and self.reason in tunnel.reason:
                fire(f"a tunnel was closed: {tunnel.reason}")

        with subscribed(run.observer.on_tunnel, notice):
            await put(**{self.field: self.seconds})
            yield
        await put()


class SessionCut(_Cut):
    """The 48-hour cut, brought forward: it ends tunnels that are `seconds` old."""

    name: ClassVar[str] = "session-cut"
    field: ClassVar[str] = "max_session_seconds"
    reason: ClassVar[str] = "session limit"


class IdleCut(_Cut):
    """The gateway ends tunnels that are silent for `seconds`."""

    name: ClassVar[str] = "idle-cut"
    field: ClassVar[str] = "idle_timeout_seconds"
    reason: ClassVar[str] = "idle"


class _SocksFault(Fault):
    """It begins by cutting the HKS3 tunnels, and outlasts a restart of the gateway."""

    needs: ClassVar[tuple[Need, ...]] = (our_gateway,)

    def hook(self, gateway: Gateway, fire: Firing) -> tuple[list[Any], Callable[..., Any]]:
        """The gateway's list of hooks, and what to put into it."""
        raise NotImplementedError

    @asynccontextmanager
    async def inject(self, run: Run, fire: Firing) -> AsyncGenerator[None]:
        if not (sites := [site for site in self.sites(run) if site.plan.hks == 3]):
            raise InputError(f"{self.name} needs a site with HKS3")
        with ExitStack() as hooks:

            def install(gateway: Gateway) -> None:
                hooks.enter_context(subscribed(*self.hook(gateway, fire)))

            for site in sites:
                install(site.gateway.service)
                hooks.enter_context(subscribed(site.gateway.on_start, install))
            cut_tunnels(sites)
            yield


class SocksReply(_SocksFault):
    """The gateway answers CONNECT with this error code."""

    name: ClassVar[str] = "socks-reply"
    once: ClassVar[bool] = True

    code: int = Field(ge=1, le=8)

    def hook(self, gateway: Gateway, fire: Firing) -> tuple[list[Any], Callable[..., Any]]:
        return gateway.han.force_reply, lambda: fire(f"CONNECT got reply {self.code:#04x}") and Reply(self.code)


class _Deviation(_SocksFault):
    change: ClassVar[dict[str, Any]]

    def hook(self, gateway: Gateway, fire: Firing) -> tuple[list[Any], Callable[..., Any]]:
        def deviate(usual: Deviations) -> Deviations:
            return replace(usual, **self.change) if self.applies(fire) else usual

        return gateway.han.deviate, deviate

    def applies(self, fire: Firing) -> bool:
        return fire("a CLS connected, and met it")


class DraftMethod(_Deviation):
    """The gateway wants the draft's method id, 0x86."""

    name: ClassVar[str] = "socks-method-86"
    change: ClassVar[dict[str, Any]] = {"method": 0x86}


class NoOptionExchange(_Deviation):
    """The gateway knows no option exchange, and refuses a client that begins one."""

    name: ClassVar[str] = "socks-no-options"
    change: ClassVar[dict[str, Any]] = {"option_exchange": False}


class EmptyClose(_Deviation):
    """The gateway closes each new tunnel after `seconds`, with a frame that holds no TLS alert."""

    name: ClassVar[str] = "socks-empty-close"
    once: ClassVar[bool] = True
    change: ClassVar[dict[str, Any]] = {"empty_closing_frame": True}

    seconds: Seconds = Field(default=1, gt=0)

    def applies(self, fire: Firing) -> bool:
        return not fire.over.is_set()

    @asynccontextmanager
    async def inject(self, run: Run, fire: Firing) -> AsyncGenerator[None]:
        sites = {site.name: site for site in self.sites(run) if site.plan.hks == 3}

        def close(tunnel: TunnelRecord) -> None:
            if not tunnel.closed_at and fire("a tunnel was closed with the frame 01 04 00 00"):
                cut_tunnels([sites[tunnel.site]])

        def notice(tunnel: TunnelRecord) -> None:
            if tunnel.site in sites and not tunnel.closed_at:
                run.observer.cleanup.callback(run.clock.call_later(self.seconds, lambda: close(tunnel)).cancel)

        with subscribed(run.observer.on_tunnel, notice):
            async with super().inject(run, fire):
                yield
