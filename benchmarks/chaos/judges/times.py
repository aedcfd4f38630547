"""Times, as the judges keep them: seconds since the epoch, by the true clock."""

import math
from contextlib import contextmanager
from datetime import UTC, datetime


def seconds(text):
    return math.inf if text is None else datetime.fromisoformat(text).timestamp()


def spell(at_s):
    return "no end" if at_s == math.inf else f"{datetime.fromtimestamp(at_s, UTC):%m-%d %H:%M:%S.%f}"[:-5]


class Spans(list):
    """The times in which something was wrong, as [start, end]. One that goes on has an infinite end."""

    def __init__(self, clock):
        super().__init__()
        self._clock = clock

    @contextmanager
    def during(self):
        span = [self._clock.now().timestamp(), math.inf]
        self.append(span)
        try:
            yield
        finally:
            span[1] = self._clock.now().timestamp()

    def touch(self, start_s, end_s):
        return any(since_s <= end_s and start_s <= until_s for since_s, until_s in self)

    def forget(self, before_s):
        self[:] = [span for span in self if span[1] >= before_s]
