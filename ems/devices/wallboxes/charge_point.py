"""A wallbox with its car and its charge: it follows the plan, counts energy and notices deviations."""

import logging
import math
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from ....base.errors import InputError
from ....base.offsets import with_offset
from ....link.clock import Clock
from ...control.device import HANDOVER_S, REACTION_S, ControlledDevice
from ...control.reading import Reading
from ...planning import ChargingPeriod, DevicePlan, Vehicle, VehiclePlan
from ...planning.live import Leeway
from ...planning.ratings import MIN_CURRENT_A
from ...records.prices import PriceBook
from ...records.store import Store
from .charge import MAX_AHEAD, MAX_ENERGY_KWH, Charge, Outcome, next_departure
from .config import WallboxConfig
from .interface import MOST_THAT_FLOWS_W, Fallback, Setpoint, Wallbox
from .offers import Offers
from .plugged_car import MIN_FLOW_W, CarMemory, PluggedCar

log = logging.getLogger(__name__)

_DRIFT_KWH = 0.1
_DRIFT_PAUSE_S = 120.0
# A rest this small is charged straight on, since a stop and a start cost more than it could save.
_SMALL_REST_KWH = 0.25
_DONE_KWH = 0.01
# A car has ramped up by then.
_STEADY_S = 30.0
# A high voltage that the box does not report, and a meter's error, explain this much above an offer.
_ABOVE_OFFER, _ABOVE_OFFER_W = 1.1, 200
# The urgency of a slow car: behind every other, but still worth making room for.
_LAST_CAR_S = -1e8


class _Memory(CarMemory):
    """What survives a restart."""

    charge: Charge | None = None
    plugged: bool = False
    meter_kwh: float | None = None
    metered_at: datetime | None = None
    fallback: Fallback | None = None
    exceeds_offer: bool = False
    """The latest reading that could tell showed more than the box had confirmed."""


