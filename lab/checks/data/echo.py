"""A device that sends back what it gets, perhaps after a greeting of its own; and one that we do not understand."""

from ..examining.encounter import Encounter
from ..examining.examiner import Examiner
from ..examining.terms import Failed
from .talk import Known, Say, Talk


class Blanks(Talk):
    """For an unknown protocol. White space is a command in none that we know."""

    def message(self, size_bytes: int) -> bytes:
        return b" " * (size_bytes - 1) + b"\n"


class Echo(Talk):
    title = "echo"
    proof = "every byte came back"
    small_bytes = 200
    has_limits = False

    def __init__(self, examiner: Examiner, met: Encounter, known: Known) -> None:
        super().__init__(examiner, met, known)
        self._expected = b""
        self._before: bytes | None = b""

    @property
    def owed(self) -> int:
        return len(self._expected)

    async def greet(self, early: Say | None = None) -> str:
        if not early:
            await self.wait(lambda: len(self._before or b"") >= len(self.known.first_bytes), self.settle_s)
        token = self.rng.randbytes(8).hex().encode() + b"\n"
        (early or self.answer)(token)
        if not await self.wait(lambda: token in (self._before or b""), self.answer_s):
            raise self.absence(self.answer_s)
        self._before = None
        return f"{len(token)} bytes came back"

    def message(self, size_bytes: int) -> bytes:
        made = self.rng.randbytes(max(0, size_bytes - 1)) + b"\n"  # Some echo line by line.
        self._expected += made
        return made

    def hear(self, data: bytes) -> None:
        if self._before is not None:
            self._before += data
        elif self._expected.startswith(data):
            self._expected = self._expected[len(data) :]
        else:
            raise Failed("what came back differs from what we sent")
