"""A rate limit that allows bursts."""


class TokenBucket:
    def __init__(self, per_second: float, burst: float) -> None:
        self._per_second = per_second
        self._burst = self._tokens = burst
        self._filled_at_s: float | None = None

    def take(self, now_s: float, count: float = 1) -> bool:
        """Use up `count` tokens if there are that many."""
        if self._filled_at_s is not None:
            self._tokens = min(self._burst, self._tokens + (now_s - self._filled_at_s) * self._per_second)
        self._filled_at_s = now_s
        if self._tokens < count:
            return False
        self._tokens -= count
        return True
