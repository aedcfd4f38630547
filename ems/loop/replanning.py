"""Keeps the plan current, off the event loop. Obeying a limit never depends on it."""

import asyncio
import logging
import math
import sys
from collections.abc import Sequence
from datetime import datetime, timedelta

from ...link.clock import Clock
from ...link.service import Service
from ..control.config import HouseConfig
from ..control.limits import OPEN_PMIN_LASTS, Limits
from ..planning import Device, Plan, PlanRequest, PowerSpan, Vehicle, plan
from ..records.prices import PriceBook
from .controller import Controller

log = logging.getLogger(__name__)

# How long the measured base load is taken to last, and by how much it must differ to be worth a new plan.
_BASE_LOAD_LASTS = timedelta(minutes=30)
_BASE_LOAD_CHANGE_W = 500
_BASE_LOAD_PAUSE_S = 60.0
_HORIZON = timedelta(days=15)
_RETRY_S = 60.0
# For devices without a deadline. Further prices change little about today, and cost the solver much.
_HOUSEHOLD_HORIZON = timedelta(hours=24)


def favour_event_loop() -> None:
    """For the whole process: a planning thread yields the interpreter after 0.2 ms, not 5, so a limit gets through."""
    sys.setswitchinterval(0.0002)


class Replanner(Service):
    """Many reasons at once give one new plan."""

    def __init__(
        self,
        house: HouseConfig,
        time_limit_s: float,
        controller: Controller,
        limits: Limits,
        prices: PriceBook,
        clock: Clock,
    ) -> None:
        super().__init__()
        self.plan: Plan | None = None
        self.plans_made = 0
        self.problem: str | None = None
        self._forecast: Sequence[PowerSpan] = ()
        self._house = house
        self._time_limit_s = time_limit_s
        self._controller = controller
        self._limits = limits
        self._prices = prices
        self._clock = clock
        self._needed = asyncio.Event()
        self._is_current = asyncio.Event()
        self._assumed_base_w = controller.base_w
        self._planned_s = -math.inf

    async def start(self) -> None:
        self._controller.listeners.append(self._watch_assumptions)
        self.replan()
        self.spawn(self._keep_planning())

    def replan(self) -> None:
        self._is_current.clear()
        self._needed.set()

    def set_forecast(self, base_load: Sequence[PowerSpan]) -> None:
        """The house's expected power without the controlled devices. It is negative for a PV surplus."""
        self._forecast = sorted(base_load, key=lambda span: span.start)
        self.replan()

    async def wait_for_plan(self) -> None:
        """Return when the plan takes all that has happened into account, or planning has had its time."""
        await self._clock.wait(self._is_current, 2 * self._time_limit_s)

    def _watch_assumptions(self) -> None:
        age_s = self._clock.monotonic_s() - self._planned_s
        has_moved = abs(self._controller.base_w - self._assumed_base_w) > _BASE_LOAD_CHANGE_W
        is_running_out = self._controller.house_w is not None and age_s > _BASE_LOAD_LASTS.total_seconds() / 2
        is_running_out |= (self._controller.in_force.min_w or 0) > 0 and age_s > OPEN_PMIN_LASTS.total_seconds() / 2
        if is_running_out or (has_moved and age_s >= _BASE_LOAD_PAUSE_S):
            self.replan()

    async def _keep_planning(self) -> None:
        while True:
            await self._clock.wait(self._needed, _RETRY_S if self.problem else None)
            self._needed.clear()
            self._assumed_base_w, self._planned_s = self._controller.base_w, self._clock.monotonic_s()
            await self._plan_once(self._clock.now())
            if not self._needed.is_set():
                self._is_current.set()

    async def _plan_once(self, now: datetime) -> None:
        wishes = [(device, wish) for device in self._controller.devices if (wish := device.for_planner(now))]
        self.plan = None
        if not wishes:
            self.problem = None
            return
        try:
            request = self._request(now, [wish for _, wish in wishes])
            self.plan = await self._clock.in_thread(plan, request, time_limit_s=self._time_limit_s)
            self.problem = None
            self.plans_made += 1
        except Exception as error:  # Whatever fails in a solver, the cars get charged and the limits kept.
            if self.problem is None:
                log.error("planning failed, so devices run at once within the limits: %s", error)
            self.problem = str(error) or type(error).__name__
        answers = {each.id: each for each in (*self.plan.vehicles, *self.plan.devices)} if self.plan else {}
        for device, _ in wishes:
            device.adopt(answers.get(device.id))
        self._controller.update()

    def _request(self, now: datetime, wishes: Sequence[Device]) -> PlanRequest:
        house = self._house
        return PlanRequest(
            now=now,
            prices=[slot for slot in self._prices.slots if slot.end > now],
            limits=self._limits.for_planner(now),
            vehicles=[wish for wish in wishes if isinstance(wish, Vehicle)],
            devices=[wish for wish in wishes if not isinstance(wish, Vehicle)],
            base_load=self._base_load(now),
            connection_max_w=house.connection_max_w,
            until=now + _HOUSEHOLD_HORIZON,
            feed_in_max_w=house.feed_in_max_w,
            feed_in_eur_per_kwh=house.feed_in_eur_per_kwh,
        )

    def _base_load(self, now: datetime) -> list[PowerSpan]:
        """The measured power for a while, then the forecast, and the configured load in its gaps."""
        usual_w, end = self._house.base_load_w, now + _HORIZON
        spans: list[PowerSpan] = []
        if self._controller.house_w is not None:
            spans.append(PowerSpan(start=now, end=now + _BASE_LOAD_LASTS, power_w=self._controller.base_w))
        for span in (*self._forecast, PowerSpan(start=end, end=end + _HORIZON, power_w=usual_w)):
            reached = spans[-1].end if spans else now
            if span.start > reached:
                spans.append(PowerSpan(start=reached, end=span.start, power_w=usual_w))
            if span.end > reached:
                spans.append(span.model_copy(update={"start": max(span.start, reached)}))
        return [span for span in spans if span.power_w]
