"""Checks under a vendor's dialect: playing that gateway to a CLS, and expecting it of a gateway."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from ...base.errors import InputError
from ...pki.describe import curve_of
from ...profiles.dialect import Dialect, Feature
from ...wire.socks.frames import TLS_METHOD
from ...wire.tls.policy import CURVES
from .dialect import find_dialect, takes_curve
from .examiners import CLOSE_S
from .examining.examiner import Examiner, Target
from .examining.terms import Failed, NotTested, Role
from .model import Check

CHECK_NAME = "dialect"
_SCENARIOS = {
    Role.SOCKS_CLS: (Feature.HKS3,),
    Role.SOCKS_GATEWAY: (Feature.HKS3,),
    Role.SNI_CLS: (Feature.SNI,),
    Role.SNI_GATEWAY: (Feature.SNI,),
    Role.LISTENING_CLS: (Feature.HKS4, Feature.HKS5),
}


def describe(dialect: Dialect, role: Role) -> str:
    """One sentence for every output, so that nobody takes the result for one by the standard alone."""
    if role is Role.AEMP:
        return f"The dialect {dialect.name} changes nothing here: it is about the HAN and about profiles."
    socks, departures = dialect.socks, list[str]()
    if role in Role.FRAMED:
        departures += [f"SOCKS method {socks.method:#04x}"] * (socks.method != TLS_METHOD)
        departures += ["no option exchange"] * (not socks.option_exchange)
        departures += ["an empty closing frame"] * socks.empty_closing_frame
    departures += [f"only {', '.join(dialect.han_curves)}"] * _lacks_curves(dialect)
    departures += ["alert 47 for renegotiation_info"] * (not dialect.renegotiation_info and role != Role.LISTENING_CLS)
    if lacks_scenario(dialect, role):
        departures = [f"no {' or '.join(_SCENARIOS[role])}"]
    elif not set(_SCENARIOS[role]) & set(dialect.scenarios):
        departures.append(f"no source says whether it offers {' or '.join(_SCENARIOS[role])}")
    verb = "expect" if role in Role.GATEWAY else "play"
    return (
        f"We {verb} a gateway of the dialect {dialect.name}: {'; '.join(departures) or 'as the standard has it here'}."
    )


def lacks_scenario(dialect: Dialect, role: Role) -> str | None:
    """Why no such gateway and such a CLS can meet at all."""
    if role is Role.AEMP or any(dialect.offers(each) for each in _SCENARIOS[role]):
        return None
    return f"a gateway of the dialect {dialect.name} offers no {' or '.join(_SCENARIOS[role])}"


def require_fitting_key(dialect: Dialect, target: Target) -> None:
    curve = curve_of(target.keys.identity.certificate)
    if target.role is Role.AEMP or lacks_scenario(dialect, target.role) or curve in dialect.han_curves:
        return
    wanted = dialect.han_curves[0]
    way = f"smgwkit pki variants DIR, then --certificate DIR/gateway/variants/{wanted}/han.crt"
    if target.role in Role.GATEWAY or wanted == "secp256r1":
        way = f"smgwkit pki issue --curve {wanted}, then --certificate"
    raise InputError(
        f"the HAN certificate that we would show has a key on {curve}, and the dialect {dialect.name} needs "
        f"{' or '.join(dialect.han_curves)}. Get one, which your device must trust, with: {way}"
    )


def under(dialect: Dialect, role: Role, checks: Sequence[Check]) -> list[Check]:
    """The check of the dialect itself, then `checks`, of which those that it rules out only say so."""
    if role is Role.AEMP:
        return list(checks)
    reasons = _ruled_out(dialect, role)

    def adapted(check: Check) -> Check:
        names = (check.name, *check.requirements)
        why = next((why for pattern, why in reasons.items() if any(fnmatchcase(each, pattern) for each in names)), "")

        async def say_why(_examiner: Examiner) -> str:
            raise NotTested(f"a gateway of the dialect {dialect.name} {why}")

        return replace(check, run=say_why, connections=0, shares=()) if why else check

    return [_dialect_check(dialect, role), *map(adapted, checks)]


def _lacks_curves(dialect: Dialect) -> bool:
    return set(dialect.han_curves) != set(CURVES)


def _ruled_out(dialect: Dialect, role: Role) -> dict[str, str]:
    """By a check's name or requirement: what such a gateway does instead."""
    socks, reasons = dialect.socks, dict[str, str]()
    if role in Role.FRAMED and socks.method != TLS_METHOD:
        reasons["socks-method"] = f"has the method {socks.method:#04x}"
    if role in Role.FRAMED and not socks.option_exchange:
        reasons["sub-authentication"] = "has no option exchange"
    if role in Role.FRAMED and socks.empty_closing_frame:
        reasons["REQ.TA.SOCKSTLS.ClosingHandshake.*"] = "closes with an empty frame, and no close_notify"
    if role in Role.GATEWAY and _lacks_curves(dialect):
        reasons |= dict.fromkeys(("curves", "recommended-algorithms"), f"has only {', '.join(dialect.han_curves)}")
    if role in Role.GATEWAY and not dialect.renegotiation_info:
        reasons["handshake"] = "refuses the hello that OpenSSL sends"
    return reasons


