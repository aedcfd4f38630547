"""What is left to see of an application that takes data and never answers: whether the tunnel stands."""

from typing import NoReturn

from ....wire.socks.frames import MAX_FRAME_BYTES
from ..examining.examiner import Examiner
from ..examining.terms import Failed, NotTested
from .application import Application
from .cuts import MAX_RECORD_BYTES, Cut, deliver

_CUTS = {
    "data-records": ("full records", 2 * MAX_RECORD_BYTES, Cut()),
    "largest-frame": ("a frame of 65,535 bytes", 4 * MAX_RECORD_BYTES, Cut(frame_bytes=MAX_FRAME_BYTES)),
}
_GENTLE = Cut(200, segment_bytes=900)


async def judge_survival(examiner: Examiner, application: Application, check: str, why_unseen: str) -> NoReturn:
    """An application may refuse the bytes, so an end counts only if it takes the same bytes in small pieces."""
    if check in _CUTS and application.known.is_mute:
        what, size_bytes, cut = _CUTS[check]
        if not (end := await _end_after(examiner, application, what, size_bytes, cut)):
            raise NotTested(f"it held the tunnel through {what}, but {why_unseen}")
        if not await _end_after(examiner, application, "small records", size_bytes, _GENTLE):
            raise Failed(f"after {what}, {end}; it takes the same bytes in small records")
    raise NotTested(why_unseen)


async def _end_after(examiner: Examiner, application: Application, what: str, size_bytes: int, cut: Cut) -> str:
    async with application.talk(examiner) as talk:
        await talk.pause()
        await talk.open_unanswered()
        plain = b"".join(talk.message(talk.small_bytes) for _ in range(size_bytes // talk.small_bytes + 1))
        await deliver(talk.met, examiner.clock, plain, cut)
        await talk.met.until(lambda: talk.met.ended, 0.8 * talk.settle_s)
        end = str(talk.absence(0)) if talk.met.ended else ""
        examiner.note(f"we sent {len(plain):,} harmless bytes in {what}", end or "it held the tunnel")
        return end
