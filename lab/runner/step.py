"""The three kinds of step in a timeline. A subclass with a `name` is at once usable in scenario files."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from datetime import datetime
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, ClassVar, Literal

from pydantic import Field

from ...base.config import ConfigModel, Seconds
from ...base.errors import SmgwkitError
from ..laboratory import Site
from ..part import Part
from ..spec.lab import LabSpec
from .needs import Need, Stage
from .record import Evidence, FaultRecord, Note, Review, Seen, Verdict
from .run import Run
from .spelling import spell_span

Verb = Literal["do", "expect", "fault"]
STEPS: dict[Verb, dict[str, type["Step"]]] = {"do": {}, "expect": {}, "fault": {}}

_MAX_POLLS = 300


class Step(ConfigModel):
    verb: ClassVar[Verb]
    name: ClassVar[str]
    # What it cannot do without, where the user brings parts of the lab.
    needs: ClassVar[tuple[Need, ...]] = ()

    at: Seconds | None = None
    """Since the scenario's start. A step never starts before the one above it has ended."""
    after: Seconds = 0
    """Since the end of the step above."""
    site: str = "*"
    """The sites that it concerns: a name, or a pattern such as `house-*`."""
    criterion: str | None = Field(default=None, max_length=60)
    """A heading under which its verdict is summed up."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            STEPS[cls.verb][cls.name] = cls

    def obstacle(self, spec: LabSpec) -> str | None:
        """Why this step cannot apply to that lab."""
        sites = [site for site in spec.all_sites if fnmatchcase(site.name, self.site)]
        stage = Stage(spec, sites, *(getattr(self, key, None) for key in ("aemp", "part", "device")))
        cause = next(filter(None, (need(stage) for need in self.needs)), None)
        return cause and f"`{self.verb}: {self.name}` cannot apply: {cause}"

    def sites(self, run: Run) -> list[Site]:
        return [site for name, site in run.lab.sites.items() if fnmatchcase(name, self.site)]

    def parts(self, run: Run, part: str) -> list[Part[Any]]:
        """`ems`, `gateway`, `gwa`, `aemp` for every aEMP, or one aEMP's name."""
        lab = run.lab
        if part in ("ems", "gateway"):
            return [getattr(site, part) for site in self.sites(run)]
        return [lab.gwa] if part == "gwa" else [lab.aemps[part]] if part in lab.aemps else list(lab.aemps.values())

    async def play(self, run: Run, location: str) -> None:
        raise NotImplementedError

    def judge(
        self, run: Run, location: str, expected: str, observed: str, *, passed: bool, evidence: Evidence | None = None
    ) -> None:
        verdict = Verdict(self.criterion, expected, observed, run.clock.now(), passed, location, evidence)
        run.result.verdicts.append(verdict)


class Action(Step):
    verb: ClassVar[Verb] = "do"

    async def act(self, run: Run) -> str:
        """Do it, and say what was done."""
        raise NotImplementedError

    async def play(self, run: Run, location: str) -> None:
        run.last_action_at, place = run.clock.now(), len(run.result.notes)
        try:
            if text := await self.act(run):
                run.result.notes.insert(place, Note(run.last_event_at, text))
        except SmgwkitError as error:
            self.judge(run, location, f"the step {self.name} succeeds", str(error), passed=False)
        run.observer.orders_changed()


def at_each(sites: list[Site], look: Callable[[Site], Seen]) -> Seen:
    """Holds if it does at every site. The text is of the first site where it does not, or else of the first."""
    findings = [(site, look(site)) for site in sites]
    failing = [(site, seen) for site, seen in findings if not seen.holds]
    site, seen = (failing or findings)[0]
    if len(sites) == 1:
        return seen
    share = f"not at {len(failing)} of {len(sites)} sites" if failing else f"at all {len(sites)} sites"
    is_open = not failing and any(each.is_open for _, each in findings)
    reviews = tuple(partial(_review_at, where, review) for where, each in findings for review in each.reviews)
    return Seen(seen.holds, f"{share}; {site.name}: {seen.text}", seen.evidence, is_open, reviews)


def _review_at(site: Site, review: Review, began: datetime) -> Seen | None:
    seen = review(began)
    return seen and seen._replace(text=f"{site.name}: {seen.text}")


