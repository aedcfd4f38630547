"""Judging again what has passed. Readings may come late, so a pass that rests on them is never final before the end."""

from dataclasses import replace

from .record import Review, Seen, Verdict
from .run import Run

POLL_S = 0.1


async def objection(run: Run, reviews: tuple[Review, ...]) -> Seen | None:
    """What now speaks against a pass. It waits while a backlog may be on its way, which a device cannot drag out."""
    began = run.clock.now()
    while findings := [seen for review in reviews if (seen := review(began))]:
        if failure := next((seen for seen in findings if not seen.holds), None):
            return failure
        await run.clock.sleep(POLL_S)
    return None


async def judge_again(run: Run) -> list[tuple[Verdict, Verdict]]:
    """Each pass that does not stand, with the failure that takes its place."""
    passes, run.passes = run.passes, []
    overturned: list[tuple[Verdict, Verdict]] = []
    for verdict, reviews in passes:
        if seen := await objection(run, reviews):
            observed = f"{seen.text}; this showed only after the step had passed"
            overturned.append((verdict, replace(verdict, passed=False, observed=observed, evidence=seen.evidence)))
    return overturned
