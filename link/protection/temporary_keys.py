"""Which working keys are in use, and the temporary keys derived from them."""

from collections.abc import Iterable
from datetime import datetime

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ...pki.keys import Layer
from ...pki.keys.layers import PERIOD_S, Direction, KeyRing
from ...wire.envelope import Header


class TemporaryKeys:
    """The keys that have left the token, for one personalisation."""

    def __init__(self, ring: KeyRing, tolerance_s: float) -> None:
        self.ring = ring
        self._tolerance_s = tolerance_s
        self._keys: dict[tuple[int, int, Direction], AESGCM] = {}
        self._sealing = ring.newest(Layer.WORKING)
        self._accepted = frozenset(ring.generations(Layer.WORKING))
        self._retired_until_s: dict[int, float] = {}

    @property
    def sealing(self) -> int:
        return self._sealing

    def use(self, sealing: int, accepted: Iterable[int]) -> None:
        self._accepted, self._sealing = frozenset(accepted), sealing

    def prepare(self, now: datetime, ahead_s: float = 0) -> None:
        """Derive what is needed from now until `ahead_s` later, so that no message waits for the token."""
        now_s = now.timestamp()
        for generation in self._accepted | {self._sealing}:
            for period in self._periods(now_s, ahead_s):
                for direction in Direction:
                    self.key(generation, period, direction)
        self._forget_expired(now_s)

    def let_expire(self, generations: Iterable[int], now: datetime) -> None:
        """Go on accepting retired keys, from memory, for as long as a message may be in transit."""
        until_s = now.timestamp() + self._tolerance_s
        self._retired_until_s = {**self._retired_until_s, **dict.fromkeys(generations, until_s)}

    def distrust_retired(self) -> None:
        self._retired_until_s = {}

    def key(self, generation: int, period: int, direction: Direction) -> AESGCM:
        key = self._keys.get((generation, period, direction))
        if key is None:
            key = AESGCM(self.ring.temporary_key(generation, period, direction))
            self._forget_periods_before(period - 2)
            self._keys[generation, period, direction] = key
        return key

    def key_to_open(self, header: Header, direction: Direction, now_s: float) -> AESGCM | None:
        slot = (header.generation, header.sealed_at_s // PERIOD_S, direction)
        if header.generation not in self._accepted:
            return self._keys.get(slot) if now_s <= self._retired_until_s.get(header.generation, -1) else None
        if slot in self._keys or slot[1] in self._periods(now_s, 0):
            return self.key(*slot)
        # The date is not proven yet, so its key must neither fill the memory nor push the present ones out.
        return AESGCM(self.ring.temporary_key(*slot))

    def _periods(self, now_s: float, ahead_s: float) -> range:
        first_s, last_s = now_s - self._tolerance_s, now_s + ahead_s + self._tolerance_s
        return range(int(first_s // PERIOD_S), int(last_s // PERIOD_S) + 1)

    def _forget_expired(self, now_s: float) -> None:
        self._retired_until_s = {old: until_s for old, until_s in self._retired_until_s.items() if now_s <= until_s}
        live = {self._sealing, *self._accepted, *self._retired_until_s}
        self._forget_periods_before(self._periods(now_s, 0).start)
        for slot in [slot for slot in list(self._keys) if slot[0] not in live]:
            self._keys.pop(slot, None)

    def _forget_periods_before(self, period: int) -> None:
        for slot in [slot for slot in list(self._keys) if slot[1] < period]:  # Another thread may be adding one.
            self._keys.pop(slot, None)
