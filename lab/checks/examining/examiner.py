"""Meeting the examined device again and again, at the one address that was given."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Hashable
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ....base.address import Address
from ....base.errors import LinkError
from ....link.clock import Clock
from ....link.service import Service
from ....link.tunnel.channel import Channel, dial
from ....link.tunnel.listener import Listener
from ....link.tunnel.trace import Sink
from ....wire.engine import Engine
from ....wire.socks.frames import SOCKS_VERSION, TLS_METHOD, Reply, encode_request
from ....wire.tls.engine import TlsContext, TlsEngine
from ....wire.tls.policy import CONFORMANT
from .account import how_it_opened, how_it_went_on, what_we_did
from .alerts import AlertTally
from .dialogues import DRAFT_METHOD, Stance, ask_socks, serve_socks, shake_hands
from .encounter import MAX_RECEIVED_BYTES, SPOILT_RECORD, Encounter
from .evidence import MAX_SHOWN_BYTES, MAX_SHOWN_CHARACTERS, Evidence, keep
from .keys import CheckKeys
from .terms import Blocked, NotTested, Role, Speaks

T = TypeVar("T")

TLS_1_2 = replace(CONFORMANT, versions=("1.2",))
TLS_1_3 = replace(CONFORMANT, versions=("1.3",))
_WITHOUT_RENEGOTIATION_INFO = replace(TLS_1_2, sends_renegotiation_info=False)


@dataclass(frozen=True)
class Target:
    role: Role
    address: Address
    """Where a server is dialled, or where we wait for a client."""
    keys: CheckKeys
    server_name: str | None = None
    """What we ask a server for."""
    wait_s: float = 90
    """How long a client may take to connect."""
    settle_s: float = 2
    """How long a tunnel must stand to count as accepted."""
    speaks: Speaks | None = None
    """The protocol in the tunnel. None goes by the device's first bytes."""
    wan: "Target | None" = None
    """Where we play a gateway's aEMP."""
    aemp_addresses: tuple[Address, ...] = ()
    """The IP addresses that a gateway's profile has for the aEMP."""


@dataclass(frozen=True)
class Outcome:
    """A finished encounter, and whether the device took the connection."""

    met: Encounter
    accepted: bool
    held_open: bool
    problem: str

    @property
    def was_used(self) -> bool:
        """Whether it did more than finish the handshake and hang up."""
        return self.accepted and bool(self.held_open or self.met.unread or self.met.request or self.met.reply)


