"""Checks of the device's own certificate, and of how it judges ours."""

from datetime import timedelta

from cryptography import x509

from ....pki.ca.authority import Pki
from ....pki.describe import device_id_of, label_of
from ....pki.identity import Identity
from ....pki.lint import lint_certificates
from ....pki.verify import CertificateRejected
from ..examining.examiner import TLS_1_2, TLS_1_3, Examiner, Outcome
from ..examining.keys import counterfeit
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from .versions import in_version

CHECKS = Catalogue()
_VERIFY = "REQ.TA.TLS.Handshake.20"
_KEY_AGREEMENT_ONLY = x509.KeyUsage(False, False, True, False, True, False, False, False, False)


async def _attempts_with(examiner: Examiner, identity: Identity | None) -> list[Outcome]:
    """A server is tried in each version that it speaks. A client, whose every connection takes long, only once."""
    examiner.require_handshake()
    if examiner.role in Role.CLIENT:
        return [await examiner.attempt(identity=identity, linger=True)]
    return [
        await examiner.attempt(identity=identity, policy=policy, linger=True, **examiner.connecting())
        for policy in (TLS_1_2, TLS_1_3)
        if (await in_version(examiner, policy)).accepted
    ]


def _was_served(examiner: Examiner, outcome: Outcome) -> bool:
    """A device may also look at the certificate after the handshake, and hang up."""
    met = outcome.met
    if met.reply:
        return met.reply[:2] == examiner.first.met.reply[:2]
    if outcome.accepted and not (outcome.was_used or examiner.first.was_used):
        raise Blocked("it hangs up on a sound certificate too; have it admit ours")
    return outcome.was_used


async def _require_refusal(examiner: Examiner, identity: Identity | None, what: str) -> str:
    for outcome in await _attempts_with(examiner, identity):
        if _was_served(examiner, outcome):
            raise Failed(f"it accepted {what} in {outcome.met.tls.parameters.version}")
    return f"it refused {what}"


def _issuer(examiner: Examiner) -> Identity:
    if (issuer := examiner.target.keys.issuer) is None:
        raise NotTested("this needs the sub-CA's key, which is not in the PKI's folder")
    return issuer


@CHECKS.add(
    "own-certificate",
    "TR-03116-3 4.1.1, 5.1.1",
    Role.ANY,
    fix="See `smgwkit pki lint` on the certificate; `smgwkit pki issue` makes a sound one.",
)
async def own_certificate(examiner: Examiner) -> str:
    """Its own certificate fits the profile"""
    chain, now = examiner.require_handshake().tls.peer_chain, examiner.clock.now()
    findings = lint_certificates(chain[:1], "its certificate", now, "wan" if examiner.role is Role.AEMP else None)
    if errors := [each.message for each in findings if each.severity == "error"]:
        raise Failed("; ".join(errors))
    if trust := examiner.target.keys.trust:
        try:
            trust.verify(chain, now, role="emt")
        except CertificateRejected as rejection:
            raise Failed(str(rejection)) from rejection
    return label_of(chain[0].subject)


@CHECKS.add(
    "no-certificate",
    "TR-03116-3 4.1.1, 5.1.1",
    Role.SERVER,
    fix="Require a client certificate; asking for one is not enough.",
)
async def no_certificate(examiner: Examiner) -> str:
    """It refuses a client without a certificate"""
    return await _require_refusal(examiner, None, "a client without a certificate")


async def forged_certificate(examiner: Examiner) -> str:
    """It refuses a certificate with the right names and a stranger's key"""
    return await _require_refusal(examiner, examiner.target.keys.forgery, "the forgery")


for _roles, _requirements, _fix in (
    (Role.CLIENT, f"{_VERIFY}; REQ.TA.TLS.Handshake.170", "Compare the whole certificate with the configured one."),
    (Role.LISTENING_CLS | Role.GATEWAY, _VERIFY, "Compare the whole certificate with the configured one."),
    (Role.AEMP, _VERIFY, "Verify the signatures of the chain up to the root; names prove nothing."),
):
    CHECKS.add("forged-certificate", _requirements, _roles, fix=_fix, connections=1)(forged_certificate)


@CHECKS.add(
    "certificate-alert",
    "REQ.TA.TLS.Handshake.130",
    Role.ANY,
    fix="Judge the certificate inside the handshake, and send the alert that your TLS library then produces.",
    connections=1,
)
async def certificate_alert(examiner: Examiner) -> str:
    """It ends the handshake with a fatal alert when it refuses a certificate"""
    for outcome in await _attempts_with(examiner, examiner.target.keys.forgery):
        if _was_served(examiner, outcome):
            raise NotTested("it refused no certificate")
        if not outcome.met.got_fatal_alert:
            raise Failed(f"no fatal alert came: {outcome.problem}")
    return "a fatal alert came"


@CHECKS.add("foreign-certificate", _VERIFY, Role.AEMP, fix="Trust only the root of your PKI, not what a client sends.")
async def foreign_certificate(examiner: Examiner) -> str:
    """It refuses a gateway of another PKI"""
    now, name = examiner.clock.now(), device_id_of(examiner.target.keys.identity.certificate) or "EKIT0000000001"
    pki = Pki.in_memory(now=now)
    stranger = pki.issue("gateway", name, now=now)
    with_root = Identity(stranger.certificate, tuple(reversed(pki.trusted_certificates())), stranger.key)
    return await _require_refusal(examiner, with_root, "a certificate of another PKI")


@CHECKS.add("certificate-dates", _VERIFY, Role.AEMP, fix="Check both dates of the certificate, and set your clock.")
async def certificate_dates(examiner: Examiner) -> str:
    """It refuses a certificate that has expired, or is not yet valid"""
    for days, what in ((-32, "an expired certificate"), (2, "a certificate that is not yet valid")):
        start = examiner.clock.now() + timedelta(days=days)
        false = counterfeit(examiner.target.keys.identity, _issuer(examiner), valid_from=start)
        await _require_refusal(examiner, false, what)
    return "it refused both"


@CHECKS.add(
    "certificate-usage",
    _VERIFY,
    Role.AEMP,
    fix="Require the key usage digitalSignature; OpenSSL alone does not. Or pin each gateway's certificate.",
)
async def certificate_usage(examiner: Examiner) -> str:
    """It refuses a certificate whose key is not for signing"""
    false = counterfeit(examiner.target.keys.identity, _issuer(examiner), key_usage=_KEY_AGREEMENT_ONLY)
    return await _require_refusal(examiner, false, "a certificate for encryption")


@CHECKS.add(
    "certificate-role", _VERIFY, Role.AEMP, fix="Admit only a common name that ends in .SMGW, or a list of gateways."
)
async def certificate_role(examiner: Examiner) -> str:
    """It refuses a member of the PKI that is no gateway"""
    own = examiner.target.keys.identity
    name = x509.NameAttribute(x509.NameOID.COMMON_NAME, "smgwkit-check.EMT")
    subject = x509.Name(name if each.oid == name.oid else each for each in own.certificate.subject)
    return await _require_refusal(
        examiner, counterfeit(own, _issuer(examiner), subject=subject), "an EMT's certificate"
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
    return await _require_refusal(examiner, keys.revoked, "a revoked certificate")