class ChargePoint(ControlledDevice):
    """It calls `on_change` after any news, and `replan` when its plan no longer fits."""

    def __init__(
        self,
        config: WallboxConfig,
        wallbox: Wallbox,
        prices: PriceBook,
        store: Store,
        clock: Clock,
        *,
        on_change: Callable[[], object],
        replan: Callable[[], object],
        has_rival: Callable[["ChargePoint"], bool],
    ) -> None:
        self.id = config.id
        self.config = config
        self.wallbox = wallbox
        self.setpoint: Setpoint | None = None
        self._prices = prices
        self._store = store
        self._clock = clock
        self._on_change = on_change
        self._replan = replan
        self._has_rival = has_rival
        self._memory = store.get(f"wallbox/{config.id}", _Memory) or _Memory()
        self._car = PluggedCar(config, self._memory)
        self._car.doubt()
        self._planned_for: Charge | None = None
        self._awaits_plan = self._is_left_out = False
        self._earlier_kwh = 0.0  # Of the energy that the next reading will bring, what flowed before the request.
        self._steady_from_s = self._planned_s = self._counted_s = -math.inf
        self._trouble: str | None = None
        self._cut_s: float | None = None
        self._offers = Offers()
        wallbox.state.fallback = self._memory.fallback
        wallbox.on_change = self._take_news

    @property
    def charge(self) -> Charge | None:
        """The running charge, or the last one."""
        return self._memory.charge

    @property
    def running_charge(self) -> Charge | None:
        return self.charge if self.charge and self.charge.outcome is None else None

    @property
    def plugged(self) -> bool:
        return self._memory.plugged

    def request(self, energy_kwh: float, departure: datetime | None) -> Charge:
        now = self._clock.now()
        if not 0 < energy_kwh <= MAX_ENERGY_KWH:
            raise InputError(f"the energy must be above 0 and at most {MAX_ENERGY_KWH} kWh")
        if departure and not now < with_offset(departure, "departure") <= now + MAX_AHEAD:
            raise InputError(f"the departure must lie within the next {MAX_AHEAD.days} days")
        self._earlier_kwh = self._unmetered_kwh
        self._car.give_another_try()
        self._is_left_out = False
        self._memory.charge = charge = Charge(
            energy_kwh=energy_kwh,
            departure=departure and departure.astimezone(UTC),
            requested_at=now,
            started_at=now if self.plugged else None,
            # The old plan bridges the moment until the new one, so a running car is not interrupted.
            periods=self.running_charge.periods if self.running_charge else (),
        )
        log.info("%s: %g kWh requested %s", self.id, energy_kwh, f"by {charge.departure}" if departure else "at once")
        self._plan_again()
        self._on_change()
        return charge

    def stop(self) -> None:
        self._end("stopped")
        self._on_change()

    @property
    def full_w(self) -> float:
        return self._car.full_w

    @property
    def top_w(self) -> float:
        return self._car.top_w

    @property
    def useful_w(self) -> float:
        return self._car.useful_w

    @property
    def reading(self) -> Reading:
        return self.wallbox.state.reading.as_of(self._clock.monotonic_s())

    @property
    def most_w(self) -> float:
        """Whether or not a car was there, since one may have come."""
        return self.full_w if self._memory.exceeds_offer else self._car.power_w(self.wallbox.state.offered_a)

    @property
    def pending_w(self) -> float:
        state, earlier_a = self.wallbox.state, self._offers.lingering_a(self._clock.monotonic_s())
        if self.reading.is_known and state.plugged is False:
            return 0
        return self._car.power_w(max(earlier_a, 0 if self._offers.has_shown(state) else state.offered_a))

    @property
    def is_reachable(self) -> bool:
        return self.wallbox.state.online is not False

    @property
    def is_confirmed(self) -> bool:
        return self.wallbox.state.confirmed

    @property
    def awaits_cut(self) -> bool:
        return self.wallbox.state.awaits_cut

    @property
    def is_steady(self) -> bool:
        is_off = self.power_w == 0 and not self.wallbox.state.offered_a
        return is_off or not self.is_reachable or self.reading.is_since(self._steady_from_s)

    @property
    def possible_w(self) -> float:
        return self.top_w if self.plugged and self.running_charge and self.is_reachable else 0

    def urgency(self, now: datetime) -> float:
        charge = self.running_charge
        if self._declines:
            return _LAST_CAR_S if self._car.is_slow else -math.inf
        if charge is None or charge.departure is None:
            return -HANDOVER_S  # So it hands over to a car that has no time to spare.
        # Taken for fast, a late car that has had no turn yet would wait for hours behind one-phase cars.
        is_untried = charge.departure <= now and not self._car.has_charged
        top_w = self._car.power_w(self.config.max_a, 1) if is_untried else self.top_w
        return charge.remaining_kwh * 3.6e6 / top_w - (charge.departure - now).total_seconds()

    def measure_in(self, delay_s: float) -> None:
        self.wallbox.measure_in(delay_s)

    def wanted_w(self, now: datetime) -> float:
        self._finish_plan(now)
        charge = self.running_charge
        if charge is None or not self.plugged:
            return 0
        if charge.is_at_once(now) or self._is_left_out:
            return self.full_w
        power_w = next((period.power_w for period in charge.periods if period.start <= now < period.end), 0.0)
        # A car that stays below the offer reaches its top power only when it is offered all.
        return self.full_w if power_w >= self.top_w - 1 else power_w and max(power_w, self._car.least_w)

    def leeway(self, now: datetime) -> Leeway:
        wanted_w = self.wanted_w(now)
        return Leeway(0, wanted_w, wanted_w, least_running_w=self._car.least_w)

    def kept_w(self, now: datetime) -> float:
        """A plan has already shared out the power."""
        charge = self.running_charge
        return self._car.power_w(MIN_CURRENT_A) if charge and charge.is_at_once(now) else math.inf

    def fit_w(self, available_w: float) -> float:
        return self._car.power_w(*self._car.current_for(available_w))

    def expect_cut(self, cut_s: float | None) -> None:
        self._cut_s = cut_s

    def apply(self, power_w: float, *, limited: bool) -> None:
        setpoint, old = Setpoint(*self._car.current_for(power_w), limited, self._cut_s), self.setpoint
        if setpoint == old:
            return
        self.wallbox.set(setpoint)
        self.setpoint = setpoint
        self._offers.note_command(self.wallbox.state, self._clock.monotonic_s())
        if old is None or abs(setpoint.current_a - old.current_a) > 0.5 or setpoint.phases != old.phases:
            self._steady_from_s = self._clock.monotonic_s() + (_STEADY_S if setpoint.current_a else REACTION_S)

    def next_change(self, now: datetime) -> datetime | None:
        lingers_s = self._offers.lingers_s(self._clock.monotonic_s())
        edges = [now + timedelta(seconds=lingers_s) if lingers_s else None]
        if charge := self.running_charge:
            edges += [charge.departure, *(edge for period in charge.periods for edge in (period.start, period.end))]
        return min((edge for edge in edges if edge and edge > now), default=None)

    def for_planner(self, now: datetime) -> Vehicle | None:
        self._planned_for = charge = self.running_charge
        self._awaits_plan = False
        self._is_left_out = self._declines and self._has_rival(self)
        if charge is None or not self.plugged:
            return None
        if self._is_left_out:  # A plan would keep power for it that the other cars lack. It is offered what they leave.
            charge.periods = ()
            return None
        departure = charge.departure if charge.departure and charge.departure > now else None
        return Vehicle(
            id=self.id,
            energy_kwh=self._remaining_kwh(charge),
            departure=departure or now + MAX_AHEAD / 2,
            takes_part=departure is not None,
            min_w=min(self._car.power_w(MIN_CURRENT_A), self.top_w),
            max_w=self.top_w,
            phases=1 if self._car.phases == 1 else 3,
            switches_phases=self._car.fewest_phases < self._car.phases,
            efficiency=self.config.efficiency,
            charging=bool(self.setpoint and self.setpoint.current_a),
        )

    def adopt(self, plan: DevicePlan | None) -> None:
        charge = self.running_charge
        if charge is None or charge is not self._planned_for:
            return
        self._planned_s = self._clock.monotonic_s()
        charge.unplanned, charge.periods = plan is None, ()
        if isinstance(plan, VehiclePlan):
            charge.periods = [period for period in plan.periods if isinstance(period, ChargingPeriod)]
            if plan.shortfall_reason and plan.shortfall_reason != charge.shortfall_reason:
                log.info("%s: as things stand, %s", self.id, "; ".join(plan.problems))
            charge.shortfall_kwh, charge.shortfall_reason = plan.shortfall_kwh, plan.shortfall_reason
        self._save()

    @property
    def _declines(self) -> bool:
        return self._car.declines(self._clock.monotonic_s())

    @property
    def _unmetered_kwh(self) -> float:
        """What has flowed since the last reading."""
        unmetered_s = min(self._clock.monotonic_s() - self.reading.at_s, 2 * self.config.poll_seconds)
        return self.reading.or_else(0) * unmetered_s / 3.6e6

    def _remaining_kwh(self, charge: Charge) -> float:
        unbooked_kwh = max(0.0, self._unmetered_kwh - self._earlier_kwh)
        return max(0.0, charge.remaining_kwh - unbooked_kwh * self.config.efficiency)

    def _take_news(self) -> None:
        state, now = self.wallbox.state, self._clock.now()
        self._log_trouble("it does not answer" if state.online is False else state.fault)
        if state.online is False:
            self._car.doubt()
        self._follow_offer()
        is_measured = state.reading.is_measured and state.reading.at_s != self._counted_s
        if is_measured or state.meter_kwh != self._memory.meter_kwh:
            self._count_energy(now)
        if is_measured:
            if self._counted_s == -math.inf and self.running_charge:
                self._plan_again()  # Only now is it known how far the charge came while the EMS was away.
            self._counted_s = state.reading.at_s
            self._learn_about_car()
            self._compare_with_offer()
        if state.plugged is not None and state.plugged != self.plugged:
            self._take_plug(state.plugged, now)
        self._check_progress(now)
        self._on_change()

    def _learn_about_car(self) -> None:
        car, state = self._car, self.wallbox.state
        before = (car.phases, car.top_w)
        has_news = car.recognise(state.session)
        has_learnt = self.setpoint and car.learn(state, self.setpoint, is_steady=self.is_steady)
        has_news |= car.recognise(state.session)
        if has_learnt or (car.phases, car.top_w) != before:
            self._plan_again()
        elif has_news:
            self._save()

    def _follow_offer(self) -> None:
        state, now_s = self.wallbox.state, self._clock.monotonic_s()
        self._offers.follow(state, now_s)
        self._car.watch_use(self.power_w, now_s, is_offered=state.confirmed and state.offered_a > 0)
        if state.fallback != self._memory.fallback:
            self._memory.fallback = state.fallback
            self._save()

    def _compare_with_offer(self) -> None:
        """Of a box that confirms a current and gives more, neither that current nor the failsafe can be believed."""
        state = self.wallbox.state
        exceeds = state.reading.known_w > self._car.power_w(state.offered_a) * _ABOVE_OFFER + _ABOVE_OFFER_W
        if self._offers.has_shown(state) and exceeds != self._memory.exceeds_offer:
            self._memory.exceeds_offer = exceeds
            self._save()

    def _log_trouble(self, trouble: str | None) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            log.log(
                logging.WARNING if trouble else logging.INFO, "wallbox %s: %s", self.id, trouble or "it works again"
            )

    def _take_plug(self, plugged: bool, now: datetime) -> None:
        log.info("%s: a car was %s", self.id, "plugged in" if plugged else "unplugged")
        self._memory.plugged = plugged
        self._car.forget()
        self._car.give_another_try()
        if not plugged:
            self._end("unplugged")
        elif charge := self.running_charge:
            charge.started_at = now
        elif usual := self.config.usual_charge:
            self.request(usual.energy_kwh, next_departure(usual.departure, now))
        self._plan_again()

    def _count_energy(self, now: datetime) -> None:
        memory, charge, meter_kwh = self._memory, self.charge, self.wallbox.state.meter_kwh
        if meter_kwh is None:
            return
        before_kwh, since = memory.meter_kwh, memory.metered_at
        earlier_kwh, self._earlier_kwh = self._earlier_kwh, 0.0
        memory.meter_kwh, memory.metered_at = meter_kwh, now
        if before_kwh is None or since is None or meter_kwh < before_kwh:
            self._car.forget()  # A new session may be another car.
            self._save()
        if before_kwh is None or since is None or meter_kwh == before_kwh or not charge or not charge.started_at:
            return
        # Power flows on for some seconds after the end.
        if charge.ended_at and (since - charge.ended_at).total_seconds() > REACTION_S:
            return
        flowed_kwh = meter_kwh - before_kwh if meter_kwh > before_kwh else meter_kwh
        if flowed_kwh > MOST_THAT_FLOWS_W * (abs((now - since).total_seconds()) + _STEADY_S) / 3.6e6:
            return  # Another box, or a stale reading of a lifetime counter.
        flowed_kwh = max(0.0, flowed_kwh - earlier_kwh)
        cost_eur = self._prices.cost_eur(since, now, flowed_kwh)
        charge.cost_eur = None if cost_eur is None or charge.cost_eur is None else charge.cost_eur + cost_eur
        charge.metered_kwh += flowed_kwh
        charge.delivered_kwh += flowed_kwh * self.config.efficiency
        # After a restart the box's counter supplies the rest, so a write for each kWh is enough.
        if int(charge.metered_kwh) != int(charge.metered_kwh - flowed_kwh) or charge.outcome:
            self._save()

    def _check_progress(self, now: datetime) -> None:
        charge = self.running_charge
        if charge is None or not self.plugged:
            return
        if charge.remaining_kwh <= _DONE_KWH:
            self._end("done")
        elif self._is_left_out:
            if not (self._awaits_plan or (self._declines and self._has_rival(self))):
                self._plan_again()
        elif self._clock.monotonic_s() - self._planned_s >= _DRIFT_PAUSE_S and not self._awaits_plan:
            expected_kwh = charge.planned_kwh(now) * self.config.efficiency + charge.shortfall_kwh
            is_overdue = charge.shortfall_kwh and charge.departure and charge.departure <= now
            if abs(self._remaining_kwh(charge) - expected_kwh) > _DRIFT_KWH or is_overdue:
                self._plan_again()

    def _finish_plan(self, now: datetime) -> None:
        """When the plan has run out: stop, top up, or plan what is left."""
        charge = self.running_charge
        if charge is None or not charge.periods or now < (last := charge.periods[-1]).end or self._awaits_plan:
            return
        power_w = self.reading.or_else(0) * self.config.efficiency
        rest_kwh = self._remaining_kwh(charge)
        if rest_kwh <= _DONE_KWH + power_w * REACTION_S / 3.6e6:
            self._end("done")
            return
        if power_w > MIN_FLOW_W:
            # A larger rest gets a new plan, and the car keeps going until that is there.
            more_s = rest_kwh * 3.6e6 / power_w - REACTION_S / 2 if rest_kwh <= _SMALL_REST_KWH else REACTION_S
            charge.periods = [last.model_copy(update={"end": now + timedelta(seconds=more_s)})]
        if power_w <= MIN_FLOW_W or rest_kwh > _SMALL_REST_KWH:
            self._plan_again()

    def _end(self, outcome: Outcome) -> None:
        if charge := self.running_charge:
            charge.outcome, charge.ended_at, charge.periods = outcome, self._clock.now(), ()
            charge.shortfall_kwh, charge.shortfall_reason = 0, None
            log.info("%s: the charge ended (%s) after %.2f kWh", self.id, outcome, charge.delivered_kwh)
            self._plan_again()

    def _plan_again(self) -> None:
        self._awaits_plan = True
        self._save()
        self._replan()

    def _save(self) -> None:
        self._store.put(f"wallbox/{self.id}", self._memory)
