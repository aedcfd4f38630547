"""Checks of cipher suites and curves, in each TLS version on its own."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field, replace

from ....pki.describe import curve_of
from ....wire.tls.names import group_name, suite_name
from ....wire.tls.policy import CURVES, GROUPS, SUITES, TlsPolicy
from ....wire.tls.registry import FALLBACK_SIGNAL, RENEGOTIATION_SIGNAL, is_grease
from ..examining.examiner import Examiner
from ..examining.terms import Failed, NotTested, Role
from ..model import Catalogue
from .probing import scan
from .probing.flights import hello_of
from .probing.hellos import Control, control_in, controls, require_still_there
from .tables import BOTH, IN_1_2, IN_1_3, Tables
from .versions import POLICIES, in_version, offers

CHECKS = Catalogue()
CURVE_OF = {code: curve for curve, codes in GROUPS.items() for code in codes}
_SHOWN_NAMES = 12

Codes = Callable[[Tables], Sequence[int]]


@dataclass
class _Support:
    had: list[str] = field(default_factory=list[str])
    lacking: list[str] = field(default_factory=list[str])
    unknown: list[str] = field(default_factory=list[str])

    def add(self, tables: Tables, found: dict[str, bool | None]) -> None:
        for kept, verdict in ((self.had, True), (self.lacking, False), (self.unknown, None)):
            if names := [name for name, supported in found.items() if supported is verdict]:
                kept.append(f"{', '.join(names)} in TLS {tables.name}")


def listing(codes: Sequence[int], name_of: Callable[[int], str]) -> str:
    more = f" and {len(codes) - _SHOWN_NAMES} more" if len(codes) > _SHOWN_NAMES else ""
    return ", ".join(map(name_of, codes[:_SHOWN_NAMES])) + more


def offered_versions(examiner: Examiner) -> list[Tables]:
    if not (offered := [tables for tables in BOTH if offers(hello_of(examiner), tables)]):
        raise NotTested("it offers neither TLS 1.2 nor 1.3")
    return offered


def narrowed(examiner: Examiner, tables: Tables, suite: int | None, group: int | None) -> TlsPolicy:
    """Our policy for a whole handshake with this suite and group."""
    policy = POLICIES[tables]
    if suite is not None:
        policy = replace(policy, suites=(suite_name(suite),))
    if group is None:
        return policy
    # In TLS 1.2, OpenSSL wants the curves of both certificates in its list too.
    certificates = (examiner.require_handshake().tls.peer_chain[0], examiner.target.keys.identity.certificate)
    needed = [curve for each in certificates if tables is IN_1_2 and (curve := curve_of(each)) in CURVES]
    best_first = tuple(dict.fromkeys((CURVE_OF[group], *needed)))
    return replace(policy, curves=best_first if examiner.role in Role.CLIENT else best_first[::-1])


async def _require_completion(examiner: Examiner, tables: Tables, suite: int | None, group: int | None) -> None:
    """A server's choice is a promise, which a whole handshake must keep."""
    can_try = examiner.first.accepted and examiner.usual.policy.sends_renegotiation_info
    if can_try and (await in_version(examiner, POLICIES[tables])).accepted:
        outcome = await examiner.attempt(policy=narrowed(examiner, tables, suite, group))
        # Without a ServerHello it has made no promise this time: it was busy, or our library's hello differs.
        if not outcome.accepted and outcome.met.clear_handshake:
            name = suite_name(suite) if suite else group_name(group or 0)
            raise Failed(f"it picks {name} in TLS {tables.name}, but the handshake then fails: {outcome.problem}")


async def _judge_support(examiner: Examiner, suites: Codes, groups: Codes) -> str:
    support = _Support()
    if examiner.role in Role.CLIENT:
        hello = hello_of(examiner)
        for tables in offered_versions(examiner):
            found: dict[str, bool | None] = {suite_name(code): code in hello.suites for code in suites(tables)}
            support.add(tables, found | {group_name(code): code in hello.groups for code in groups(tables)})
    else:
        for tables, control in (await controls(examiner)).items():
            support.add(tables, await _server_support(examiner, tables, control, suites(tables), groups(tables)))
        await require_still_there(examiner)
    if support.lacking:
        raise Failed(f"it lacks {'; '.join(support.lacking)}")
    if support.unknown:
        raise NotTested(
            f"it never chose {'; '.join(support.unknown)}. It may lack a curve, or just prefer its certificate's, "
            "which every offer must hold; let it follow the client's order, if it can"
        )
    return f"it {'offers' if examiner.role in Role.CLIENT else 'takes'} {'; '.join(support.had)}"


async def _server_support(
    examiner: Examiner, tables: Tables, control: Control, suites: Sequence[int], groups: Sequence[int]
) -> dict[str, bool | None]:
    found: dict[str, bool | None] = {}
    for suite in suites:
        found[suite_name(suite)] = await scan.takes_suite(examiner, control, suite)
        if found[suite_name(suite)]:
            await _require_completion(examiner, tables, suite, None)
    for group in groups:
        found[group_name(group)] = await scan.takes_group(examiner, tables, control, group)
        if found[group_name(group)]:
            await _require_completion(examiner, tables, None, group)
    return found


async def takes_curve_in_1_3(examiner: Examiner, curve: str) -> bool:
    control = await control_in(examiner, IN_1_3)
    return bool(control and await scan.takes_group(examiner, IN_1_3, control, GROUPS[curve][-1]))


