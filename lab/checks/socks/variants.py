"""Opening a tunnel in an unusual but valid way, and seeing that it works as well as the ordinary one."""

from typing import Any

from ..data.application import greet, working_application
from ..examining.examiner import Examiner
from ..examining.terms import Failed, NotTested


async def require_as_usual(examiner: Examiner, what: str, **changes: Any) -> bytes | None:
    """What it sent in a talk with its application. None if only the opening of the tunnel could be seen."""
    usual = examiner.require_handshake()
    changes |= examiner.connecting()
    if (application := await working_application(examiner)) and application.kind:
        async with examiner.meet(**changes) as met:
            if met.problem or met.reply[:2] != usual.reply[:2]:
                raise Failed(f"with {what}: {met.problem or 'it replied ' + met.reply[:2].hex(' ')}")
            talk = application.kind(examiner, met, application.known)
            try:
                await greet(examiner, talk, "we talked to its application")
            except (Failed, NotTested) as problem:
                raise Failed(f"with {what}: {problem}") from None
        return b"".join(each.data for each in talk.heard)
    outcome = await examiner.attempt(**changes, linger=True)
    if not outcome.accepted or (examiner.first.held_open and not outcome.held_open):
        raise Failed(f"with {what}: {outcome.problem}")
    if outcome.met.reply[:2] != usual.reply[:2]:
        raise Failed(f"with {what}: it replied {outcome.met.reply[:2].hex(' ')}")
    if usual.unread and not outcome.met.unread:
        raise Failed(f"with {what}: it did not begin to send, as it does otherwise")
    return None
