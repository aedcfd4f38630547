"""The longest padding that CBC allows, in the handshake and on the data path."""

from dataclasses import replace

from ..data.application import GREETING, Application, working_application
from ..data.cuts import MAX_RECORD_BYTES
from ..data.trial import Finding, Step, first_problem
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from ..scripted.records import BLOCK_BYTES
from ..scripted.script import Script
from ..scripted.trials import by_script, script_control, try_script, was_served
from .records import CBC_CONTROL, cbc_ways

CHECKS = Catalogue()
_MAX_PADDING_BYTES = 256
_STEPS = (Step("long-padding", "a small message"), Step("long-padding", "a full record", MAX_RECORD_BYTES, None))


@CHECKS.add(
    "long-padding",
    "REQ.TA.TLS.Close.70",
    Role.ANY,
    fix="Take any padding that its length byte allows, and leave room for it in your buffers.",
    connections=2 + len(_STEPS),
    shares=CBC_CONTROL | GREETING,
)
async def long_padding(examiner: Examiner) -> str:
    """It takes CBC records with up to 256 bytes of padding"""
    ways = await cbc_ways(examiner)
    for number, (way, script) in enumerate(ways.items()):
        control = await script_control(examiner, script)
        # Finished is the one record whose acceptance shows, whatever runs in the tunnel.
        for size_bytes in (_MAX_PADDING_BYTES, 2 * BLOCK_BYTES):
            outcome = await try_script(examiner, f"{size_bytes} bytes of padding", script, padding_bytes=size_bytes)
            if not was_served(examiner, outcome, control):
                raise Failed(f"it refused {size_bytes} bytes of padding with {way}: {outcome.problem}")
        between = range(3 * BLOCK_BYTES, _MAX_PADDING_BYTES, BLOCK_BYTES)
        for size_bytes in between if examiner.role in Role.SERVER and not number else ():
            changes = by_script(examiner, replace(script, padding_bytes=size_bytes), f"{size_bytes} bytes of padding")
            if not (outcome := await examiner.attempt(linger=False, **changes | {"request": b""})).accepted:
                raise Failed(f"it refused {size_bytes} bytes of padding with {way}: {outcome.problem}")
    took = f"it took up to {_MAX_PADDING_BYTES} bytes with {', '.join(ways)}"
    if not (application := await working_application(examiner)):
        socks = " and SOCKS messages" * (examiner.role in Role.FRAMED)
        return f"{took}; only handshake and alert records{socks} were tried, since we cannot talk to its application"
    unseen = [each for way in ways.items() if (each := await _send_padded(examiner, application, *way))]
    if unseen:
        raise NotTested(f"it took a padded Finished, but {unseen[0].words}: {unseen[0].problem}")
    return f"{took}; small messages and a full record arrived with the longest padding"


async def _send_padded(examiner: Examiner, application: Application, way: str, script: Script) -> Finding | None:
    """Returns what could not be judged."""
    padded = by_script(examiner, replace(script, padding_bytes=_MAX_PADDING_BYTES), "the longest padding")
    if not (found := await first_problem(examiner, application, padded, f"{way}, with the longest padding", _STEPS)):
        return None
    if isinstance(found.problem, Blocked):
        raise Blocked(f"{found.words}: {found.problem}")
    if not isinstance(found.problem, Failed):
        return found
    steps, usual = _STEPS[: _STEPS.index(found.step) + 1], by_script(examiner, script, "with a CBC suite")
    if control := await first_problem(examiner, application, usual, f"{way}, with the shortest padding", steps):
        return control
    raise Failed(f"{found.words}: {found.problem}; with the shortest padding the same arrived")
