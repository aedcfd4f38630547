"""The grid operator's control loop in a scenario."""

from typing import Any, ClassVar

from pydantic import Field, field_validator

from ....base.config import Seconds, validate_document
from ....base.documents.reading import Document
from ....base.errors import InputError
from ...part import current_part
from ..feeder_watch import FeederWatch
from ..needs import Need, our_grid_operator
from ..run import Run
from ..spelling import spell_span
from ..step import Action


def feeder_of(run: Run) -> FeederWatch:
    if run.feeder is None:
        raise InputError("this step needs a feeder; add `feeder: {}` to the scenario")
    return run.feeder


class StartGridControl(Action):
    """The loop of `smgwkit grid control` steers the sites through the aEMP's API, in place of any earlier loop."""

    name: ClassVar[str] = "grid-control"
    needs: ClassVar[tuple[Need, ...]] = (our_grid_operator,)

    interval: Seconds = Field(default=60, ge=1)
    guaranteed_w: float = Field(default=4200, ge=0)
    max_w: float = Field(default=11040, gt=0, le=1e9)
    rules: dict[str, Any] = Field(default_factory=dict[str, Any])
    """As in the loop's config."""
    aemp: str | None = None

    @field_validator("rules")
    @classmethod
    def _are_rules(cls, rules: dict[str, Any]) -> dict[str, Any]:
        from ....grid.traffic_light import PhaseRules

        try:
            validate_document(Document("rules", rules), PhaseRules)
        except InputError as error:
            raise ValueError("; ".join(line.removeprefix("rules: ") for line in str(error).splitlines())) from None
        return rules

    async def act(self, run: Run) -> str:
        from ....grid import GridControl, GridControlConfig

        watch, aemp = feeder_of(run), run.aemp(self.aemp, steering=True)
        if self.guaranteed_w > self.max_w:
            raise InputError("guaranteed_w is above max_w")
        if not (aemp.config.web and aemp.config.web.tokens):
            raise InputError("the loop needs one of the aEMP's web.tokens")
        terms = {"guaranteed_w": self.guaranteed_w, "max_w": self.max_w}
        buses = {site.name: watch.feeder.buses[site.name] for site in self.sites(run)}
        config = GridControlConfig.model_validate(
            {
                "network": watch.feeder.network_file,
                "state": run.lab.folder / "state" / "grid-control.json",
                "aemp": {"url": f"http://{aemp.web_address}", "token": aemp.config.web.tokens[0]},
                "sites": {name: {"bus": f"#{bus.index}", **terms} for name, bus in buses.items()},
                "interval_seconds": self.interval,
                "rules": self.rules,
            }
        )
        await watch.stop_control()
        control = GridControl(config, run.clock, lambda _, now: watch.feeder.readings(watch.wallboxes_w(now), now))
        control.on_step.append(run.observer.orders_changed)
        token = current_part.set("grid control")
        run.observer.cleanup.push_async_callback(control.stop)
        try:
            await watch.start_control(run.observer.adopt(control))
        finally:
            current_part.reset(token)
        return f"grid control starts, with a step every {spell_span(self.interval)}"


class StopGridControl(Action):
    """The loop ends, and its last command stays in force."""

    name: ClassVar[str] = "stop-grid-control"

    async def act(self, run: Run) -> str:
        await feeder_of(run).stop_control()
        return "grid control stops"