def _dialect_check(dialect: Dialect, role: Role) -> Check:
    if role in Role.GATEWAY:
        title, judge = "It behaves as its dialect says", _is_such_a_gateway
        fix = "Give --vendor the dialect that `check gateway -o FILE.yaml` finds."
    else:
        title, judge = "It works with a gateway of this dialect", _suits_such_a_gateway
        fix = "Give your CLS a setting for each departure of this gateway, and a key on one of its curves."
    requirement = f"{CHECK_NAME} {dialect.name}"
    return Check(CHECK_NAME, (requirement,), title, fix, role, "must", 0, lambda examiner: judge(dialect, examiner))


async def _suits_such_a_gateway(dialect: Dialect, examiner: Examiner) -> str:
    first = examiner.first
    if not first.accepted:
        raise Failed(f"it gets no tunnel: {first.problem}")
    if (curve := curve_of(first.met.tls.peer_chain[0])) not in dialect.han_curves:
        raise Failed(f"its key is on {curve}, and such a gateway takes only {', '.join(dialect.han_curves)}")
    if examiner.role is Role.SOCKS_CLS and dialect.socks.empty_closing_frame:
        if not first.held_open:
            raise NotTested("it ended the tunnel before we could send the empty closing frame")
        if first.met.closed_s is None:
            raise Failed(f"it kept the connection for {CLOSE_S} s after the empty closing frame")
    return f"it got a tunnel, with a key on {curve}"


async def _is_such_a_gateway(dialect: Dialect, examiner: Examiner) -> str:
    examiner.require_handshake()
    found = await find_dialect([examiner], "seen")
    assert found
    said, seen = _visible(dialect, examiner.role), _visible(found, examiner.role)
    for curve in CURVES:
        said[curve], seen[curve] = curve in dialect.han_curves, await takes_curve(examiner, curve)
    if wrong := [f"{key} is {seen[key]}, not {said[key]}" for key in said if seen[key] not in (None, said[key])]:
        raise Failed("; ".join(wrong).replace("True", "true").replace("False", "false"))
    if undecided := [key for key in seen if seen[key] is None]:
        raise NotTested(f"all else agrees, but we could not find out whether it takes {', '.join(undecided)}")
    return f"all that a CLS can see agrees: {', '.join(seen)}"


def _visible(dialect: Dialect, role: Role) -> dict[str, Any]:
    socks = dialect.socks.model_dump() | {"method": f"{dialect.socks.method:#04x}"}
    return (socks if role in Role.FRAMED else {}) | {"renegotiation_info": dialect.renegotiation_info}
