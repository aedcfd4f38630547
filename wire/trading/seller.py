"""The giving side of a trading node. It lowers its own limit before it says so, and raises it only when sure."""

from dataclasses import dataclass

from pydantic import BaseModel, ConfigDict

from .messages import Accepted, Acknowledgement, Demand, Offer, Taken, Withdrawal
from .router import Router
from .terms import Period, TradingTerms

_MAX_OPEN = 200


class Sale(BaseModel):
    """Quota that another site may be using. This is all that has to outlive a restart."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    buyer: str
    acceptance: str
    offer: str
    request: str
    """What a withdrawal replies to: the demand, or the offer itself where nobody had asked."""
    command: str
    power_w: int
    held_from: float
    held_until: float
    returned: bool = False


@dataclass
class _OpenOffer:
    message: Offer
    remaining_w: int
    closes_at: float

    @property
    def request(self) -> str:
        return self.message.reply_to or self.message.id


class Seller:
    def __init__(self, router: Router, terms: TradingTerms, sales: tuple[Sale, ...]) -> None:
        self.sales = sales
        self._router = router
        self._terms = terms
        self._offers: dict[str, _OpenOffer] = {}
        self._reclaim_again_at: dict[Sale, float] = {}

    def sold_w(self, now: float) -> int:
        return sum(sale.power_w for sale in self.sales if sale.held_from <= now < sale.held_until)

    def promised_w(self) -> int:
        """Everything sold or on offer, whether for now or for later."""
        return sum(sale.power_w for sale in self.sales) + sum(each.remaining_w for each in self._offers.values())

    def offer(self, power_w: int, period: Period, now: float, valid_from: int, demand: Demand | None = None) -> int:
        """Offer up to `power_w`, in answer to a demand or unasked. Return the power that was offered."""
        ends = [int(now + self._terms.max_duration_seconds), period.until, demand.valid_until if demand else None]
        valid_until = min(end for end in ends if end is not None)
        if power_w < 1 or valid_until <= max(valid_from, now) or len(self._offers) + len(self.sales) >= _MAX_OPEN:
            return 0
        message = Offer(
            **self._router.header(now, demand),
            valid_from=valid_from,
            valid_until=valid_until,
            power=power_w,
            cost=self._terms.cost_ct_per_kwh,
            command=period.command,
            to=demand.sender if demand else None,
        )
        self._offers[message.id] = _OpenOffer(message, power_w, now + 3 * self._terms.collect_seconds)
        self._router.send(message)
        return power_w

    def hear_acceptance(self, message: Accepted, now: float) -> None:
        mine = {taken.offer: taken for taken in message.accepted if taken.sender == self._router.id}
        if message.replaces is not None:
            self.sales = tuple(
                sale.model_copy(
                    update={"returned": True, "held_until": min(sale.held_until, now + self._terms.settle_seconds)}
                )
                if (sale.acceptance, sale.buyer) == (message.replaces, message.sender) and sale.offer not in mine
                else sale
                for sale in self.sales
            )
            return
        for taken in mine.values():
            self._sell(taken, message, now)
        for offer_id, offer in list(self._offers.items()):
            decided = offer.message.to == message.sender and message.reply_to in (offer.request, offer_id)
            if decided or offer.remaining_w == 0:
                del self._offers[offer_id]

    def _sell(self, taken: Taken, acceptance: Accepted, now: float) -> None:
        if any((sale.acceptance, sale.offer) == (acceptance.id, taken.offer) for sale in self.sales):
            return
        offer = self._offers.get(taken.offer)
        if (
            offer is None
            or offer.remaining_w == 0
            or offer.message.to not in (None, acceptance.sender)
            or len(self.sales) >= _MAX_OPEN
        ):
            self._withdraw(acceptance.reply_to or taken.offer, taken.offer, now, acceptance.sender, acceptance.id)
            return
        power_w = min(taken.power, offer.remaining_w)
        offer.remaining_w -= power_w
        valid_from, valid_until = offer.message.valid_from, offer.message.valid_until
        assert valid_until is not None and offer.message.command is not None
        sale = Sale(
            buyer=acceptance.sender,
            acceptance=acceptance.id,
            offer=taken.offer,
            request=offer.request,
            command=offer.message.command,
            power_w=power_w,
            # A trade that has begun stays held even if the clock is set back.
            held_from=valid_from - self._terms.guard_seconds if valid_from - self._terms.guard_seconds > now else 0,
            held_until=valid_until + self._terms.guard_seconds,
        )
        self.sales += (sale,)
        self._router.send(
            Acknowledgement(
                **self._router.header(now, acceptance),
                to=acceptance.sender,
                offer=taken.offer,
                power=power_w,
                valid_from=valid_from,
                valid_until=valid_until,
            )
        )

    def expire(self, now: float) -> None:
        self.sales = tuple(sale for sale in self.sales if now < sale.held_until)
        self._offers = {key: offer for key, offer in self._offers.items() if now < offer.closes_at}

    def withdraw_offers(self, now: float) -> None:
        for offer_id, offer in self._offers.items():
            self._withdraw(offer.request, offer_id, now, offer.message.to)
        self._offers.clear()

    def reclaim(self, command: str | None, free_w: int, now: float) -> None:
        """Ask back what was sold under another command, and the latest sales beyond `free_w`."""
        wanted: list[Sale] = []
        for sale in (sale for sale in self.sales if not sale.returned):
            if sale.command == command and sale.power_w <= free_w:
                free_w -= sale.power_w
            else:
                wanted.append(sale)
        self._reclaim_again_at = {sale: self._reclaim_again_at.get(sale, now) for sale in wanted}
        for sale, due in self._reclaim_again_at.items():
            if due <= now:
                self._withdraw(sale.request, sale.offer, now, sale.buyer, sale.acceptance)
                self._reclaim_again_at[sale] = now + self._terms.retry_seconds

    def _withdraw(self, request: str, offer: str, now: float, to: str | None, acceptance: str | None = None) -> None:
        header = self._router.header_about(request, now)
        self._router.send(Withdrawal(**header, offer=offer, to=to, acceptance=acceptance))

    def deadlines(self) -> list[float]:
        return [
            *(moment for sale in self.sales for moment in (sale.held_from, sale.held_until)),
            *(offer.closes_at for offer in self._offers.values()),
            *self._reclaim_again_at.values(),
        ]
