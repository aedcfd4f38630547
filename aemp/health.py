"""What is wrong with the aEMP, part by part."""

from collections.abc import Callable


class Health:
    def __init__(self) -> None:
        # Each says what is wrong with a part, or None.
        self.checks: dict[str, Callable[[], object]] = {}

    def problems(self) -> dict[str, str]:
        return {part: str(problem) for part, check in self.checks.items() if (problem := check())}
