"""Checks of the certificate that the device shows."""

from cryptography import x509

from ....base.errors import RefusedError
from ....base.findings import Finding
from ....pki.describe import label_of
from ....pki.lint import lint_certificates
from ....pki.verify import CertificateRejected
from ..examining.examiner import Examiner
from ..examining.terms import Failed, Role
from ..model import Catalogue
from ..scripted.trials import in_each_version

CHECKS = Catalogue()
_FIX = "See `smgwkit pki lint` on the certificate; `smgwkit pki issue` makes a sound one."


async def _chains(examiner: Examiner) -> list[tuple[x509.Certificate, ...]]:
    """A server may have a certificate for each TLS version. A client is judged by its first connection."""
    error = examiner.first.met.tls.error
    if error and isinstance(error.__cause__, RefusedError):  # Our engine takes no key outside TR-03116-3.
        raise Failed(str(error.__cause__))
    meetings = [examiner.require_handshake()]
    if examiner.role in Role.SERVER:
        meetings = [control.met for _, control in await in_each_version(examiner)]
    return list(dict.fromkeys(tuple(met.tls.peer_chain) for met in meetings))


def _findings(examiner: Examiner, chain: tuple[x509.Certificate, ...]) -> list[Finding]:
    network = "wan" if examiner.role is Role.AEMP else None
    findings = lint_certificates(chain[:1], "its certificate", examiner.clock.now(), network)
    examiner.note(f"we linted {label_of(chain[0].subject)}", ", ".join(each.code for each in findings) or "no finding")
    return findings


@CHECKS.add("own-certificate", "TR-03116-3 4.1.1, 5.1.1", Role.ANY, fix=_FIX)
async def own_certificate(examiner: Examiner) -> str:
    """Its own certificate is valid, and has an allowed key and signature"""
    chains = await _chains(examiner)
    for chain in chains:
        if errors := [each.message for each in _findings(examiner, chain) if each.severity == "error"]:
            raise Failed("; ".join(errors))
        if trust := examiner.target.keys.trust:
            try:
                trust.verify(chain, examiner.clock.now(), role="emt", use="tls")
            except CertificateRejected as rejection:
                raise Failed(str(rejection)) from rejection
    return ", ".join(label_of(chain[0].subject) for chain in chains)


@CHECKS.add(
    "own-certificate-profile",
    "REQ.ZertifikateHAN.Allgemein.10",
    Role.CLIENT | Role.LISTENING_CLS | Role.GATEWAY,
    fix=_FIX,
    level="should",
)
async def own_certificate_profile(examiner: Examiner) -> str:
    """Its own certificate follows the HAN certificate profile"""
    chains = await _chains(examiner)
    findings = [each for chain in chains for each in _findings(examiner, chain)]
    # The errors that every certificate can have are own-certificate's.
    if departures := [each.message for each in findings if each.severity != "note" and each.code[:5] != "cert-"]:
        raise Failed("; ".join(departures))
    return ", ".join(label_of(chain[0].subject) for chain in chains)
