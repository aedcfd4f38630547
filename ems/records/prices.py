"""The prices that the household pays."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from pydantic import BaseModel

from ...wire.prices.slots import PriceSlot, slots_between
from ...wire.prices.tariff import Tariff
from .store import Store

_KEPT_PAST = timedelta(days=2)
_KEPT_FUTURE = timedelta(days=30)
_MAX_SLOTS = 5000


class _Received(BaseModel):
    slots: tuple[PriceSlot, ...] = ()
    generated: bool = False
    retail: bool = False


class PriceBook:
    """`slots` are in order, and have the tariff's additions unless the aEMP has made its own."""

    def __init__(self, tariff: Tariff | None, store: Store) -> None:
        self.slots: Sequence[PriceSlot] = ()
        self._tariff = tariff
        self._store = store
        self._received = _Received()

    @property
    def generated(self) -> bool:
        return self._received.generated

    def restore(self) -> None:
        self._adopt(self._store.get("prices", _Received) or _Received())

    def update(self, slots: Sequence[PriceSlot], generated: bool, now: datetime, *, retail: bool = False) -> bool:
        """Lay new prices over the known ones, and say whether anything changed."""
        fresh: list[PriceSlot] = []
        for slot in sorted(slots, key=lambda slot: slot.start):
            if not fresh or slot.start >= fresh[-1].end:
                fresh.append(slot)
        if not fresh:
            return False
        first, last, known = fresh[0].start, fresh[-1].end, self._received.slots
        before, after = [slot for slot in known if slot.start < first], [slot for slot in known if slot.end > last]
        # Prices come in many pieces, so only the two slots that the piece may cut are copied.
        before[-1:] = [slot.model_copy(update={"end": min(slot.end, first)}) for slot in before[-1:]]
        after[:1] = [slot.model_copy(update={"start": max(slot.start, last)}) for slot in after[:1]]
        merged = slots_between([*before, *fresh, *after], now - _KEPT_PAST, now + _KEPT_FUTURE)[:_MAX_SLOTS]
        received = _Received(slots=tuple(merged), generated=generated, retail=retail)
        if received == self._received:
            return False
        self._adopt(received)
        self._store.put("prices", received)
        return True

    def cost_eur(self, start: datetime, end: datetime, energy_kwh: float) -> float | None:
        """Of energy drawn evenly over the span, or None if a price for it is missing."""
        end = max(end, start + timedelta(seconds=1))
        shares = [
            ((min(slot.end, end) - max(slot.start, start)) / (end - start), slot.eur_per_kwh)
            for slot in slots_between(self.slots, start, end)
        ]
        if sum(share for share, _ in shares) < 1 - 1e-6:
            return None
        return energy_kwh * sum(share * price for share, price in shares)

    def _adopt(self, received: _Received) -> None:
        self._received = received
        self.slots = self._tariff.apply(received.slots) if self._tariff and not received.retail else received.slots
