"""How long a session may last: its limit of 48 hours at most, its idle time-out and its profiles' validity."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from ..link.clock import Clock, Timer
from ..link.tunnel.channel import Channel
from ..profiles.models.connections import ConnectionProfile

# Without keepalive a channel ends with the action that opened it. This much silence is taken for that end.
_ACTION_OVER_S = 60.0


class Lifetime:
    """Calls `end` with the reason when the strictest limit of `profiles` is reached. One timer serves them all."""

    def __init__(
        self,
        channels: Sequence[Channel],
        profiles: Sequence[ConnectionProfile],
        clock: Clock,
        end: Callable[[str], object],
    ) -> None:
        self._channels = channels
        self._clock = clock
        self._end = end
        self._opened_s = min(channel.opened_s for channel in channels)
        self._profiles = profiles
        self._timer: Timer = clock.call_later(max(0, self._next_limit()[0]), self._review)
        channels[0].on_close(self._release)

    @property
    def expires_at(self) -> datetime:
        return self._clock.now() + timedelta(seconds=min(self._fixed_limits())[0])

    def follow(self, profiles: Sequence[ConnectionProfile]) -> None:
        """Take changed limits. They count from the session's start."""
        self._profiles = profiles
        self._timer.cancel()
        self._review()

    def _review(self) -> None:
        remaining_s, reason = self._next_limit()
        if remaining_s <= 1e-6:
            self._end(reason)
        else:
            self._timer = self._clock.call_later(remaining_s, self._review)

    def _fixed_limits(self) -> list[tuple[float, str]]:
        session_s = min(profile.session_seconds for profile in self._profiles)
        age_s = self._clock.monotonic_s() - self._opened_s
        limits = [(session_s - age_s, f"the session limit of {session_s:g} s is reached")]
        for profile in self._profiles:
            if profile.valid_until:
                remaining_s = (profile.valid_until - self._clock.now()).total_seconds()
                limits.append((remaining_s, f"the validity of the profile {profile.id} has ended"))
        return limits

    def _next_limit(self) -> tuple[float, str]:
        limits = self._fixed_limits()
        silent_s = self._clock.monotonic_s() - max(channel.last_received_s for channel in self._channels)
        for profile in self._profiles:
            if idle_s := profile.idle_timeout_seconds or (0 if profile.keepalive else _ACTION_OVER_S):
                limits.append((idle_s - silent_s, f"it was idle for {idle_s:g} s"))
        return min(limits)

    def _release(self) -> None:
        self._timer.cancel()
        self._end = len  # A bound method would keep its owner, and OpenSSL's memory, until the garbage collector comes.
