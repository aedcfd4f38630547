"""Finding out which dialect a gateway speaks, as far as a CLS can see it."""

from collections.abc import Sequence
from typing import Any

from ...profiles.dialect import Dialect, Feature, known_dialects
from ...wire.socks.frames import TLS_METHOD
from ...wire.tls.policy import CURVES
from .examining.examiner import TLS_1_2, Examiner
from .examining.terms import Role
from .tls.algorithms import takes_curve_in_1_2, takes_curve_in_1_3
from .tls.versions import in_version, speaks_tls_1_3

_FEATURES = {Role.SOCKS_GATEWAY: Feature.HKS3, Role.SNI_GATEWAY: Feature.SNI}


async def find_dialect(examiners: Sequence[Examiner], name: str) -> Dialect | None:
    """From acquainted examiners of one gateway. None if none of them got a connection."""
    if not (working := [each for each in examiners if each.first.accepted]):
        return None
    scenarios = [_FEATURES[each.role] for each in working]
    support = {curve: await takes_curve(working[0], curve) for curve in CURVES}
    unseen = "HKS4, HKS5, the URI scheme and the WAN scenario, which only its GWA can try"
    if unknown := [curve for curve, taken in support.items() if taken is None]:
        unseen += f"; and {', '.join(unknown)}, which it never chose"
    source = {
        "title": f"smgwkit check gateway, on {working[0].clock.now().date().isoformat()}",
        "year": working[0].clock.now().year,
        "states": f"Seen from a CLS. Not seen: {unseen}.",
    }
    fields: dict[str, Any] = {
        "dialect": name,
        "description": f"The gateway at {working[0].address}",
        "sources": [source],
        "scenarios": scenarios,
        "unknown_scenarios": [each for each in Feature if each not in scenarios],
        "han_curves": [curve for curve, taken in support.items() if taken is not False],
    }
    if not working[0].usual.policy.sends_renegotiation_info:
        fields["renegotiation_info"] = False
    if socks := next((each for each in working if each.role is Role.SOCKS_GATEWAY), None):
        closing_frames = socks.first.met.closing_frames
        fields["socks"] = {
            "method": socks.usual.method or TLS_METHOD,
            "option_exchange": socks.usual.options is not None,
            "empty_closing_frame": bool(closing_frames) and not any(closing_frames),
        }
    return Dialect.model_validate(fields)


def lookalikes(found: Dialect) -> list[str]:
    """The known dialects that agree with all that was seen."""
    return [
        name
        for name, known in known_dialects().items()
        if known.socks == found.socks
        and known.renegotiation_info == found.renegotiation_info
        and set(known.han_curves) == set(found.han_curves)
        and all(known.offers(each) for each in found.scenarios)
    ]


async def takes_curve(examiner: Examiner, curve: str) -> bool | None:
    in_1_3 = await takes_curve_in_1_3(examiner, curve) if await speaks_tls_1_3(examiner) else None
    if in_1_3 or not (await in_version(examiner, TLS_1_2)).accepted:
        return in_1_3
    in_1_2 = await takes_curve_in_1_2(examiner, curve)
    # Many libraries know Brainpool in TLS 1.2 only, so a refusal in 1.3 does not settle it. A gateway that
    # has some Brainpool curve in 1.3, or that lacks even P-256, has chosen its list, and is believed.
    if in_1_2 is None and in_1_3 is False and curve.startswith("brainpool"):
        others = [await takes_curve_in_1_3(examiner, each) for each in CURVES if each.startswith("brainpool")]
        return False if any(others) or not await takes_curve_in_1_3(examiner, "secp256r1") else None
    return in_1_3 if in_1_2 is None else in_1_2
