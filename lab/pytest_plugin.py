"""Fixtures for users' tests. pytest loads this in every run, so it imports nothing until a fixture is used."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from ..pki.ca.authority import Pki
    from .background import AsyncLab, RunningLab

_SHOWN_TRACE_LINES = 60
_LABS = pytest.StashKey[list["RunningLab"]]()


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        "smgw(hks=3, external=(), dialect=None, wallbox=None, spec=None, **fields): set up the smgw_lab fixture",
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, object, object]:
    """Late readings fail the test itself. In a fixture's teardown, they would leave it as passed beside an error."""
    __tracebackhide__ = True
    labs = item.stash.setdefault(_LABS, [])
    try:
        outcome = yield
        for lab in labs:
            lab.judge_again()
        return outcome
    finally:
        for lab in labs:
            lab.forget_passes()


@pytest.fixture
def smgw_pki(tmp_path_factory: pytest.TempPathFactory) -> "Pki":
    """A fresh test PKI, with certificates for a gateway, a GWA, an aEMP and a CLS."""
    from ..pki.ca.authority import Pki

    return Pki.init(tmp_path_factory.mktemp("smgw") / "pki")


@pytest.fixture
def smgw_start_lab(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., "RunningLab"]]:
    """A function that starts a lab, with the arguments of the mark `smgw`. The labs stop with the test."""
    from .background import RunningLab, spec_from

    test: Any = request.node  # pyright: ignore[reportUnknownMemberType, reportUnknownVariableType]

    def explain(lab: RunningLab) -> None:
        """pytest shows these sections only if the test fails."""
        lines = [str(event) for event in lab.trace if event.layer != "frame"]
        test.add_report_section("teardown", "smgw trace", "\n".join(lines[-_SHOWN_TRACE_LINES:]))
        for program in lab.programs:
            test.add_report_section("teardown", f"output of {program.name}", program.output)

    def start(*arguments: Any, **options: Any) -> RunningLab:
        lab = labs.enter_context(RunningLab(tmp_path_factory.mktemp("smgw"), spec_from(*arguments, **options)))
        labs.callback(explain, lab)
        test.stash.setdefault(_LABS, []).append(lab)
        labs.callback(test.stash[_LABS].remove, lab)
        return lab

    with ExitStack() as labs:
        yield start


@pytest.fixture
def smgw_lab(request: pytest.FixtureRequest, smgw_start_lab: Callable[..., "RunningLab"]) -> "RunningLab":
    """A running lab. Set it up with the mark `smgw`, or parametrize it indirectly with an HKS number or a dict."""
    test: Any = request.node  # pyright: ignore[reportUnknownMemberType, reportUnknownVariableType]
    options: dict[str, Any] = {}
    for mark in reversed(list[pytest.Mark](test.iter_markers("smgw"))):
        options |= dict(zip(("hks", "external"), mark.args, strict=False)) | dict(mark.kwargs)
    parameter: dict[str, Any] | int = getattr(request, "param", {})
    return smgw_start_lab(**options | (parameter if isinstance(parameter, dict) else {"hks": parameter}))


@pytest.fixture
def smgw_async_lab(smgw_lab: "RunningLab") -> "AsyncLab":
    """The same lab with methods to await, so that a device on the test's own event loop keeps running."""
    from .background import AsyncLab

    return AsyncLab(smgw_lab)