class Examiner(Service):
    def __init__(self, target: Target, clock: Clock, trace: Sink | None = None) -> None:
        super().__init__()
        self.target = target
        self.role = target.role
        self.address = target.address
        self.clock = clock
        self.usual = Stance(target.keys.identity, server_name=target.server_name)
        """The stance that gets a tunnel from this device."""
        self.connections = 0
        self.alerts = AlertTally()
        self.evidence: list[Evidence] = []
        """Of the check that is running."""
        self._trace = trace
        self._first: Outcome | None = None
        self._experiments: dict[Hashable, tuple[Any, list[Evidence]]] = {}
        self._recordings: list[list[Evidence]] = []
        self._arrivals: list[Channel] = []
        self._arrived = asyncio.Event()
        self._given_up = False

    async def start(self) -> None:
        if self.role in Role.CLIENT:
            self.address = (await self.add(Listener("the check", self.address, Engine, self._hold, self.clock))).address

    @property
    def first(self) -> Outcome:
        """The connection in which we behaved well."""
        assert self._first
        self.cite(*next(seen for result, seen in self._experiments.values() if result is self._first))
        return self._first

    async def get_acquainted(self) -> None:
        """Have one ordinary connection. With a server, go through the known deviations until one works."""
        if self.role is Role.SOCKS_GATEWAY:
            self.usual = replace(self.usual, method=TLS_METHOD)
        try:
            self._first = await self.attempt(**self.connecting(), linger=True)
            if self.role in Role.SERVER and not self._first.accepted:
                await self._find_a_way()
        except Blocked as absence:
            raise LinkError(str(absence)) from None

    def note(self, did: str, saw: str, data: bytes = b"") -> None:
        """Add to the running check's evidence."""
        did, saw = did[:MAX_SHOWN_CHARACTERS], saw[:MAX_SHOWN_CHARACTERS]
        self.cite(Evidence(self.clock.now(), did, saw, data[:MAX_SHOWN_BYTES]))

    def cite(self, *entries: Evidence) -> None:
        """Add what was seen earlier to the running check's evidence."""
        for kept in (self.evidence, *self._recordings):
            for entry in entries:
                keep(kept, entry)

    def connecting(self, name: str | None = None) -> dict[str, Any]:
        """The change of stance that has a SOCKS gateway open its WAN leg."""
        if self.role is not Role.SOCKS_GATEWAY:
            return {}
        return {"request": encode_request(Address(name or self.target.server_name or "", 443))}

    def require_handshake(self) -> Encounter:
        """A refusal proves nothing unless an ordinary connection succeeds."""
        if not self.first.accepted:
            raise Blocked("even an ordinary connection fails")
        return self.first.met

    def require_open_tunnel(self) -> None:
        if (reply := self.require_handshake().reply) and reply[1:2] != bytes([Reply.SUCCEEDED]):
            raise Blocked(f"the gateway opens no tunnel: it replies {reply[:2].hex(' ')}")
        if not self.first.held_open:
            raise NotTested(f"it ends each tunnel by itself within {self.target.settle_s:g} s")

    async def attempt(self, *, linger: bool = False, **changes: Any) -> Outcome:
        """Meet once with the usual stance so changed. The same stance is never tried twice."""

        async def experiment() -> Outcome:
            async with self.meet(**changes) as met:
                return await self.judge(met, linger=linger)

        return await self.once(replace(self.usual, **changes), experiment)

    async def once(self, name: Hashable, experiment: Callable[[], Awaitable[T]]) -> T:
        """Run an experiment that several checks read. Each of them gets its evidence."""
        if name not in self._experiments:
            self._recordings.append(seen := [])
            try:
                self._experiments[name] = await experiment(), seen
            finally:
                self._recordings.pop()
        result, seen = self._experiments[name]
        self.cite(*seen)
        return result

    async def judge(self, met: Encounter, *, linger: bool) -> Outcome:
        # In TLS 1.3 a client finishes before the server has judged it.
        undecided = self.role in Role.SERVER and met.options is None and met.tls.parameters.version == "TLSv1.3"
        if not met.problem and (linger or undecided):
            await met.until(lambda: met.ended, self.target.settle_s)
        accepted = not met.problem and not met.tls.error
        return Outcome(met, accepted, not met.ended, met.problem or met.why_ended("after the handshake"))

    @asynccontextmanager
    async def meet(self, **changes: Any) -> AsyncGenerator[Encounter]:
        stance = replace(self.usual, **changes)
        context = TlsContext(stance.identity, server=self.role in Role.CLIENT, policy=stance.policy)
        if stance.tune:
            context.tune(stance.tune)
        # Checks judge the certificate afterwards.
        tls = (
            stance.engine(context, stance) if stance.engine else TlsEngine(context, lambda _: None, stance.server_name)
        )
        channel = await self.connect()
        self.connections += 1
        met = Encounter(
            channel, tls, self.clock, framed=self.role in Role.FRAMED, split=stance.split, trace=self._trace
        )
        met.after_first_flight = SPOILT_RECORD if stance.data_in_handshake else b""
        met.holds_last_flight, met.empty_frames = stance.hold_last_flight, stance.empty_frames
        opened_s = None
        try:
            if self.role is Role.SOCKS_CLS:
                await serve_socks(met, stance, self.clock)
            elif self.role is Role.SOCKS_GATEWAY:
                await ask_socks(met, stance, self.clock)
            else:
                await shake_hands(met)
            self.note(what_we_did(self.role, stance, self.usual), *how_it_opened(met))
            opened_s = self.clock.monotonic_s()
            yield met
        except asyncio.CancelledError:
            channel.abort()
            raise
        finally:
            await met.leave()
            did = ", then ".join([what_we_did(self.role, stance, self.usual), *met.deeds])
            self.alerts.add(met, did, self.clock.now())
            if opened_s is not None and (met.deeds or not met.problem):
                went_on = how_it_went_on(met, opened_s, self.clock.monotonic_s())
                self.note(f"then we {', '.join(met.deeds) or 'watched'}", went_on, met.plain)
            if channel.received_bytes > MAX_RECEIVED_BYTES:
                raise Blocked(f"it sent more than {MAX_RECEIVED_BYTES >> 20} MiB in one connection")

    @asynccontextmanager
    async def tunnel(self, **changes: Any) -> AsyncGenerator[Encounter]:
        """An open tunnel, for a check of what happens in it."""
        self.require_open_tunnel()
        async with self.meet(**self.connecting() | changes) as met:
            if met.problem or met.ended:
                raise Blocked(f"this time there was no tunnel: {met.problem or met.why_ended('at once')}")
            yield met

    async def next_arrival(self) -> Channel | None:
        """Wait for a client's next connection, and leave it for the next meeting. A port probe does not count."""
        deadline_s = self.clock.monotonic_s() + (0 if self._given_up else self.target.wait_s)
        while True:
            self._arrivals = [each for each in self._arrivals if not each.closing]
            if talking := next((each for each in self._arrivals if each.received_bytes), None):
                self._given_up = False
                return talking
            if (left_s := deadline_s - self.clock.monotonic_s()) <= 0:
                self._given_up = True
                self.note(f"we waited for it on {self.address}", "it did not connect")
                return None
            self._arrived.clear()
            await self.clock.wait(self._arrived, min(left_s, 0.05) if self._arrivals else left_s)

    async def connect(self) -> Channel:
        """A bare connection with the device, for a check that writes every byte itself."""
        if self.role in Role.SERVER:
            try:
                return await dial(self.address, Engine(), self.clock)
            except LinkError as error:
                self.note(f"we dialled {self.address}", str(error))
                raise Blocked(str(error)) from error
        if (channel := await self.next_arrival()) is None:
            again = " again" if self.connections else ""
            raise Blocked(f"no CLS connected{again} to {self.address} within {self.target.wait_s:g} s")
        self._arrivals.remove(channel)
        return channel

    async def _hold(self, channel: Channel) -> None:
        self._arrivals.append(channel)
        self._arrived.set()
        await channel.wait_ended()

    async def _find_a_way(self) -> None:
        option_lists: list[bytes | None] = [b""]
        if self.role is Role.SOCKS_GATEWAY:
            option_lists.append(None)
            if self.first.met.greeting != bytes([SOCKS_VERSION, self.usual.method or TLS_METHOD]):
                draft = await self.attempt(**self.connecting(), method=DRAFT_METHOD, linger=True)
                if draft.met.greeting != bytes([SOCKS_VERSION, DRAFT_METHOD]):
                    return
                self.usual, self._first = replace(self.usual, method=DRAFT_METHOD), draft
        policies = [CONFORMANT, TLS_1_2]
        for policy in policies:
            for options in option_lists:
                outcome = await self.attempt(**self.connecting(), policy=policy, options=options, linger=True)
                if outcome.accepted:
                    self.usual, self._first = replace(self.usual, policy=policy, options=options), outcome
                    return
                is_suspect = getattr(outcome.met.tls.error, "alert", None) == "illegal parameter"
                if is_suspect and self.role in Role.GATEWAY and _WITHOUT_RENEGOTIATION_INFO not in policies:
                    policies.append(_WITHOUT_RENEGOTIATION_INFO)
