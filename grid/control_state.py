"""What the control loop remembers: which commands are its own, and which limits others have set."""

from pathlib import Path
from typing import Literal, Self

from pydantic import AwareDatetime, BaseModel, ValidationError

from ..base.errors import InputError
from ..base.text import read_bytes
from ..link.storage import refuse_newer_json
from ..wire.messages import Phase

_MAX_BYTES = 10_000_000


class Ceiling(BaseModel):
    """Someone else's limit at a site. It still binds the loop after the loop has tightened it."""

    command: int
    phase: Phase
    max_w: float
    end: AwareDatetime | None = None


class ControlState(BaseModel):
    version: Literal[1] = 1
    own_commands: dict[str, int] = {}
    """The loop's latest command at each site."""
    former_commands: dict[str, int] = {}
    """The one in force before it. A site leaves red only when its turn comes."""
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

    def is_own(self, site: str, command: int | None) -> bool:
        return command is not None and command in (self.own_commands.get(site), self.former_commands.get(site))
