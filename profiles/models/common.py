"""What all kinds of profile share."""

from datetime import datetime
from typing import TYPE_CHECKING, ClassVar

from ...base.config import DescribedModel
from ...base.times import Instant
from .fields import Identifier, Text


class UnreadField(Exception):
    """A check needs a field that could not be read. The validator skips that check, and runs the others."""


class Profile(DescribedModel):
    kind: ClassVar[str]

    id: Identifier
    """Unique among all profiles of a gateway, of whatever kind."""
    name: Text | None = None
    active: bool = True
    valid_from: Instant | None = None
    """With an offset from UTC. Leave it out for no limit."""
    valid_until: Instant | None = None
    """The first moment at which the profile no longer holds. Leave it out for no limit."""

    def is_active_at(self, now: datetime) -> bool:
        has_begun = self.valid_from is None or self.valid_from <= now
        return self.active and has_begun and (self.valid_until is None or now < self.valid_until)

    if not TYPE_CHECKING:  # Type checkers would take every attribute for known.

        def __getattr__(self, name):
            if name in type(self).model_fields:
                raise UnreadField(name)
            return super().__getattr__(name)
