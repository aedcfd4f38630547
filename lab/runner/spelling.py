"""Times, spans and choices, as verdicts and messages spell them."""

from collections.abc import Collection
from datetime import datetime

from ...base.config_faults import suggest
from ...base.times import BERLIN


def spell_time(moment: datetime) -> str:
    return moment.astimezone(BERLIN).isoformat(timespec="seconds")


def spell_span(seconds: float) -> str:
    if seconds < 120:
        return f"{round(seconds, 2):g} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return " ".join([*([f"{hours} h"] if hours else []), *([f"{minutes} min"] if minutes else [])])


def spell_choices(wrong: str, known: Collection[str]) -> str:
    hint = f"did you mean {meant!r}? " if (meant := suggest(wrong, known)) else ""
    return f"{hint}There are: {', '.join(known)}"
