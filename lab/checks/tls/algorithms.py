"""Checks of cipher suites and curves. A client is judged by what it offers, and a server by what it takes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ....pki.describe import curve_of
from ....wire.tls.names import group_name, suite_name
from ....wire.tls.policy import CURVES, GROUPS, SUITES
from ..examining.examiner import TLS_1_2, TLS_1_3, Examiner
from ..examining.terms import Failed, NotTested, Role
from ..model import Catalogue
from .versions import ANYTHING_GOES, TLS_1_2_CODE, TLS_1_3_CODE, hello_of, in_version, speaks_tls_1_3, without_grease

CHECKS = Catalogue()
# TR-03116-3 (2023), tables 7, 11 and 13. The rest of what is allowed is recommended.
_REQUIRED_SUITES = ("ECDHE-ECDSA-AES128-SHA256", "ECDHE-ECDSA-AES128-GCM-SHA256", "TLS_AES_128_GCM_SHA256")
_REQUIRED_CURVES = ("secp256r1", "brainpoolP256r1", "brainpoolP384r1")
_SIGNALLING_SUITES = (0x00FF, 0x5600)
_OTHER_SUITES = (
    replace(TLS_1_2, suites=(*ANYTHING_GOES, "!aNULL", *(f"!{each}" for each in SUITES if "TLS_" not in each))),
    replace(TLS_1_3, suites=(*ANYTHING_GOES, "TLS_CHACHA20_POLY1305_SHA256", "TLS_AES_128_CCM_8_SHA256")),
)
_OTHER_CURVES = ("secp521r1", "X448", "X25519")
_OTHER_GROUPS = (*_OTHER_CURVES, "ffdhe2048", "ffdhe3072", "X25519MLKEM768")

Support = Mapping[str, bool | None]
"""Whether each algorithm is supported. None: that cannot be told."""


async def _suite_support(examiner: Examiner, suites: Sequence[str]) -> Support:
    support: dict[str, bool] = {}
    for suite in suites:
        policy, code = (TLS_1_3, TLS_1_3_CODE) if suite.startswith("TLS_") else (TLS_1_2, TLS_1_2_CODE)
        if examiner.role in Role.CLIENT:
            if code in hello_of(examiner).versions:
                support[suite] = SUITES[suite] in hello_of(examiner).suites
        elif (await in_version(examiner, policy)).accepted:
            support[suite] = (await examiner.attempt(policy=replace(policy, suites=(suite,)))).accepted
    return support


async def _curve_support(examiner: Examiner, curves: Sequence[str]) -> Support:
    support: dict[str, bool | None] = {}
    for curve in curves:
        if examiner.role in Role.CLIENT:
            hello = hello_of(examiner)
            for version, code in ((TLS_1_2_CODE, GROUPS[curve][0]), (TLS_1_3_CODE, GROUPS[curve][-1])):
                if version in hello.versions:
                    support[group_name(code)] = code in hello.groups
        elif await speaks_tls_1_3(examiner):
            support[group_name(GROUPS[curve][-1])] = await takes_curve_in_1_3(examiner, curve)
        else:
            support[curve] = await takes_curve_in_1_2(examiner, curve)
    return support


async def takes_curve_in_1_3(examiner: Examiner, curve: str) -> bool:
    return (await examiner.attempt(policy=replace(TLS_1_3, curves=(curve,)))).accepted


async def takes_curve_in_1_2(examiner: Examiner, curve: str) -> bool | None:
    """A TLS 1.2 offer must hold the certificates' curves too, and a server may prefer those whatever we say."""
    own = _certificate_curves(examiner)
    if curve in own or await _choice_in_1_2(examiner, curve, *own) == curve:
        return True
    for other in CURVES:
        if other not in own and await _choice_in_1_2(examiner, other, *own) == other:
            follows_our_order = await _choice_in_1_2(examiner, *own, other) != other
            return False if follows_our_order else None
    return None


def _certificate_curves(examiner: Examiner) -> list[str]:
    certificates = (examiner.require_handshake().tls.peer_chain[0], examiner.target.keys.identity.certificate)
    return list(dict.fromkeys(curve for each in certificates if (curve := curve_of(each))))


async def _choice_in_1_2(examiner: Examiner, *best_first: str) -> str | None:
    outcome = await examiner.attempt(policy=replace(TLS_1_2, curves=best_first[::-1]))
    if not outcome.met.tls.established:
        return None
    return outcome.met.tls.parameters.group.replace("prime256v1", "secp256r1")


def _judge(examiner: Examiner, support: Support) -> str:
    verb = "offers" if examiner.role in Role.CLIENT else "takes"
    if lacking := [name for name, supported in support.items() if supported is False]:
        raise Failed(f"it lacks {', '.join(lacking)}")
    if unknown := [name for name, supported in support.items() if supported is None]:
        raise NotTested(
            f"it never chose {', '.join(unknown)}; in TLS 1.2 a server may lack a curve, or just prefer another"
        )
    if not support:
        raise NotTested("it speaks neither TLS 1.2 nor 1.3")
    return f"it {verb} {', '.join(support)}"


