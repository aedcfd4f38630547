"""One site in the demand and offer protocol: it asks for the quota that it lacks, and offers what it does not need.

The sum of the sites' limits never exceeds the sum of their quotas, because

- a seller deducts a sale before it acknowledges it, and the caller stores `sales` before it sends any frame;
- a buyer counts a purchase only from the acknowledgement to the trade's end, under the command that it was made for;
- a seller counts a sale until past that end, under any command, unless the buyer has handed it back for good.

So a lost message or a restart can leave quota unused for a while, but never used twice.
"""

from collections.abc import Callable

from .buyer import Buyer, Purchase
from .messages import MAX_POWER_W, Accepted, Acknowledgement, Demand, Frame, Message, Offer, Offline, Withdrawal
from .router import Router, random_id
from .seller import Sale, Seller
from .terms import Period, TradingTerms


class TradingNode(Router):
    """`node_id` and `sales` come from the last run. `new_id` must never repeat itself, not even after a restart."""

    def __init__(
        self, node_id: str, terms: TradingTerms, sales: tuple[Sale, ...] = (), *, new_id: Callable[[], str] = random_id
    ) -> None:
        super().__init__(node_id, ttl=terms.ttl, new_id=new_id)
        self.period: Period | None = None
        self._terms = terms
        self._seller = Seller(self, terms, sales)
        self._buyer = Buyer(self, terms)
        self._need_w = 0
        self._need_from = 0
        self._ask_again_at = 0.0

    @property
    def sales(self) -> tuple[Sale, ...]:
        return self._seller.sales

    @property
    def purchases(self) -> list[Purchase]:
        return self._buyer.purchases

    def limit_w(self, quota_w: float, command: str | None, now: float) -> float:
        """The limit after trading, for the quota that `command` sets."""
        trading = self.period is not None and self.period.command == command
        return max(0, quota_w - self._seller.sold_w(now)) + (self._buyer.bought_w(now) if trading else 0)

    def update(self, period: Period | None, need_w: int, now: float, *, need_from: int = 0) -> None:
        """Set the command in force, or None outside yellow, and the power that the site would draw if it were free."""
        if period != self.period:
            self._buyer.give_up_all(now)
            self._seller.withdraw_offers(now)
            self.period = period
            # The neighbours get the same command at about the same time, and need a moment to hear it.
            self._ask_again_at = now + self._terms.collect_seconds
        self._need_w, self._need_from = min(need_w, MAX_POWER_W), need_from
        self.advance(now)

    def announce(self, now: float, valid_from: int | None = None) -> None:
        """Offer the spare quota without having been asked."""
        self.advance(now)
        if self.period:
            self._seller.offer(self._spare_w(), self.period, now, int(now) if valid_from is None else valid_from)

    def receive(self, frame: Frame, now: float) -> None:
        self.advance(now)
        super().receive(frame, now)
        self.advance(now)

    def advance(self, now: float) -> None:
        """Do what is due. Call it again at `next_deadline`."""
        if self.period and self.period.until is not None and self.period.until <= now:
            return self.update(None, self._need_w, now)
        self._seller.expire(now)
        self._buyer.advance(now)
        if self.period is None:
            return self._seller.reclaim(None, 0, now)
        if self._spare_w() < 0:
            self._seller.withdraw_offers(now)
        self._seller.reclaim(self.period.command, self.period.quota_w - self._need_w, now)
        self._hand_back_surplus(now)
        start = max(int(now), self._need_from)
        in_period = self.period.until is None or start < self.period.until
        if self._lack_w() > 0 and in_period and not self._buyer.is_asking and self._ask_again_at <= now:
            self._buyer.demand(self._lack_w(), self.period, now, start)
            self._ask_again_at = now + self._terms.retry_seconds
        return None

    def next_deadline(self, now: float) -> float | None:
        moments = [*self._seller.deadlines(), *self._buyer.deadlines()]
        if self.period and self._lack_w() > 0:
            moments.append(self._ask_again_at)
        if self.period and self.period.until is not None:
            moments.append(self.period.until)
        return min((moment for moment in moments if moment > now), default=None)

    def _spare_w(self) -> int:
        """Only the site's own quota: what it bought is never sold on."""
        return min(self.period.quota_w - self._need_w - self._seller.promised_w(), MAX_POWER_W) if self.period else 0

    def _lack_w(self) -> int:
        return self._need_w - self.period.quota_w - self._buyer.expected_w() if self.period else 0

    def _hand_back_surplus(self, now: float) -> None:
        assert self.period
        surplus_w = self._buyer.bought_w(now) - max(0, self._need_w - self.period.quota_w)
        for purchase in sorted(self.purchases, key=lambda each: -each.offer.hops):
            if purchase.acknowledged and purchase.valid_from <= now and purchase.power_w <= surplus_w:
                self._buyer.give_up([purchase], now)
                surplus_w -= purchase.power_w

    def _match(self, message: Message, now: float) -> Message | None:
        match message:
            case Offer(is_response=True) if message.to == self.id:
                self._buyer.hear_answer(message, now)
                return None
            case Demand() | Offer(is_response=False) if self.period and message.command == self.period.command:
                if isinstance(message, Demand):
                    power_w = min(message.power, self._spare_w())
                    matched_w = self._seller.offer(power_w, self.period, now, message.valid_from, message)
                else:
                    in_time = message.valid_from <= max(now, self._need_from) + self._terms.guard_seconds
                    matched_w = self._buyer.take_unasked(message, self._lack_w(), now) if in_time else 0
                rest_w = message.power - matched_w
                return message.model_copy(update={"power": rest_w}) if rest_w else None
            case Accepted():
                self._seller.hear_acceptance(message, now)
            case Acknowledgement() if message.to == self.id:
                self._buyer.hear_acknowledgement(message, now)
                return None
            case Withdrawal():
                self._buyer.hear_withdrawal(message, now)
                return None if message.to == self.id else message
            case Offline() if message.valid_from <= now + self._terms.collect_seconds:
                self._buyer.forget_offers(lambda offer: offer.sender == message.sender)
            case _:
                pass
        return message
