"""Rate limits that allow bursts, how long to wait after failures, and whom to drop when there is no room."""

from collections import Counter
from collections.abc import Mapping
from typing import TypeVar

Peer = TypeVar("Peer")

_MAX_TRACKED_HOSTS = 10_000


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


class HostRates:
    """A bucket for each source host, with bursts of five seconds' worth. The longest known host is forgotten first."""

    def __init__(self, per_second: float) -> None:
        self._per_second = per_second
        self._buckets: dict[str, TokenBucket] = {}

    def take(self, host: str, now_s: float) -> bool:
        if host not in self._buckets:
            if len(self._buckets) >= _MAX_TRACKED_HOSTS:
                del self._buckets[next(iter(self._buckets))]
            self._buckets[host] = TokenBucket(self._per_second, burst=max(1, 5 * self._per_second))
        return self._buckets[host].take(now_s)


def backed_off_s(last_wait_s: float, longest_s: float, failures: int = 1) -> float:
    """Each failure doubles the wait."""
    return min(last_wait_s * 2 ** min(failures, 32), longest_s)


def of_busiest_host(hosts: Mapping[Peer, str]) -> list[Peer]:
    """Those of the host that has the most, in their order. Dropping these first, no host can crowd out another."""
    ((busiest, _),) = Counter(hosts.values()).most_common(1)
    return [peer for peer, host in hosts.items() if host == busiest]
