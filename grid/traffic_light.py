"""From an estimate to green, yellow or red, with hysteresis, and to each site's quota."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ..base.config import ConfigModel, Seconds
from ..base.errors import InputError
from ..base.times import Instant
from ..wire.messages import Phase
from ..wire.states import ceiling_w
from .estimation import Estimate
from .network import Network
from .numerics import Floats
from .quotas import Threshold, WhatIf, fair_quotas

_ORDER = [Phase.GREEN, Phase.YELLOW, Phase.RED]
_HELD_BACK_SHARE = 0.5
_WORTH_A_RAISE = 1.1


class ControlledSite(ConfigModel):
    bus: str
    """The name or index of its bus in the network."""
    guaranteed_w: float = Field(default=4200, ge=0)
    max_w: float = Field(default=11000, gt=0, le=1e9)
    """The most that its controlled devices can draw."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.guaranteed_w > self.max_w:
            raise ValueError("guaranteed_w is above max_w")
        return self


class ExpectedPeak(ConfigModel):
    start: Instant
    end: Instant

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end is not after start")
        return self


class PhaseRules(ConfigModel):
    green: Threshold = Threshold(loading_percent=70, voltage_pu=0.94)
    """Yellow ends once the feeder would stay within this without any quota."""
    yellow: Threshold = Threshold(loading_percent=90, voltage_pu=0.92)
    """Yellow begins where the sites' wishes would pass this. Quotas fill up to it, and red ends within it."""
    red: Threshold = Threshold(loading_percent=100, voltage_pu=0.90)
    """Red begins where the feeder is past this now."""
    hold_seconds: Seconds = 600
    """How long things must look better before a phase is eased or quotas are raised."""
    lead_seconds: Seconds = 300
    """How long before an expected peak its quotas are sent."""
    expected_peaks: tuple[ExpectedPeak, ...] = ()
    """Times at which every site may start at once, such as the cheapest hour."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if not self.green.loading_percent < self.yellow.loading_percent < self.red.loading_percent:
            raise ValueError("loading_percent must rise from green to yellow to red")
        if not self.green.voltage_pu > self.yellow.voltage_pu > self.red.voltage_pu:
            raise ValueError("voltage_pu must fall from green to yellow to red")
        return self


@dataclass(frozen=True)
class SitePower:
    """The controlled power of a site now, and what it says it could add at once."""

    power_w: float
    increasable_w: float = 0
    limit_w: float | None = None
    """What holds there while the loop has a command at the site. Someone else's limit can put it below the quota."""


@dataclass(frozen=True)
class Decision:
    phase: Phase
    quotas_w: dict[str, float]
    """Empty in green."""
    reason: str
    guarantees_fit: bool = True
    """False where the guaranteed minimums alone, all used at once, would pass the red threshold."""

    def commands_the_same(self, other: "Decision | None") -> bool:
        return other is not None and (self.phase, self.quotas_w) == (other.phase, other.quotas_w)


