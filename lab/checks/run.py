"""Choosing checks, saying how long they take, and running them."""

from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase

from ...base.config_faults import suggest
from ...base.errors import InputError
from . import closing
from .connection import padding, records, renegotiation, resumption
from .data import checks as data_checks
from .examining.examiner import Examiner
from .examining.terms import Blocked, Failed, NotTested, Role
from .model import TOLD, Catalogue, Check, Report, Result, Status
from .socks import alerts as socks_alerts
from .socks import client as socks_client
from .socks import framing as socks_framing
from .socks import refusals as socks_refusals
from .socks import requests as socks_requests
from .socks import server as socks_server
from .tls import algorithms as tls_algorithms
from .tls import certificates, extensions, promises, signatures, wan
from .tls import versions as tls_versions
from .tls.probing.wan_side import wan_side_of
from .trust import authorities, own, variants

_UNTESTABLE = Catalogue()
_UNTESTABLE.add_untestable(
    "alert-log", "REQ.TA.TLS.Close.20", Role.ANY, "It logs a fatal alert", "look into its log after this run", "should"
)

_MODULES = (
    socks_client,
    socks_refusals,
    socks_server,
    socks_requests,
    socks_framing,
    tls_versions,
    tls_algorithms,
    signatures,
    extensions,
    promises,
    wan,
    own,
    certificates,
    variants,
    authorities,
    records,
    renegotiation,
    resumption,
    closing,
    padding,
    data_checks,  # Late, since an application that cannot take a message may not come back.
    socks_alerts,  # Last, since it judges the connections of all the others.
)
CHECKS = tuple(check for catalogue in (*(each.CHECKS for each in _MODULES), _UNTESTABLE) for check in catalogue)

_MEAN_RETRY_S = 33


def choose(
    roles: Sequence[Role], only: Sequence[str] = (), skip: Sequence[str] = (), *, quick: bool = False
) -> dict[Role, list[Check]]:
    """`only` and `skip` hold names or requirement ids, which may have wildcards and commas."""
    fitting = [check for check in CHECKS if any(role in check.roles for role in roles)]
    wanted, unwanted = _matching(only, fitting) if only else fitting, _matching(skip, fitting)
    chosen = [check for check in wanted if check not in unwanted and not (quick and check.connections)]
    if not chosen:
        raise InputError("this choice leaves no check")
    if roles[0] in Role.CLIENT:  # First what needs only one connection; then whether the device comes back at all.
        chosen.sort(key=lambda check: (check.connections > 0, check.name != "reconnect"))
    return {role: [check for check in chosen if role in check.roles] for role in roles}


def _matching(patterns: Sequence[str], checks: Sequence[Check]) -> list[Check]:
    found: list[Check] = []
    for pattern in filter(None, (each.strip().lower() for listed in patterns for each in listed.split(","))):
        matches = [check for check in checks if _is_named(check, pattern)]
        if not matches:
            meant = suggest(pattern, [check.name for check in checks])
            hint = f"did you mean {meant!r}?" if meant else "see: smgwkit check list"
            raise InputError(f"there is no check {pattern!r} for this kind of device; {hint}")
        found += matches
    return [check for check in checks if check in found]


def _is_named(check: Check, pattern: str) -> bool:
    return any(fnmatchcase(name.lower(), pattern) for name in (check.name, *check.requirements))


def connections_needed(checks: Sequence[Check], *, told: bool = True) -> int:
    """The most that a client must make after the first. `told` is whether it trusts more than the usual certificate."""
    counts: dict[str, int] = {}
    for check in checks:
        own_count = check.connections - sum(count for _, count in check.shares)
        for name, count in ((f"check {check.name}", own_count), *check.shares):
            counts[name] = max(count, counts.get(name, 0))
    return sum(count for name, count in counts.items() if told or not name.startswith(TOLD))


def forecast(role: Role, checks: Sequence[Check], *, told: bool = True) -> str:
    if role in Role.SERVER:
        return f"{len(checks)} checks. They take a few minutes; a device that fails to close adds 20 s each time."
    if not (more := connections_needed(checks, told=told)):
        return f"{len(checks)} checks. They take a few seconds once the device dials, which may take it a minute."
    return (
        f"{len(checks)} checks. They need up to {more + 1} connections from the device: about "
        f"{max(1, round(more * _MEAN_RETRY_S / 60))} min if it waits 5 to 60 s before each. --quick needs only one."
    )


async def examine(
    examiner: Examiner, checks: Sequence[Check], on_result: Callable[[Result], object] | None = None
) -> Report:
    """Run checks on a started examiner. Raises LinkError if the device cannot be met at all."""
    clock, results = examiner.clock, list[Result]()
    started_at = clock.now()
    await wan_side_of(examiner)
    await examiner.get_acquainted()
    for check in checks:
        start_s, blocked = clock.monotonic_s(), False
        examiner.evidence = []
        try:
            status, detail = Status.PASS, await check.run(examiner)
        except Failed as failure:
            status, detail = Status.FAIL, str(failure)
        except NotTested as reason:
            status, detail, blocked = Status.NOT_TESTED, str(reason), isinstance(reason, Blocked)
        results.append(Result(check, status, detail, clock.monotonic_s() - start_s, blocked, (*examiner.evidence,)))
        if on_result:
            on_result(results[-1])
    return Report(examiner.role, str(examiner.address), started_at, tuple(results))