class Expectation(Step):
    verb: ClassVar[Verb] = "expect"

    within: Seconds = 0
    """How long it may take to come true. The timeline goes on as soon as it has."""
    during: Seconds = 0
    """How long it must then stay true."""

    def describe(self) -> str:
        raise NotImplementedError

    async def look(self, run: Run, since: datetime) -> Seen:
        """`since` is when it came true, for those that can look back without a gap."""
        raise NotImplementedError

    def describe_in(self, run: Run) -> str:
        """For those whose words depend on where the evidence is from."""
        return self.describe()

    async def conclude(self, run: Run, since: datetime, seen: Seen) -> Seen:
        """The last word, once it has held at every look."""
        return seen

    async def play(self, run: Run, location: str) -> None:
        seen = await self._poll(run, self.within, until=True, since=None)
        since = run.clock.now()
        if seen.holds and self.during:
            seen = await self._poll(run, self.during, until=False, since=since)
        if seen.holds:
            seen = await self.conclude(run, since, seen)
        terms = [
            f"{word} {spell_span(span_s)}" for word, span_s in (("within", self.within), ("for", self.during)) if span_s
        ]
        expected = ", ".join([self.describe_in(run), *terms])
        self.judge(run, location, expected, seen.text, passed=seen.holds, evidence=seen.evidence)
        if seen.holds and seen.reviews:
            run.passes.append((run.result.verdicts[-1], seen.reviews))

    async def _try_look(self, run: Run, since: datetime) -> Seen:
        try:
            return await self.look(run, since)
        except SmgwkitError as error:  # A part may be starting, or down for a while.
            return Seen(False, str(error))

    async def _poll(self, run: Run, span_s: float, *, until: bool, since: datetime | None) -> Seen:
        clock = run.clock
        began_s = clock.monotonic_s()
        while (seen := await self._try_look(run, since or clock.now())).holds != until:
            elapsed_s = clock.monotonic_s() - began_s
            if elapsed_s >= span_s - 1e-6:
                break
            # Often at first, when most things happen, and then ever more rarely.
            await clock.sleep(min(max(0.25, min(elapsed_s / 4, span_s / _MAX_POLLS * 4)), span_s - elapsed_s))
        return seen


class Firing:
    """Counts a fault's effects, and ends the fault after the last."""

    def __init__(self, record: FaultRecord, count: int | None) -> None:
        self.over = asyncio.Event()
        self._record = record
        self._count = count

    def __call__(self, evidence: str) -> bool:
        """Note one effect. False means that the fault is over, and must have none."""
        if self.over.is_set():
            return False
        self._record.fired += 1
        self._record.evidence = self._record.evidence or evidence
        if self._record.fired == self._count:
            self.over.set()
        return True


class Fault(Step):
    """It goes on beside the steps below it. With neither `duration` nor `count`, most last to the end."""

    verb: ClassVar[Verb] = "fault"
    # Whether it is over after one effect unless told otherwise.
    once: ClassVar[bool] = False
    needs_relays: ClassVar[bool] = False

    duration: Seconds | None = None
    count: int | None = Field(default=None, ge=1)

    def inject(self, run: Run, fire: Firing) -> AbstractAsyncContextManager[None]:
        """Break something on entry, and mend it on exit. The end of the run cancels it instead."""
        raise NotImplementedError

    def target(self) -> str:
        return "every site" if self.site == "*" else self.site

    async def play(self, run: Run, location: str) -> None:
        record = FaultRecord(self.name, self.target(), run.clock.now(), location)
        run.result.faults.append(record)
        run.last_action_at = run.clock.now()
        run.note(f"fault: {self.name} ({record.target})")
        injected = asyncio.Event()
        run.observer.spawn(self._last(run, record, injected))
        await injected.wait()
        run.observer.orders_changed()

    async def _last(self, run: Run, record: FaultRecord, injected: asyncio.Event) -> None:
        fire = Firing(record, self.count or (1 if self.once and self.duration is None else None))
        try:
            async with self.inject(run, fire):
                injected.set()
                await run.clock.wait(fire.over, self.duration)
                fire.over.set()
            record.ended_at = run.clock.now()
            run.note(f"end of {self.name}")
        except SmgwkitError as error:
            self.judge(run, record.location, f"the fault {self.name} can be made and mended", str(error), passed=False)
        finally:
            injected.set()