class TrafficLight:
    """Judges by what the sites would draw if free. Judged by what they do draw, every quota would end itself."""

    def __init__(self, network: Network, sites: Mapping[str, ControlledSite], rules: PhaseRules) -> None:
        self.decision = Decision(Phase.GREEN, {}, "nothing is known yet")
        self.nodes: dict[str, int] = {}
        for name, site in sites.items():
            try:
                bus = network.find("bus", site.bus)
            except ValueError as error:
                raise InputError(f"site {name}: {error}") from None
            if bus not in network.nodes:
                raise InputError(f"site {name}: {bus} is not energised in the network")
            self.nodes[name] = network.nodes[bus]
        self._rules = rules
        self._guaranteed_w = np.array([site.guaranteed_w for site in sites.values()], dtype=np.float64)
        self._max_w = np.array([site.max_w for site in sites.values()], dtype=np.float64)
        self._better_since: datetime | None = None

    def controlled_kw(self, powers: Mapping[str, SitePower]) -> dict[int, float]:
        by_node = dict.fromkeys(self.nodes.values(), 0.0)
        for name, power_w in zip(self.nodes, self._present_w(powers), strict=True):
            by_node[self.nodes[name]] += float(power_w) / 1000
        return by_node

    def decide(self, estimate: Estimate, powers: Mapping[str, SitePower]) -> Decision:
        """Tighten at once, and ease only after the hold time. `powers` lacks the sites whose power is unknown."""
        what_if = WhatIf(estimate, list(self.nodes.values()), self._present_w(powers), self._max_w)
        proposal = self._propose(what_if, estimate.at, powers)
        if self._eases(proposal):
            self._better_since = self._better_since or estimate.at
            if (estimate.at - self._better_since).total_seconds() < self._rules.hold_seconds:
                self.decision = replace(self.decision, reason=f"{proposal.reason}; waiting out the hold time")
                return self.decision
        self._better_since = None
        self.decision = proposal
        return proposal

    def _propose(self, what_if: WhatIf, at: datetime, powers: Mapping[str, SitePower]) -> Decision:
        rules, phase = self._rules, self.decision.phase
        fit = what_if.strain(self._guaranteed_w, rules.red).ratio <= 1
        present = what_if.strain(self._present_w(powers), rules.yellow if phase is Phase.RED else rules.red)
        if present.ratio > 1:
            return Decision(Phase.RED, self._named(self._guaranteed_w), f"now, {present.description}", fit)
        wished = what_if.strain(self._wished_w(at, powers), rules.yellow if phase is Phase.GREEN else rules.green)
        reason = f"without quotas, {wished.description}"
        if wished.ratio <= 1 and phase is not Phase.RED:
            return Decision(Phase.GREEN, {}, reason, fit)
        quotas_w = fair_quotas(what_if, self._guaranteed_w, self._max_w, rules.yellow)
        if phase is Phase.YELLOW and self._can_stay(what_if, quotas_w):
            quotas_w = self._quotas_in_force()
        return Decision(Phase.YELLOW, self._named(quotas_w), reason, fit)

    def _can_stay(self, what_if: WhatIf, fair_w: Floats) -> bool:
        """Each new command ends the sites' trades and makes them plan again, so small changes are not sent."""
        in_force, yellow, red = self._quotas_in_force(), self._rules.yellow, self._rules.red
        halfway = Threshold(
            loading_percent=(yellow.loading_percent + red.loading_percent) / 2,
            voltage_pu=(yellow.voltage_pu + red.voltage_pu) / 2,
        )
        is_safe = (in_force <= fair_w).all() or what_if.strain(in_force, halfway).ratio <= 1
        return bool(is_safe and (in_force >= self._guaranteed_w).all() and (fair_w <= _WORTH_A_RAISE * in_force).all())

    def _eases(self, proposal: Decision) -> bool:
        old = self.decision
        if proposal.phase is not old.phase:
            return _ORDER.index(proposal.phase) < _ORDER.index(old.phase)
        no_cut = all(quota_w >= old.quotas_w.get(name, np.inf) for name, quota_w in proposal.quotas_w.items())
        return no_cut and not proposal.commands_the_same(old)

    def _present_w(self, powers: Mapping[str, SitePower]) -> Floats:
        """A silent site's power stays a part of the base load, which errs on the safe side."""
        return np.array([powers[name].power_w if name in powers else 0.0 for name in self.nodes], dtype=np.float64)

    def _wished_w(self, at: datetime, powers: Mapping[str, SitePower]) -> Floats:
        lead, present_w = timedelta(seconds=self._rules.lead_seconds), self._present_w(powers)
        most_w = np.maximum(present_w, self._max_w)
        if any(peak.start - lead <= at < peak.end for peak in self._rules.expected_peaks):
            return most_w
        increasable_w = np.array([powers[name].increasable_w if name in powers else 0.0 for name in self.nodes])
        wished_w = np.minimum(present_w + increasable_w, most_w)
        if self.decision.phase is Phase.GREEN:
            return wished_w
        limits_w = np.array([ceiling_w(powers[name].limit_w if name in powers else None) for name in self.nodes])
        uses_its_limit = present_w >= _HELD_BACK_SHARE * np.minimum(self._quotas_in_force(), limits_w)
        # Below the guarantee a car may be unable to charge at all, so drawing nothing does not show that none waits.
        return np.where(uses_its_limit | (limits_w < self._guaranteed_w), most_w, wished_w)

    def _quotas_in_force(self) -> Floats:
        quotas = zip(self.nodes, self._max_w, strict=True)
        return np.array([self.decision.quotas_w.get(name, max_w) for name, max_w in quotas], dtype=np.float64)

    def _named(self, quotas_w: Floats) -> dict[str, float]:
        return dict(zip(self.nodes, quotas_w.tolist(), strict=True))
