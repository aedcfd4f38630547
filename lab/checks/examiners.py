"""Examiners that adapt every meeting to a dialect, in all that the running check does not set itself."""

from collections.abc import AsyncGenerator
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import Any

from ...link.clock import Clock
from ...link.tunnel.ends import han_policy_of
from ...link.tunnel.trace import Sink
from ...pki.describe import curve_of
from ...profiles.dialect import Dialect
from ...wire.socks.frames import State, frame
from ...wire.tls.bare.records import GCM_SUITES
from ...wire.tls.policy import CURVES
from .examining.encounter import Encounter
from .examining.examiner import Examiner, Outcome, Target
from .examining.terms import NotTested, Role

CLOSE_S = 5  # REQ.TA.SOCKSTLS.ClosingHandshake.20


def examiner_for(target: Target, clock: Clock, trace: Sink | None, vendor: Dialect | None) -> Examiner:
    if target.role in Role.GATEWAY:
        return _GatewaysExaminer(target, clock, trace)
    if vendor and target.role is not Role.AEMP:
        return _VendorsGateway(target, clock, trace, vendor)
    return Examiner(target, clock, trace)


class _Adapting(Examiner):
    async def attempt(self, *, linger: bool = False, **changes: Any) -> Outcome:
        return await super().attempt(linger=linger, **self._adapted(changes))

    @asynccontextmanager
    async def meet(self, **changes: Any) -> AsyncGenerator[Encounter]:
        async with super().meet(**self._adapted(changes)) as met:
            yield met
            await self._say_goodbye(met)

    def _adapted(self, changes: dict[str, Any]) -> dict[str, Any]:
        raise NotImplementedError

    async def _say_goodbye(self, met: Encounter) -> None:
        """Where that is not by close_notify."""


class _GatewaysExaminer(_Adapting):
    """Once a gateway has refused renegotiation_info, its refusal of a hello with it proves nothing else."""

    def _adapted(self, changes: dict[str, Any]) -> dict[str, Any]:
        stance = replace(self.usual, **changes)
        policy = stance.policy
        if self.usual.policy.sends_renegotiation_info or min(policy.versions) == "1.3":
            return changes
        has_suite = any(suite.name in policy.suites for suite in GCM_SUITES.values())
        is_ordinary = min(policy.versions) == "1.2" and set(policy.curves) <= set(CURVES) and has_suite
        if stance.tune or stance.engine or policy.allow_renegotiation or not is_ordinary:
            raise NotTested("the gateway refuses renegotiation_info, and we cannot do this without sending it")
        return changes | {"policy": replace(policy, sends_renegotiation_info=False)}


class _VendorsGateway(_Adapting):
    def __init__(self, target: Target, clock: Clock, trace: Sink | None, dialect: Dialect) -> None:
        super().__init__(target, clock, trace)
        self._dialect, self._policy = dialect, han_policy_of(dialect)
        if self.role is Role.SOCKS_CLS:
            options = b"" if dialect.socks.option_exchange else None
            self.usual = replace(self.usual, method=dialect.socks.method, options=options)

    async def _say_goodbye(self, met: Encounter) -> None:
        is_open = met.tls.established and not (met.ended or met.muted)
        if is_open and self.role is Role.SOCKS_CLS and self._dialect.socks.empty_closing_frame:
            met.deeds.append("sent an empty closing frame")
            met.write(frame(State.CLOSING, b""))
            met.muted = True
            await met.closes_within(CLOSE_S)

    def _adapted(self, changes: dict[str, Any]) -> dict[str, Any]:
        stance, curves = replace(self.usual, **changes), self._policy.curves
        shown = curve_of(stance.identity.certificate) if stance.identity else None
        if shown in CURVES and shown not in curves:
            raise NotTested(f"a gateway of the dialect {self._dialect.name} has no key on {shown}")
        policy = replace(
            stance.policy,
            curves=curves if stance.policy.curves == CURVES else stance.policy.curves,
            refuses_renegotiation_info=self._policy.refuses_renegotiation_info,
        )
        return changes | {"policy": policy}