async def takes_curve_in_1_2(examiner: Examiner, curve: str) -> bool | None:
    """None if that cannot be told."""
    control = await control_in(examiner, IN_1_2)
    return control and await scan.takes_group(examiner, IN_1_2, control, GROUPS[curve][0])


@CHECKS.add(
    "suites",
    "REQ.TA.TLS.Handshake.30",
    Role.ANY,
    fix=f"Switch these suites on: {', '.join(suite_name(code) for each in BOTH for code in each.mandatory_suites)}.",
)
async def suites(examiner: Examiner) -> str:
    """It supports the mandatory cipher suites"""
    return await _judge_support(examiner, lambda tables: tables.mandatory_suites, lambda _: ())


@CHECKS.add(
    "curves",
    "REQ.TA.TLS.Handshake.30; REQ.TA.TLS.Handshake.50; REQ.TA.TLS.Handshake.70",
    Role.ANY,
    fix=f"List {listing(IN_1_2.mandatory_groups, group_name)} as groups; "
    "with TLS 1.3 also Brainpool's `tls13` groups (RFC 8734).",
)
async def curves(examiner: Examiner) -> str:
    """It supports the mandatory curves"""
    return await _judge_support(examiner, lambda _: (), lambda tables: tables.mandatory_groups)


async def recommended_algorithms(examiner: Examiner) -> str:
    """It supports the recommended suites and curves"""
    return await _judge_support(examiner, lambda each: each.recommended_suites, lambda each: each.recommended_groups)


# In the HAN, TR-03116-3 5.2 demands what it only recommends in the WAN.
for _roles, _requirement in (
    (Role.CLIENT, "REQ.TA.TLS.OpenHanSessionAsClient.20; TR-03116-3 5.2"),
    (Role.LISTENING_CLS | Role.GATEWAY, "TR-03116-3 5.2"),
    (Role.AEMP, "TR-03116-3 4.2.1, 4.3.1"),
):
    _fix = "Switch the AES-256 suites, TLS_AES_128_CCM_SHA256, secp384r1 and brainpoolP512r1 on."
    _level = "should" if _roles is Role.AEMP else "must"
    CHECKS.add("recommended-algorithms", _requirement, _roles, fix=_fix, level=_level)(recommended_algorithms)


def _judge_offer(listed: Sequence[int], allowed: Sequence[int], name_of: Callable[[int], str]) -> str:
    if others := [code for code in listed if code not in allowed and not is_grease(code)]:
        raise Failed(f"it offers {listing(others, name_of)}")
    return "it offers none"


async def _judge_sweeps(
    examiner: Examiner,
    sweep: Callable[[Examiner, Tables, Control], Awaitable[scan.Sweep]],
    name_of: Callable[[int], str],
) -> str:
    sweeps = {tables: await sweep(examiner, tables, control) for tables, control in (await controls(examiner)).items()}
    if found := [f"{listing(it.found, name_of)} in TLS {tables.name}" for tables, it in sweeps.items() if it.found]:
        raise Failed(f"it takes {'; '.join(found)}")
    await require_still_there(examiner)
    if doubts := [each.doubt for each in sweeps.values() if each.doubt]:
        raise NotTested(f"it chose none, but {'; '.join(doubts)}")
    tried = (
        f"{'all 65,536' if each.has_all_codes else 'the registered'} code points in TLS {tables.name}"
        for tables, each in sweeps.items()
    )
    return f"it took no other among {' and '.join(tried)}"


@CHECKS.add(
    "other-suites", "TR-03116-3 4.2.1, 4.3.1, 5.2", Role.ANY, fix=f"Allow only these suites: {', '.join(SUITES)}."
)
async def other_suites(examiner: Examiner) -> str:
    """It supports no other cipher suite"""
    if examiner.role in Role.CLIENT:
        allowed = (*SUITES.values(), RENEGOTIATION_SIGNAL, FALLBACK_SIGNAL)
        return _judge_offer(hello_of(examiner).suites, allowed, suite_name)
    return await _judge_sweeps(examiner, scan.other_suites_taken, suite_name)


@CHECKS.add(
    "other-curves", "TR-03116-3 4.2.1, 4.3.1, 5.2", Role.ANY, fix=f"Allow only these groups: {', '.join(CURVES)}."
)
async def other_curves(examiner: Examiner) -> str:
    """It supports no other curve"""
    if examiner.role in Role.SERVER:
        return await _judge_sweeps(examiner, scan.other_groups_taken, group_name)
    if not (groups := hello_of(examiner).groups):
        raise Failed("it names no curves, which leaves a server free to pick any")
    return _judge_offer(groups, tuple(CURVE_OF), group_name)


@CHECKS.add(
    "curve-order", "REQ.TA.TLS.Handshake.60", Role.CLIENT, fix="List the groups from large to small.", level="should"
)
async def curve_order(examiner: Examiner) -> str:
    """It lists larger curves first"""
    listed = [code for code in hello_of(examiner).groups if code in CURVE_OF]
    if not listed:
        raise NotTested("it lists no allowed curve")
    for tables in offered_versions(examiner):
        bits = [int(CURVE_OF[code][-5:-2]) for code in listed if code in tables.groups]
        if bits != sorted(bits, reverse=True):
            raise Failed(f"its order is {listing(listed, group_name)}")
    return f"its order is {listing(listed, group_name)}"
