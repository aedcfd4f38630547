"""Checks of how a device judges our certificate and our proof of holding its key, in each TLS version."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID
from OpenSSL import SSL

from ....pki.ca.authority import Pki
from ....pki.describe import device_id_of
from ....pki.identity import Identity
from ....wire.tls import openssl
from ....wire.tls.policy import CONFORMANT, SIGNATURE_ALGORITHMS
from ..examining.examiner import TLS_1_2, Examiner, Outcome
from ..examining.keys import counterfeit
from ..examining.terms import Failed, NotTested, Role
from ..model import Catalogue
from ..scripted.messages import SHA_1, SHA_224
from ..scripted.script import Script
from ..scripted.trials import (
    SCRIPT_CONTROL,
    VERSION_CONTROL,
    by_script,
    in_each_version,
    named,
    require_refusal,
    script_control,
    speaks,
    try_script,
    version_of,
    was_served,
)
from ..trust.forgeries import WrongKey, impostors, prolonged, renamed, signed_with

CHECKS = Catalogue()
LOOKALIKES = VERSION_CONTROL | {"lookalikes": 2}
_WRONG_KEYS = VERSION_CONTROL | {"wrong-keys": 2}
_VERIFY = "REQ.TA.TLS.Handshake.20"
_COMPARE = "Compare the whole certificate with the configured one."
_KEY_AGREEMENT_ONLY = x509.KeyUsage(False, False, True, False, True, False, False, False, False)
_LOOKALIKE = "a certificate with the right names and a stranger's key"
_WRONG_KEY = "the right certificate with a handshake that another key signed"

Trials = list[tuple[Outcome, Outcome]]
"""For each TLS version, what came of a false thing, and the control."""


async def _trials(examiner: Examiner, what: str, **false: object) -> Trials:
    return [
        (await examiner.attempt(linger=True, about=what, **changes | false), control)
        for changes, control in await in_each_version(examiner)
    ]


async def lookalike_outcomes(examiner: Examiner) -> Trials:
    return await _trials(examiner, _LOOKALIKE, identity=examiner.target.keys.forgery)


async def _wrong_key_outcomes(examiner: Examiner) -> Trials:
    if not examiner.usual.policy.sends_renegotiation_info:  # Then OpenSSL is not in use.
        return [(await try_script(examiner, _WRONG_KEY, wrong_key=True), await script_control(examiner))]
    return await _trials(examiner, _WRONG_KEY, tune=WrongKey(examiner.target.keys.identity))


async def _require_refusals(examiner: Examiner, false: Mapping[str, Identity | None]) -> str:
    for what, identity in false.items():
        for outcome, control in await _trials(examiner, what, identity=identity):
            require_refusal(examiner, outcome, control, what)
    refused = next(iter(false)) if len(false) == 1 else f"{len(false)} kinds of false certificate"
    return f"it refused {refused} in {named(await in_each_version(examiner))}"


@CHECKS.add(
    "no-certificate",
    "TR-03116-3 4.1.1, 5.1.1",
    Role.SERVER,
    fix="Require a client certificate; asking for one is not enough.",
)
async def no_certificate(examiner: Examiner) -> str:
    """It refuses a client without a certificate"""
    return await _require_refusals(examiner, {"a client without a certificate": None})


async def forged_certificate(examiner: Examiner) -> str:
    """It refuses a stranger's key, whatever names, issuers and other certificates come with it"""
    keys = examiner.target.keys
    return await _require_refusals(examiner, {_LOOKALIKE: keys.forgery} | impostors(keys.identity))


async def altered_certificate(examiner: Examiner) -> str:
    """It refuses the trusted certificate with a changed date"""
    altered = prolonged(examiner.target.keys.identity)
    return await _require_refusals(examiner, {"the right key in a certificate that was altered": altered})


for _roles, _requirements, _fix in (
    (Role.CLIENT, f"{_VERIFY}; REQ.TA.TLS.Handshake.170", _COMPARE),
    (Role.LISTENING_CLS | Role.GATEWAY, _VERIFY, _COMPARE),
    (Role.AEMP, _VERIFY, "Verify the signatures of the chain up to the root; names prove nothing."),
):
    CHECKS.add("forged-certificate", _requirements, _roles, fix=_fix, connections=6, shares=LOOKALIKES)(
        forged_certificate
    )
    CHECKS.add("altered-certificate", _requirements, _roles, fix=_fix, connections=2, shares=VERSION_CONTROL)(
        altered_certificate
    )


