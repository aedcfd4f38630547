"""What is wrong with the aEMP, part by part."""

from collections.abc import Callable

from .fleet.state import Fleet
from .fleet.views import problem_of, recovery_view

# With only these, the aEMP does its work, and a restart would not help.
DEGRADING = frozenset({"influx", "recovery", "sites", "sites_file"})


class Health:
    def __init__(self) -> None:
        # Each says what is wrong with a part, or None.
        self.checks: dict[str, Callable[[], object]] = {}

    def problems(self) -> dict[str, str]:
        return {part: str(problem) for part, check in self.checks.items() if (problem := check())}


def troubled_sites(fleet: Fleet, now_s: float) -> str | None:
    problems = {name: problem for name, site in fleet.sites.items() if (problem := problem_of(fleet, site, now_s))}
    if not problems:
        return None
    name, others = min(problems), len(problems) - 1
    return f"site {name}: {problems[name]}" + (f"; {others} more site(s) have a problem" if others else "")


def open_recovery(fleet: Fleet) -> str | None:
    recovery = recovery_view(fleet)
    if not recovery.needed:
        return None
    return (
        f"the database was lost or replaced. Sites hold {len(recovery.learnt_commands)} command(s) that it lacked, and "
        f"{len(recovery.sites_in_doubt)} site(s) have not said what they hold; see: smgwkit aemp recovery"
    )
