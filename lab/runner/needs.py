"""What steps need of a lab. Each need says why it is not met where the user has brought a part, or returns None."""

from collections.abc import Callable
from typing import NamedTuple

from ..spec.lab import AempSpec, LabSpec, Replaceable, SiteSpec


class Stage(NamedTuple):
    """The lab, and what a step names in it."""

    spec: LabSpec
    sites: list[SiteSpec]
    aemp: str | None
    part: str | None
    device: str | None

    @property
    def own_ems_sites(self) -> list[SiteSpec]:
        return [site for site in self.sites if site.ems.program]

    def parts(self) -> list[tuple[str, Replaceable]]:
        """As `Step.parts` finds them, each with its name in a message."""
        if self.part in ("ems", "gateway"):
            word = "EMS" if self.part == "ems" else "gateway"
            return [(f"the {word} of {site.name}", getattr(site, self.part)) for site in self.sites]
        if self.part == "gwa":
            return [("the GWA", self.spec.gwa)]
        named = [aemp for aemp in self.spec.aemps if aemp.name == self.part]
        return [(f"the aEMP {aemp.name!r}", aemp) for aemp in named or self.spec.aemps] if self.part else []


Need = Callable[[Stage], str | None]


def our_ems(stage: Stage) -> str | None:
    for site in stage.own_ems_sites:
        return (
            f"it needs our EMS, and {site.name} has yours; "
            "drive yours with `do: run`, and judge it with `power`, `quota`, `command` or `message`"
        )
    return None


def our_keys(stage: Stage) -> str | None:
    for site in stage.own_ems_sites:
        return f"your EMS at {site.name} gets plain JSON, so it has no keys"
    return None


def our_gateway(stage: Stage) -> str | None:
    for site in stage.sites:
        if site.gateway.program:
            return f"it needs our gateway, and {site.name} has yours"
    return None


def our_aemp(stage: Stage) -> str | None:
    return _unless_ours([aemp for aemp in stage.spec.aemps if stage.aemp in (None, aemp.name)])


def our_grid_operator(stage: Stage) -> str | None:
    if stage.aemp:
        return our_aemp(stage)
    return _unless_ours([aemp for aemp in stage.spec.aemps if aemp.role != "supplier"])


def our_emp(stage: Stage) -> str | None:
    """The passive EMP lives in the first aEMP."""
    return _unless_ours(list(stage.spec.aemps))


def our_part(stage: Stage) -> str | None:
    return next(
        (f"it reaches only our parts, and {name} is yours" for name, part in stage.parts() if part.program), None
    )


def started_part(stage: Stage) -> str | None:
    for name, part in stage.parts():
        if part.program == "external":
            return f"the lab does not start {name}, so it cannot stop it; give its command as `program`"
    return None


def known_simulators(stage: Stage) -> str | None:
    """Any program can find them in the lab's ems.yaml. One that never reaches them fails when it is judged."""
    for site in stage.own_ems_sites:
        if not (site.devices or site.grid_meter or site.frequency_response or site.wallbox or site.ems.takes_config):
            return f"{site.name} has no simulator for your EMS to drive; `power` goes by what it reports"
    return None


def known_device(stage: Stage) -> str | None:
    """The gateway reads the meters, and the EMS all else."""
    others = [site for site in stage.sites if all(meter.id != stage.device for meter in site.meters)]
    return known_simulators(stage._replace(sites=others))


def _unless_ours(fitting: list[AempSpec]) -> str | None:
    """A step goes to the first aEMP that fits."""
    return f"it needs our aEMP, and {fitting[0].name!r} is yours" if fitting and fitting[0].program else None
