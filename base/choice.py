"""Enumerations of the words that users type."""

import re
from enum import StrEnum
from typing import Self


class Choice(StrEnum):
    """An enumeration that is read in any letter case, with `-`, `_`, a space or nothing between its words."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        wanted = _folded(value) if isinstance(value, str) else None
        return next((member for member in cls if _folded(member.value) == wanted), None)


def _folded(word: str) -> str:
    return re.sub(r"[-_\s]", "", word).casefold()