@CHECKS.add(
    "false-signature",
    "TR-03116-3 4.1.1, 5.1.1; REQ.TA.TLS.Handshake.130",
    Role.ANY,
    fix="End the connection whenever the handshake fails. Anyone can copy a certificate.",
    connections=1,
    shares=_WRONG_KEYS | SCRIPT_CONTROL,
)
async def false_signature(examiner: Examiner) -> str:
    """It refuses the right certificate from one who does not prove to hold its key"""
    for outcome, control in await _wrong_key_outcomes(examiner):
        require_refusal(examiner, outcome, control, _WRONG_KEY)
    refused = f"it refused a wrong signature in {named(await in_each_version(examiner))}"
    if not await speaks(examiner, "1.2"):
        return refused
    control, departures = await script_control(examiner), {"a wrong Finished": Script(wrong_finished=True)}
    if examiner.role in Role.SERVER:
        departures["a certificate without CertificateVerify"] = Script(omits_proof=True)
    for what, departure in departures.items():
        require_refusal(examiner, await try_script(examiner, what, departure), control, what)
    return f"{refused}, and {' and '.join(departures)} in TLS 1.2"


@CHECKS.add(
    "signature-hash",
    "TR-03116-3 4.2.2.1, 5.3.1",
    Role.ANY,
    fix="Allow only ECDSA with SHA-256, SHA-384 and SHA-512, and use a TLS library that holds the peer to that list.",
    connections=2,
    shares=SCRIPT_CONTROL,
)
async def signature_hash(examiner: Examiner) -> str:
    """It refuses a TLS 1.2 handshake that is signed with SHA-1 or SHA-224"""
    control = await script_control(examiner)
    for name, code in (("SHA-1", SHA_1), ("SHA-224", SHA_224)):
        what = f"a handshake signed with {name}"
        require_refusal(examiner, await try_script(examiner, what, signature=code), control, what)
    return "it refused both"


@CHECKS.add(
    "certificate-alert",
    "REQ.TA.TLS.Handshake.130",
    Role.ANY,
    fix="Judge the certificate inside the handshake, and send the alert that your TLS library then produces.",
    shares=LOOKALIKES | _WRONG_KEYS,
)
async def certificate_alert(examiner: Examiner) -> str:
    """It ends the handshake with a fatal alert when it refuses a certificate"""
    trials = {_LOOKALIKE: await lookalike_outcomes(examiner), _WRONG_KEY: await _wrong_key_outcomes(examiner)}
    if examiner.role in Role.SERVER:
        trials[what] = await _trials(examiner, what := "a client without a certificate", identity=None)
    alerts = 0
    for what, (outcome, control) in ((what, trial) for what, each in trials.items() for trial in each):
        if not was_served(examiner, outcome, control):
            require_refusal(examiner, outcome, control, what)
            if not (outcome.met.got_fatal_alert or getattr(outcome.met.tls, "fatal_alert", None)):
                raise Failed(f"no fatal alert came for {what} in {version_of(control)}: {outcome.problem}")
            alerts += 1
    if any(was_served(examiner, *trial) for trial in trials[_LOOKALIKE]):
        raise NotTested("it does not refuse a false certificate")
    return f"a fatal alert came for each of {alerts} refusals, in {named(await in_each_version(examiner))}"


@CHECKS.add("foreign-certificate", _VERIFY, Role.AEMP, fix="Trust only the root of your PKI, not what a client sends.")
async def foreign_certificate(examiner: Examiner) -> str:
    """It refuses a gateway of another PKI"""
    now, name = examiner.clock.now(), device_id_of(examiner.target.keys.identity.certificate) or "EKIT0000000001"
    pki = Pki.in_memory(now=now)
    stranger = pki.issue("gateway", name, now=now)
    with_root = Identity(stranger.certificate, tuple(reversed(pki.trusted_certificates())), stranger.key)
    return await _require_refusals(examiner, {"a certificate of another PKI": with_root})


async def _sub_ca(examiner: Examiner) -> tuple[Identity, Identity]:
    """Our gateway and its issuer, once the aEMP has taken a sound certificate that is as new as the false ones."""
    own, issuer = examiner.target.keys.identity, examiner.target.keys.issuer
    if issuer is None:
        raise NotTested("this needs the sub-CA's key, which is not in the PKI's folder")

    async def experiment() -> Trials:
        return await _trials(examiner, "a new and sound certificate", identity=counterfeit(own, issuer))

    if not all(was_served(examiner, *trial) for trial in await examiner.once("new-certificate", experiment)):
        raise NotTested("it refuses a new and sound certificate of our gateway too, so it seems to pin certificates")
    return own, issuer


@CHECKS.add("certificate-dates", _VERIFY, Role.AEMP, fix="Check both dates of the certificate, and set your clock.")
async def certificate_dates(examiner: Examiner) -> str:
    """It refuses a certificate that has expired, or is not yet valid"""
    own, issuer = await _sub_ca(examiner)
    days = {"an expired certificate": -31, "a certificate that is not yet valid": 1}
    starts = {what: examiner.clock.now() + timedelta(days=count) for what, count in days.items()}
    return await _require_refusals(
        examiner, {what: counterfeit(own, issuer, valid_from=start) for what, start in starts.items()}
    )


@CHECKS.add(
    "certificate-usage",
    _VERIFY,
    Role.AEMP,
    fix="Require the key usage digitalSignature, which OpenSSL alone does not, and check the purpose clientAuth.",
)
async def certificate_usage(examiner: Examiner) -> str:
    """It refuses a certificate whose key is not for a TLS client's signature"""
    own, issuer = await _sub_ca(examiner)
    for_servers = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
    false = {
        "a certificate for encryption": counterfeit(own, issuer, key_usage=_KEY_AGREEMENT_ONLY),
        "a certificate for servers only": counterfeit(own, issuer, extensions={x509.ExtendedKeyUsage: for_servers}),
    }
    return await _require_refusals(examiner, false)


