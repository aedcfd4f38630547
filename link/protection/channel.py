"""Sealing and opening the messages of one aEMP and one site, at either end, in memory alone."""

import itertools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime

from ...base.errors import InputError
from ...base.text import printable
from ...pki.keys import MessageRefusedError, Reason
from ...pki.keys.layers import PERIOD_S, Direction, fields, split_generation
from ...pki.keys.updates import Step
from ...wire import envelope
from ...wire.envelope import Header, Level
from .config import SiteProtectionConfig
from .temporary_keys import TemporaryKeys

# A message's place in the order of its kind: working key, run, count. The key comes first, so that
# a thief who counted to the end under a stolen key blocks nothing once that key is replaced.
Mark = tuple[int, int, int]


@dataclass(frozen=True)
class KeyStatus:
    management_counter: int
    working_counter: int
    pending: str | None = None
    """The step of a rotation that has not been answered yet. A site knows only that old keys are left."""


def key_status(working_generation: int, pending: Step | None) -> KeyStatus:
    return KeyStatus(*split_generation(working_generation), pending.name.lower().replace("_", "-") if pending else None)


def _mark_of(header: Header) -> Mark:
    return header.generation, header.run, header.count_in_run


class RetiredKeyError(MessageRefusedError):
    """Under a key that this end has left behind, so that these bytes will never open."""


class Sequence:
    """Numbers that rise across restarts, for the price of one write at each start: that of `run`."""

    def __init__(self, last_run: int, now: datetime) -> None:
        # The time keeps the order even where the last run was not recorded: after a full disk, or a restored backup.
        self.run = max(last_run + 1, int(now.timestamp()))
        self.counts = itertools.count()


class Channel:
    """`seal` and `open` belong to one thread. Key changes and saving may run in another."""

    def __init__(
        self, config: SiteProtectionConfig, levels: Mapping[str, Level], site: str, sends: Direction, sequence: Sequence
    ) -> None:
        self.site = site
        self._config = config
        self._levels = levels
        self._sends = sends
        self._receives = Direction.UP if sends is Direction.DOWN else Direction.DOWN
        self._sequence = sequence
        self._keys: TemporaryKeys | None = None
        self._marks: dict[str, Mark] = {}
        self._contexts: dict[str, bytes] = {}  # Of the kinds that it sends.

    def level(self, kind: str) -> Level:
        return self._levels.get(kind, self._config.default_level)

    def seal(self, kind: str, payload: bytes, now: datetime) -> bytes:
        """Protect a payload at the level of its kind. Seal at the moment of sending: the result goes stale."""
        level = self.level(kind)
        if level is Level.NONE:
            return payload
        context = self._contexts.get(kind) or self._contexts.setdefault(kind, fields(self.site, self._sends, kind))
        if level is Level.CHECKSUM:
            return envelope.add_checksum(payload, context)
        keys = self._keys
        if keys is None:
            raise self._not_personalised()
        sequence, now_s = self._sequence, int(now.timestamp())
        # A random nonce owes nothing to the disk, so neither a crash nor a copied machine can repeat it.
        header = Header(
            level, keys.sealing, sequence.run, next(sequence.counts), now_s, os.urandom(envelope.NONCE_BYTES)
        )
        return envelope.protect(header, payload, context, keys.key(header.generation, now_s // PERIOD_S, self._sends))

    def open(self, kind: str, data: bytes, now: datetime) -> bytes:
        """Return the payload, or raise MessageRefusedError. A level above the configured one is accepted."""
        payload, header = self._unwrap(kind, data, now, may_be_late=False)
        if header:
            self._advance(kind, _mark_of(header))
        return payload

    def open_reading(
        self, kind: str, data: bytes, now: datetime, taken_at: Callable[[bytes], datetime], *, in_order: bool
    ) -> bytes:
        """Open a message that bears its own time, and that does no harm when it comes late or twice.

        That it was accepted once does not say that it was stored, so a duplicate is opened again.
        With `in_order`, a message is refused once a newer one has taken its place.
        """
        payload, header = self._unwrap(kind, data, now, may_be_late=True)
        if header is None:
            return payload
        # Otherwise a temporary key that was stolen long ago could date a reading today.
        if (stale := self._staleness(header, now)) and (
            taken_at(payload).timestamp() > header.sealed_at_s + self._config.tolerance_seconds
        ):
            raise stale
        if in_order and self._marks.get(kind) != (mark := _mark_of(header)):
            self._advance(kind, mark)
        return payload

    def _unwrap(self, kind: str, data: bytes, now: datetime, *, may_be_late: bool) -> tuple[bytes, Header | None]:
        level, least = envelope.level_of(data), self.level(kind)
        if level.strength < least.strength:
            raise MessageRefusedError(
                Reason.TOO_WEAK, f"the {printable(kind, 40)} message has the level {level}, and must have {least}"
            )
        if level is Level.NONE:
            return data, None
        context = fields(self.site, self._receives, kind)
        if level is Level.CHECKSUM:
            return envelope.remove_checksum(data, context), None
        header = envelope.read_header(data)
        if not may_be_late and (stale := self._staleness(header, now)):
            raise stale
        keys = self._keys
        key = keys.key_to_open(header, self._receives, now.timestamp()) if keys else None
        if key is None:
            if keys and header.generation < keys.sealing:
                raise RetiredKeyError(Reason.UNKNOWN_KEY, "the message is under a key that is retired here")
            raise MessageRefusedError(
                Reason.UNKNOWN_KEY, "the message is under a key that is distrusted or unknown here"
            )
        return envelope.unprotect(header, data, context, key), header

    def _staleness(self, header: Header, now: datetime) -> MessageRefusedError | None:
        age_s = now.timestamp() - header.sealed_at_s
        if abs(age_s) <= self._config.tolerance_seconds:
            return None
        return MessageRefusedError(
            Reason.STALE,
            f"the message is dated {abs(age_s):,.0f} s {'ago' if age_s > 0 else 'ahead'}, "
            f"past the tolerance of {self._config.tolerance_seconds:,.0f} s; "
            "if it is new, one of the clocks is wrong",
        )

    def _advance(self, kind: str, mark: Mark) -> None:
        latest = self._marks.get(kind)
        if latest == mark:
            raise MessageRefusedError(Reason.DUPLICATE, "the latest message has come a second time")
        if latest is not None and mark < latest:
            raise MessageRefusedError(Reason.REPLAYED, "the message is older than one that was accepted")
        self._marks[kind] = mark
        self._marks_changed()

    def _marks_changed(self) -> None:
        """For an end that keeps a list of what it has to save."""

    def _not_personalised(self) -> InputError:
        return InputError(
            f"the token holds no keys for the aEMP {self._config.aemp!r} and the site {self.site!r}; "
            "run `smgwkit keys personalise`, or set the levels to none"
        )