@CHECKS.add(
    "suites", "REQ.TA.TLS.Handshake.30", Role.ANY, fix=f"Switch these suites on: {', '.join(_REQUIRED_SUITES)}."
)
async def suites(examiner: Examiner) -> str:
    """It supports the mandatory cipher suites"""
    return _judge(examiner, await _suite_support(examiner, _REQUIRED_SUITES))


@CHECKS.add(
    "curves",
    "REQ.TA.TLS.Handshake.30; REQ.TA.TLS.Handshake.50; REQ.TA.TLS.Handshake.70",
    Role.ANY,
    fix=f"List {', '.join(_REQUIRED_CURVES)} as groups; with TLS 1.3 also Brainpool's `tls13` groups (RFC 8734).",
)
async def curves(examiner: Examiner) -> str:
    """It supports the mandatory curves"""
    return _judge(examiner, await _curve_support(examiner, _REQUIRED_CURVES))


async def recommended_algorithms(examiner: Examiner) -> str:
    """It supports the recommended suites and curves"""
    more_suites = await _suite_support(examiner, [each for each in SUITES if each not in _REQUIRED_SUITES])
    more_curves = await _curve_support(examiner, [each for each in CURVES if each not in _REQUIRED_CURVES])
    return _judge(examiner, {**more_suites, **more_curves})


for _roles, _requirement in (
    (Role.CLIENT, "REQ.TA.TLS.OpenHanSessionAsClient.20; TR-03116-3 5.2"),
    (Role.LISTENING_CLS | Role.GATEWAY, "TR-03116-3 5.2"),
    (Role.AEMP, "TR-03116-3 4.2.1, 4.3.1"),
):
    _fix = "Switch the AES-256 suites, TLS_AES_128_CCM_SHA256, secp384r1 and brainpoolP512r1 on."
    _level = "must" if _requirement == "TR-03116-3 5.2" else "should"  # For a client, the later text says SHOULD.
    CHECKS.add("recommended-algorithms", _requirement, _roles, fix=_fix, level=_level)(recommended_algorithms)


@CHECKS.add(
    "other-suites", "TR-03116-3 4.2.1, 4.3.1, 5.2", Role.ANY, fix=f"Allow only these suites: {', '.join(SUITES)}."
)
async def other_suites(examiner: Examiner) -> str:
    """It supports no other cipher suite"""
    if examiner.role in Role.CLIENT:
        allowed = (*SUITES.values(), *_SIGNALLING_SUITES)
        if others := [suite_name(each) for each in without_grease(hello_of(examiner).suites) if each not in allowed]:
            raise Failed(f"it offers {', '.join(others)}")
        return "it offers none"
    examiner.require_handshake()
    for policy in _OTHER_SUITES:
        if (tls := (await examiner.attempt(policy=policy)).met.tls).established:
            raise Failed(f"it took {tls.parameters.suite}")
    return "it took none of those that we can offer"


@CHECKS.add(
    "other-curves", "TR-03116-3 4.2.1, 4.3.1, 5.2", Role.ANY, fix=f"Allow only these groups: {', '.join(CURVES)}."
)
async def other_curves(examiner: Examiner) -> str:
    """It supports no other curve"""
    if examiner.role in Role.CLIENT:
        allowed = [code for codes in GROUPS.values() for code in codes]
        if others := [group_name(each) for each in without_grease(hello_of(examiner).groups) if each not in allowed]:
            raise Failed(f"it offers {', '.join(others)}")
        return "it offers none"
    if (chosen := await _choice_in_1_2(examiner, *_OTHER_CURVES, *_certificate_curves(examiner))) not in (
        *CURVES,
        None,
    ):
        raise Failed(f"it chose {chosen} in TLS 1.2")
    if (tls := (await examiner.attempt(policy=replace(TLS_1_3, curves=_OTHER_GROUPS))).met.tls).established:
        raise Failed(f"it took {tls.parameters.group} in TLS 1.3")
    return f"it chose none of {', '.join(_OTHER_GROUPS)}"


@CHECKS.add(
    "curve-order", "REQ.TA.TLS.Handshake.60", Role.CLIENT, fix="List the groups from large to small.", level="should"
)
async def curve_order(examiner: Examiner) -> str:
    """It lists larger curves first"""
    bits_of = {code: int(curve[-5:-2]) for curve, codes in GROUPS.items() for code in codes}
    listed = [code for code in hello_of(examiner).groups if code in bits_of]
    order = ", ".join(map(group_name, listed))
    if not listed:
        raise NotTested("it lists no allowed curve")
    if bits_of[listed[0]] < max(bits_of[code] for code in listed):
        raise Failed(f"its order is {order}")
    return f"it begins with {group_name(listed[0])}"
