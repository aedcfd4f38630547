"""A lab in real time that judges single expectations, by the same code as a scenario. Tests are its timeline."""

from pathlib import Path
from typing import Any

from ...base.documents.reading import Document
from ...base.errors import InputError
from ...link.tunnel.trace import TraceEvent
from ..laboratory import Lab
from .observer import Observer
from .record import Result, Verdict
from .review import judge_again
from .run import Run
from .scenario import read_step
from .step import Expectation

# These rest on a scenario's own steps, its feeder, or the whole process's log.
_SCENARIOS_ONLY = ("feeder", "keys", "least-cost", "log", "ran-once")
_TIMELINE_KEYS = {"at", "after", "criterion"}


class WatchedLab(Lab):
    async def start(self) -> None:
        await self.prepare(with_detours=False, with_tunnel_profiles=True)
        now = self.clock.now()
        result = Result("", "", "", self.spec.seed, simulated=False, started_at=now, ended_at=now, price_source="")
        self._run = Run(self, Observer(self, result, owns_process=False), result)
        await self.add(self._run.observer)
        await self.start_parts()
        self.note_orders()

    def note_orders(self) -> None:
        self._run.observer.orders_changed()

    def take_event(self, site: str, event: TraceEvent) -> None:
        if site in self._run.observer.traced:
            self._run.observer.take_event(self.sites[site], event)

    def note_action(self) -> None:
        """Readings and messages from before it no longer count."""
        self._run.last_action_at = self.clock.now()

    @property
    def has_passes(self) -> bool:
        return bool(self._run.passes)

    def forget_passes(self) -> None:
        self._run.passes = []

    async def overturned(self) -> list[Verdict]:
        """The expectations that had passed, and that fail by the readings which have come since."""
        return [failure for _, failure in await judge_again(self._run)]

    async def judge(self, name: str, keys: dict[str, Any]) -> Verdict:
        """An expectation that is wrong, or cannot apply to this lab, raises InputError at once."""
        place, run = f"expect({name!r})", self._run
        step = read_step(Document(place, {**keys, "expect": name}), self.spec, list(self.sites), Path.cwd())
        assert isinstance(step, Expectation)
        if step.name in _SCENARIOS_ONLY:
            raise InputError(f"{place}: this expectation works only in a scenario file")
        if unusable := _TIMELINE_KEYS & keys.keys():
            raise InputError(f"{place}: `{min(unusable)}` belongs to a scenario's timeline; use `within` and `during`")
        if step.name == "command":  # A test may have given it through `call`, or through the aEMP's API.
            commands = await run.aemp(keys.get("aemp"), steering=True).commands(1)
            run.last_command = commands[0].id if commands else None
        self.note_orders()
        await step.play(run, place)
        return run.result.verdicts.pop()