# RFC 5280 lets a certificate without an extended key usage serve any purpose, so this is no MUST.
@CHECKS.add(
    "sig-certificate",
    _VERIFY,
    Role.AEMP,
    fix="Require that the extended key usage is there, and has clientAuth.",
    level="should",
)
async def sig_certificate(examiner: Examiner) -> str:
    """It refuses a gateway's SIG certificate in the place of its TLS certificate"""
    own, issuer = await _sub_ca(examiner)
    false = counterfeit(own, issuer, extensions={x509.ExtendedKeyUsage: None})
    return await _require_refusals(examiner, {"a certificate without an extended key usage": false})


@CHECKS.add(
    "certificate-role", _VERIFY, Role.AEMP, fix="Admit only a common name that ends in .SMGW, or a list of gateways."
)
async def certificate_role(examiner: Examiner) -> str:
    """It refuses a member of the PKI that is no gateway"""
    own, issuer = await _sub_ca(examiner)
    names = {
        f"a certificate of the role {role}": renamed(own.certificate.subject, x509.NameOID.COMMON_NAME, f"check.{role}")
        for role in ("EMT", "GWA", "GWH")
    }
    return await _require_refusals(
        examiner, {what: counterfeit(own, issuer, subject=name) for what, name in names.items()}
    )


def _sign_with_p_521(context: SSL.Context) -> None:
    """Our own ends leave this algorithm out of TLS 1.3."""
    openssl.configure(context, CONFORMANT.group_list(server=False), ":".join(SIGNATURE_ALGORITHMS), SSL.VERIFY_PEER)


async def _require_refusals_unasked(examiner: Examiner, false: Mapping[str, Identity]) -> str:
    """OpenSSL holds back a certificate that the server's lists exclude. In TLS 1.2 the script shows it anyway."""
    versions = await in_each_version(examiner)
    for changes, control in versions:
        lax = replace(changes["policy"], suites=(*TLS_1_2.suites, "@SECLEVEL=0"))
        if changes["policy"].versions == TLS_1_2.versions:
            changes, control = by_script(examiner), await script_control(examiner)
        elif was_served(examiner, await examiner.attempt(linger=True, **changes, identity=None), control):
            raise NotTested("it takes a client without a certificate, so we cannot tell whether it took ours")
        for what, identity in false.items():
            outcome = await examiner.attempt(
                linger=True, **changes | {"policy": lax, "about": what, "tune": _sign_with_p_521}, identity=identity
            )
            require_refusal(examiner, outcome, control, what)
    return f"it took none of {len(false)} in {named(versions)}"


@CHECKS.add(
    "certificate-curve",
    f"{_VERIFY}; TR-03116-3 4.1.1",
    Role.AEMP,
    fix="Check the curve of the client's key: a gateway's is brainpoolP256r1.",
)
async def certificate_curve(examiner: Examiner) -> str:
    """It refuses a certificate whose key is on a curve that TR-03116-3 allows nowhere"""
    own, issuer = await _sub_ca(examiner)
    curves = (ec.SECP521R1(), ec.SECP256K1(), ec.SECP224R1())
    return await _require_refusals_unasked(
        examiner, {f"a key on {curve.name}": counterfeit(own, issuer, curve=curve) for curve in curves}
    )


@CHECKS.add(
    "certificate-hash",
    f"{_VERIFY}; TR-03116-3 3, 4.3.2.1",
    Role.AEMP,
    fix="Refuse certificates that are signed with less than SHA-256. In OpenSSL that is @SECLEVEL=3.",
)
async def certificate_hash(examiner: Examiner) -> str:
    """It refuses a certificate that is signed with SHA-1 or SHA-224"""
    own, issuer = await _sub_ca(examiner)
    digests = {"a certificate signed with SHA-1": hashes.SHA1(), "a certificate signed with SHA-224": hashes.SHA224()}
    return await _require_refusals_unasked(
        examiner, {what: signed_with(counterfeit(own, issuer), issuer, digest) for what, digest in digests.items()}
    )


@CHECKS.add("revoked-certificate", _VERIFY, Role.AEMP, fix="Load the PKI's crl.pem, and again whenever it changes.")
async def revoked_certificate(examiner: Examiner) -> str:
    """It refuses a revoked certificate"""
    keys = examiner.target.keys
    if keys.revoked is None:
        raise NotTested(
            "the PKI holds no revoked certificate of this gateway. Give your server the new crl.pem after: "
            f"smgwkit pki issue PKI gateway {device_id_of(keys.identity.certificate)} --broken revoked"
        )
    refused = await _require_refusals(examiner, {"a revoked certificate": keys.revoked})
    if keys.issuer:
        await _sub_ca(examiner)
    return refused
