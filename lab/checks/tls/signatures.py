"""Checks of the signature algorithms that a device lists and uses."""

from collections.abc import Sequence

from ....base.errors import ProtocolError
from ....wire.tls.client_hello import code_points
from ....wire.tls.names import scheme_name
from ....wire.tls.registry import SUITE_NAMES, Extension, is_grease
from ....wire.tls.server_hello import ServerFlight
from ..examining.examiner import Examiner
from ..examining.terms import Failed, NotTested, Role
from ..model import Catalogue
from .algorithms import listing, offered_versions
from .probing.flights import hello_of
from .probing.hellos import ALLOWED_SCHEMES, controls, require_control, require_still_there
from .probing.scan import other_signatures_made
from .tables import CERTIFICATE_SCHEMES, IN_1_2, IN_1_3

CHECKS = Catalogue()
_RSA_WITH_SHA_2 = (0x0401, 0x0501, 0x0601, 0x0804, 0x0805, 0x0806, 0x0809, 0x080A, 0x080B)


def _judge_list(where: str, listed: Sequence[int], needed: Sequence[int], allowed: Sequence[int]) -> str:
    faults: list[str] = []
    if missing := [code for code in dict.fromkeys(needed) if code not in listed]:
        faults.append(f"lacks {listing(missing, scheme_name)}")
    if others := [code for code in listed if code not in allowed and not is_grease(code)]:
        faults.append(f"also lists {listing(others, scheme_name)}")
    if faults:
        raise Failed(f"{where} {', and '.join(faults)}")
    return f"{where} lists {listing(listed, scheme_name)}"


@CHECKS.add(
    "signatures",
    "TR-03116-3 4.2.2.1, 4.3.2.1, 5.3.1",
    Role.ANY,
    fix="Set the signature algorithms to ECDSA with SHA-256, SHA-384 and SHA-512, and the Brainpool ones of TLS 1.3.",
)
async def signatures(examiner: Examiner) -> str:
    """It takes ECDSA with SHA-256, SHA-384 and SHA-512, and no other signatures"""
    if examiner.role in Role.CLIENT:
        # One list serves both versions. 0x0603 is SHA-512 in TLS 1.2, and the forbidden P-521 in 1.3.
        offered = offered_versions(examiner)
        needed = [code for tables in offered for code in tables.schemes]
        allowed, hello = ALLOWED_SCHEMES if IN_1_2 in offered else needed, hello_of(examiner)
        # 4.2.2.1 forbids other hashes and signing without ECDSA. Listing RSA breaks neither if no suite has it.
        if IN_1_3 not in offered and not any("RSA" in SUITE_NAMES.get(code, "") for code in hello.suites):
            listed = _judge_list("its ClientHello", hello.signature_schemes, needed, (*allowed, *_RSA_WITH_SHA_2))
            lists_rsa = not set(_RSA_WITH_SHA_2).isdisjoint(hello.signature_schemes)
            return listed + "; none of its suites lets a server sign with RSA" * lists_rsa
        return _judge_list("its ClientHello", hello.signature_schemes, needed, allowed)
    spoken, seen = await controls(examiner), list[str]()
    if IN_1_2 in spoken and (asked := spoken[IN_1_2].flight.signature_schemes) is not None:
        seen.append(_judge_list("its TLS 1.2 CertificateRequest", asked, IN_1_2.schemes, ALLOWED_SCHEMES))
    for tables, control in spoken.items():
        if made := await other_signatures_made(examiner, tables, control):
            raise Failed(f"it signs with {listing(made, scheme_name)} in TLS {tables.name}")
    await require_still_there(examiner)
    if IN_1_2 in spoken and not seen:
        raise NotTested("it signs with nothing forbidden, but asks for no certificate, and so shows no list")
    if any(control.flight.signed_with is None for control in spoken.values()):
        raise NotTested("we could not read how it signs")
    return "; ".join([*seen, "it signs with nothing forbidden"])


async def _request_in_1_3(examiner: Examiner) -> ServerFlight:
    flight = (await require_control(examiner, IN_1_3)).flight
    if not flight.is_complete:
        raise NotTested("we cannot decrypt its TLS 1.3 flight with the suite and group that it takes")
    if flight.signature_schemes is None:
        raise NotTested("it asks for no certificate in TLS 1.3")
    return flight


# The clause speaks of verifying a server's signatures. That it binds a server's own request is our reading.
@CHECKS.add(
    "requested-signatures",
    "TR-03116-3 4.3.2.1",
    Role.SERVER,
    fix=f"In TLS 1.3, ask for exactly these: {listing(IN_1_3.schemes, scheme_name)}.",
    level="should",
)
async def requested_signatures(examiner: Examiner) -> str:
    """In TLS 1.3 it asks for the signatures of table 15, and no others"""
    asked = (await _request_in_1_3(examiner)).signature_schemes or ()
    return _judge_list("its TLS 1.3 CertificateRequest", asked, IN_1_3.schemes, IN_1_3.schemes)


async def certificate_signatures(examiner: Examiner) -> str:
    """In TLS 1.3 it lists the three Brainpool signatures for certificates, and no others"""
    # The table is for the SM-PKI. In the HAN, certificates may be signed on NIST's curves too (5.1.1).
    allowed = CERTIFICATE_SCHEMES if examiner.role is Role.AEMP else IN_1_3.schemes
    if examiner.role in Role.SERVER:
        where, listed = "its TLS 1.3 CertificateRequest", (await _request_in_1_3(examiner)).certificate_schemes
    else:
        if IN_1_3 not in (offered := offered_versions(examiner)):
            raise NotTested("it does not offer TLS 1.3")
        where, content = "its ClientHello", hello_of(examiner).contents.get(Extension.SIGNATURE_ALGORITHMS_CERT)
        # A TLS 1.2 server may read this list too (RFC 8446, 4.2.3), and knows ECDSA by other code points.
        allowed = ALLOWED_SCHEMES if IN_1_2 in offered else allowed
        try:
            listed = None if content is None else code_points(content, 2)
        except ProtocolError as error:
            raise Failed("its signature_algorithms_cert is malformed") from error
    if listed is None:
        raise Failed(f"{where} has no signature_algorithms_cert")
    return _judge_list("its signature_algorithms_cert", listed, CERTIFICATE_SCHEMES, allowed)


for _roles in (Role.CLIENT, Role.SERVER):
    CHECKS.add(
        "certificate-signatures",
        "TR-03116-3 4.3.2.1",
        _roles,
        fix=f"Send signature_algorithms_cert with {listing(CERTIFICATE_SCHEMES, scheme_name)}. "
        "If your TLS library cannot, offer TLS 1.2 only.",
        level="must" if _roles is Role.CLIENT else "should",
    )(certificate_signatures)
