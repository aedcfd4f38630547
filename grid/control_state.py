"""What the control loop remembers: which commands are its own."""

from pathlib import Path
from typing import Literal, Self

from pydantic import AwareDatetime, BaseModel, ValidationError

from ..base.errors import InputError
from ..base.text import read_bytes
from ..link.storage import refuse_newer_json
from ..wire.messages import Phase
from .aemp_api import Begun

_MAX_BYTES = 10_000_000


class Ceiling(BaseModel):
    """Someone else's limit that a command of the first release's loop has replaced, so that only the loop keeps it."""

    command: int
    phase: Phase
    max_w: float
    end: AwareDatetime | None = None


class ControlState(BaseModel):
    version: Literal[1] = 1
    ends: dict[int, AwareDatetime] = {}
    """The loop's commands, the oldest first. The end tells one from another's that a new database gave the same id."""
    unanswered: list[AwareDatetime] = []
    """The ends of requests that may have been carried out, although no id came back."""
    own_commands: dict[str, int] = {}
    """From the first release, whose commands had no end: its latest at each site."""
    former_commands: dict[str, int] = {}
    """The one in force before that."""
    ceilings: dict[str, Ceiling] = {}

    @classmethod
    def read(cls, path: Path | None) -> Self:
        if path is None or not path.exists():
            return cls()
        try:
            return cls.model_validate_json(refuse_newer_json(path, read_bytes(path, max_bytes=_MAX_BYTES)))
        except ValidationError:
            raise InputError(
                f"{path}: not a state file of version 1; without it, the limits in force count as set by hand"
            ) from None

    def is_own(self, site: str, begun: Begun) -> bool:
        if begun.end in self.unanswered:
            return True
        if begun.command in self.ends:
            return begun.learnt or begun.end == self.ends[begun.command]
        return begun.end is None and begun.command in (self.own_commands.get(site), self.former_commands.get(site))
