"""Turning OpenSSL's words for a failure into a likely cause and a next step."""

from ...base.errors import LinkError
from .client_hello import ClientHello
from .policy import GROUPS, SUITES, TlsPolicy

_VERSION_CODES = {"1.2": 0x0303, "1.3": 0x0304}
_OUR_CERTIFICATE = "the peer refused our certificate"
_CAUSES = {
    "alert certificate expired": f"{_OUR_CERTIFICATE} as expired; renew it, or check both clocks",
    "alert certificate revoked": f"{_OUR_CERTIFICATE} as revoked; issue a new one",
    "alert unknown ca": f"{_OUR_CERTIFICATE}, since it does not trust the issuer; check its trust file",
    "alert bad certificate": f"{_OUR_CERTIFICATE}; check that its profile or config names this very certificate",
    "alert certificate unknown": f"{_OUR_CERTIFICATE}; check that its profile or config names this very certificate",
    "alert unsupported certificate": f"{_OUR_CERTIFICATE} as unfit; check its role, use and curve",
    "alert certificate required": "the peer got no certificate from us that it can use; check the curves it accepts",
    "alert protocol version": "the peer accepts none of our TLS versions",
    "alert handshake failure": (
        "the peer shares no suite, curve or signature algorithm with us. Most TLS libraries need Brainpool "
        "curves switched on, and many support them in TLS 1.2 only"
    ),
    "alert illegal parameter": (
        "the peer rejects a part of our handshake, most likely our certificate's curve. Most TLS libraries need "
        "Brainpool added to their list of groups, and many support it in TLS 1.2 only"
    ),
    "did not return a certificate": (
        "the peer sent no certificate: it has none configured, or it has a Brainpool key and needs TLS 1.2 for it"
    ),
    "no shared cipher": "the peer's suites and curves do not fit our certificate",
    "signature algorithm": "the peer supports no signature algorithm that fits our certificate",
    "wrong curve": "the peer uses a curve that is not allowed",
    "unsupported protocol": "the peer speaks a TLS version that is not allowed",
    "wrong version number": "the peer does not speak TLS on this port",
    "bad record mac": "bytes were lost or altered on the way",
}


class TlsError(LinkError):
    """A TLS session could not be set up, or broke."""


def explain(failure: str, policy: TlsPolicy, hello: ClientHello | None, own_curve: str) -> TlsError:
    """`hello` is what the peer offered, when we are the server and the handshake failed."""
    cause = hello and "alert" not in failure and _mismatch(hello, policy, own_curve)
    cause = cause or next((cause for words, cause in _CAUSES.items() if words in failure), "TLS failed")
    return TlsError(f"{cause} (OpenSSL: {failure})")


def _mismatch(hello: ClientHello, policy: TlsPolicy, own_curve: str) -> str | None:
    if not {_VERSION_CODES.get(version) for version in policy.versions} & set(hello.versions):
        return f"the peer offers no allowed TLS version; it needs TLS {' or '.join(policy.versions)}"
    if not {SUITES.get(suite) for suite in policy.suites} & set(hello.suites):
        return f"the peer offers no allowed cipher suite; it needs one of {', '.join(policy.suites)}"
    if hello.groups and not {code for curve in policy.curves for code in GROUPS.get(curve, ())} & set(hello.groups):
        return f"the peer offers no allowed curve; it needs one of {', '.join(policy.curves)}"
    # TLS 1.2 ties the certificate's curve to the list, and a peer without Brainpool cannot verify us at all.
    tied = max(hello.versions) < _VERSION_CODES["1.3"] or own_curve.startswith("brainpool")
    if tied and hello.groups and not set(GROUPS.get(own_curve, ())) & set(hello.groups):
        return f"the peer's list of curves lacks {own_curve}, the curve of our certificate"
    return None
