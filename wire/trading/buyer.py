"""The taking side of a trading node. It uses quota only once acknowledged, and never again once given up."""

from collections.abc import Callable
from dataclasses import dataclass, field

from .messages import MAX_TAKEN_OFFERS, Accepted, Acknowledgement, Demand, Header, Offer, Taken, Withdrawal
from .router import Router
from .terms import Period, TradingTerms

_MAX_OFFERS = 1000


@dataclass
class Purchase:
    acceptance: str
    offer: Offer
    power_w: int
    valid_from: int
    ends_at: float
    """When the wait for the acknowledgement ends, and after it, when the trade does."""
    acknowledged: bool = False


@dataclass
class _OpenDemand:
    message: Demand
    decides_at: float
    offers: list[Offer] = field(default_factory=list[Offer])


class Buyer:
    def __init__(self, router: Router, terms: TradingTerms) -> None:
        self.purchases: list[Purchase] = []
        self._router = router
        self._terms = terms
        self._demand: _OpenDemand | None = None

    def bought_w(self, now: float) -> int:
        return sum(
            each.power_w for each in self.purchases if each.acknowledged and each.valid_from <= now < each.ends_at
        )

    def expected_w(self) -> int:
        """Everything bought, accepted or asked for."""
        return sum(each.power_w for each in self.purchases) + (self._demand.message.power if self._demand else 0)

    @property
    def is_asking(self) -> bool:
        return self._demand is not None

    def demand(self, power_w: int, period: Period, now: float, valid_from: int) -> None:
        message = Demand(
            **self._router.header(now),
            valid_from=valid_from,
            valid_until=period.until,
            power=power_w,
            command=period.command,
        )
        self._demand = _OpenDemand(message, now + self._terms.collect_seconds)
        self._router.send(message)

    def hear_answer(self, offer: Offer, now: float) -> None:
        demand = self._demand
        if demand and offer.reply_to == demand.message.id and len(demand.offers) < _MAX_OFFERS:
            demand.offers.append(offer)
        else:
            self._accept([], 0, offer, now)

    def take_unasked(self, offer: Offer, power_w: int, now: float) -> int:
        """Accept up to `power_w` of an offer that answers no demand. Return the power that was taken."""
        if power_w < 1 or not self._is_usable(offer, now):
            return 0
        self._accept([offer], power_w, offer, now)
        return min(power_w, offer.power)

    def _is_usable(self, offer: Offer, now: float) -> bool:
        affordable = self._terms.max_cost_ct_per_kwh is None or offer.cost <= self._terms.max_cost_ct_per_kwh
        return affordable and (offer.valid_until is None or now < offer.valid_until)

    def _accept(self, offers: list[Offer], power_w: int, answering: Header, now: float) -> None:
        header = self._router.header(now, answering)
        for offer in sorted(offers, key=lambda each: (each.hops, each.cost))[:MAX_TAKEN_OFFERS]:
            if power_w > 0:
                part_w = min(power_w, offer.power)
                self.purchases.append(
                    Purchase(header["id"], offer, part_w, offer.valid_from, now + self._terms.collect_seconds)
                )
                power_w -= part_w
        self._router.send(Accepted(**header, accepted=self._taken(header["id"])))

    def _taken(self, acceptance: str) -> tuple[Taken, ...]:
        held = (each for each in self.purchases if each.acceptance == acceptance)
        return tuple(Taken(sender=each.offer.sender, offer=each.offer.id, power=each.power_w) for each in held)

    def hear_acknowledgement(self, message: Acknowledgement, now: float) -> None:
        assert message.reply_to is not None
        for each in self.purchases:
            if (each.acceptance, each.offer.id, each.offer.sender) == (message.reply_to, message.offer, message.sender):
                each.power_w = min(each.power_w, message.power)
                each.valid_from, each.ends_at, each.acknowledged = message.valid_from, message.valid_until, True
                return
        self._hand_back(message.reply_to, now)

    def hear_withdrawal(self, message: Withdrawal, now: float) -> None:
        def is_meant(offer: Offer) -> bool:
            return (offer.id, offer.sender) == (message.offer, message.sender)

        self.forget_offers(is_meant)
        # Without an acceptance, only the part of the offer that is still open is withdrawn.
        if message.acceptance is not None and message.to == self._router.id:
            self.purchases = [
                each for each in self.purchases if not (each.acceptance == message.acceptance and is_meant(each.offer))
            ]
            self._hand_back(message.acceptance, now)

    def forget_offers(self, is_void: Callable[[Offer], bool]) -> None:
        if self._demand:
            self._demand.offers = [offer for offer in self._demand.offers if not is_void(offer)]

    def give_up(self, purchases: list[Purchase], now: float) -> None:
        self.purchases = [each for each in self.purchases if each not in purchases]
        for acceptance in dict.fromkeys(each.acceptance for each in purchases):
            self._hand_back(acceptance, now)

    def give_up_all(self, now: float) -> None:
        if self._demand and self._demand.offers:
            self._accept([], 0, self._demand.message, now)
        self._demand = None
        self.give_up(self.purchases, now)

    def _hand_back(self, acceptance: str, now: float) -> None:
        header = self._router.header_about(acceptance, now)
        self._router.send(Accepted(**header, accepted=self._taken(acceptance), replaces=acceptance))

    def advance(self, now: float) -> None:
        # Handing back a trade that has run out lets its seller offer again without waiting out the guard time.
        self.give_up([each for each in self.purchases if each.ends_at <= now], now)
        if self._demand and self._demand.decides_at <= now:
            demand, self._demand = self._demand, None
            if demand.offers:
                same_command = (offer for offer in demand.offers if offer.command == demand.message.command)
                usable = [offer for offer in same_command if self._is_usable(offer, now)]
                self._accept(usable, demand.message.power, demand.message, now)

    def deadlines(self) -> list[float]:
        ends = [moment for each in self.purchases for moment in (each.valid_from, each.ends_at)]
        return [*ends, self._demand.decides_at] if self._demand else ends
