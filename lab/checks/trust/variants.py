"""Checks that a CLS takes each kind of HAN certificate that a gateway may show, once it is told to trust it."""

from ....pki.ca.variants import BUNDLE, SM_PKI, stem_of
from ....pki.describe import curve_of, is_self_issued
from ....pki.identity import Identity
from ....pki.roles import Curve
from ..examining.examiner import Examiner, Outcome
from ..examining.keys import lookalike
from ..examining.terms import Failed, NotTested, Role
from ..model import TOLD, Catalogue
from ..scripted.trials import VERSION_CONTROL, Changes, in_each_version, named, require_refusal, version_of, was_served

CHECKS = Catalogue()
_PROFILE = "REQ.ZertifikateHAN.Allgemein.10"
_SM_PKI_CONTROL = VERSION_CONTROL | {f"{TOLD}sm-pki": 2}


def _told(examiner: Examiner) -> dict[str, Identity]:
    """By kind, the certificates that the device trusts and that we can show."""
    keys = examiner.target.keys
    known = [each for each in keys.variants if not set(each.certificates).isdisjoint(keys.trusted)]
    return {
        str(curve_of(each.certificate)) if is_self_issued(each.certificate) else SM_PKI: each
        for each in (*known, keys.identity)
    }


def _next_step(missing: str) -> str:
    return (
        f"Run `smgwkit pki variants PKI`, have the device trust PKI/{BUNDLE}, and check with --trusts PKI/{BUNDLE}. "
        f"If it holds only one certificate, check with --certificate PKI/{stem_of(missing)}.crt"
    )


async def _show(examiner: Examiner, identity: Identity, changes: Changes, control: Outcome, what: str) -> Outcome:
    if identity == examiner.usual.identity:
        return control
    return await examiner.attempt(linger=True, **changes, identity=identity, about=what)


async def _require_acceptance(examiner: Examiner, identity: Identity, what: str) -> None:
    for changes, control in await in_each_version(examiner):
        if not was_served(examiner, outcome := await _show(examiner, identity, changes, control, what), control):
            raise Failed(f"it refused {what} in {version_of(control)}: {outcome.problem}")


@CHECKS.add(
    "gateway-curves",
    _PROFILE,
    Role.CLIENT | Role.LISTENING_CLS,
    fix="Switch all five curves on, and for TLS 1.3 the Brainpool signatures of RFC 8734.",
    level="should",
    shares=VERSION_CONTROL | {f"{TOLD}curves": 2 * (len(Curve) - 1)},
)
async def gateway_curves(examiner: Examiner) -> str:
    """It takes a gateway's self-signed certificate on each allowed curve"""
    examiner.require_handshake()
    told = _told(examiner)
    for curve in (tried := [curve for curve in Curve if curve in told]):
        await _require_acceptance(examiner, told[curve], f"a certificate on {curve}")
    if missing := [curve for curve in Curve if curve not in told]:
        took = f"it took {', '.join(tried)}, and " if tried else "it "
        example = next((each for each in missing if each is not Curve.P256), Curve.P384)
        raise NotTested(f"{took}was not told to trust a certificate on {', '.join(missing)}. {_next_step(example)}")
    return f"it took all five in {named(await in_each_version(examiner))}"


def _sm_pki_identity(examiner: Examiner) -> Identity:
    examiner.require_handshake()
    if (identity := _told(examiner).get(SM_PKI)) is None:
        raise NotTested(f"it was not told to trust a gateway's certificate from the SM-PKI. {_next_step(SM_PKI)}")
    return identity


async def gateway_sm_pki(examiner: Examiner) -> str:
    """It takes a gateway's certificate from the SM-PKI, which may be marked for TLS clients only"""
    await _require_acceptance(examiner, _sm_pki_identity(examiner), "a certificate from the SM-PKI")
    return f"it did in {named(await in_each_version(examiner))}"


for _roles, _requirements in (
    (Role.CLIENT, f"{_PROFILE}; REQ.TA.TLS.OpenHanSessionAsServer.20"),
    (Role.LISTENING_CLS, _PROFILE),
):
    _fix = "Compare the gateway's own certificate with the configured one. Ask for no serverAuth, and no host name."
    CHECKS.add("gateway-sm-pki", _requirements, _roles, fix=_fix, level="should", shares=_SM_PKI_CONTROL)(
        gateway_sm_pki
    )


@CHECKS.add(
    "sm-pki-match",
    "REQ.TA.TLS.Handshake.160",
    Role.CLIENT,
    fix="Compare the whole certificate with the configured one. Its CA certifies every other gateway too.",
    shares=_SM_PKI_CONTROL | {f"{TOLD}other-gateway": 4},
)
async def sm_pki_match(examiner: Examiner) -> str:
    """Of the SM-PKI's certificates, it takes only the one that it was given"""
    identity, keys = _sm_pki_identity(examiner), examiner.target.keys
    if keys.other_gateway is None or keys.other_gateway.certificate in keys.trusted:
        raise NotTested("this needs the PKI's gateway/tls.crt, as a certificate that the device was not told to trust")
    false = {"another gateway's certificate": keys.other_gateway, "a copy with a stranger's key": lookalike(identity)}
    versions = await in_each_version(examiner)
    for changes, usual in versions:
        control = await _show(examiner, identity, changes, usual, "a certificate from the SM-PKI")
        if not was_served(examiner, control, usual):
            raise NotTested(f"it refuses the one that it was given too, in {version_of(usual)}")
        for what, each in false.items():
            require_refusal(examiner, await _show(examiner, each, changes, usual, what), control, what)
    return f"it refused {' and '.join(false)} in {named(versions)}"
