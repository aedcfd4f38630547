"""Turning a TLS failure into the causes that fit how far the handshake got, and a next step."""

import re
from dataclasses import dataclass
from enum import Enum, auto

from ...base.errors import LinkError
from .client_hello import ClientHello
from .policy import BRAINPOOL_SCHEMES, CURVES, GROUPS, SUITES, VERSIONS, TlsPolicy


class TlsError(LinkError):
    """A TLS session could not be set up, or broke."""

    alert: str | None = None
    """The peer's fatal alert, in words such as `unknown ca`, if that is what ended it."""


class Stage(Enum):
    """The last thing that happened. A peer can object only to what it has seen by then."""

    START = auto()
    """A server has no whole ClientHello yet."""
    CLIENT_HELLO = auto()
    """No ServerHello yet, except one that asks for another key share."""
    SERVER_HELLO = auto()
    """A client has the ServerHello, and no certificate."""
    SERVER_CERTIFICATE = auto()
    """The server's certificate is sent, and the client has not answered it."""
    NO_CLIENT_CERTIFICATE = auto()
    """A client has sent its Finished without a certificate, and has heard nothing since."""
    CLIENT_CERTIFICATE = auto()
    """The client's certificate is sent. In TLS 1.3 a client stays here until data comes: nothing else confirms it."""
    FINISHED = auto()


@dataclass(frozen=True)
class Progress:
    stage: Stage
    server: bool
    policy: TlsPolicy
    own_curve: str
    """Empty if we have no certificate."""
    hello: ClientHello | None = None
    """What the peer offered, when we are the server."""

    @property
    def showed_certificate(self) -> bool:
        """Whether our certificate is the last thing of ours that the peer has seen."""
        return self.stage is (Stage.SERVER_CERTIFICATE if self.server else Stage.CLIENT_CERTIFICATE)


_VERSION_CODES = {"1.2": 0x0303, "1.3": 0x0304}
_OUR_CERTIFICATE = "the peer refused our certificate"
_NOT_NAMED = f"{_OUR_CERTIFICATE}; check that its profile or config names this very certificate"
_CERTIFICATE_ALERTS = {
    "certificate expired": f"{_OUR_CERTIFICATE} as expired; renew it, or check both clocks",
    "certificate revoked": f"{_OUR_CERTIFICATE} as revoked; issue a new one",
    "unknown ca": f"{_OUR_CERTIFICATE}, since it does not trust the issuer; check its trust file",
    "bad certificate": _NOT_NAMED,
    "certificate unknown": _NOT_NAMED,
    "unsupported certificate": f"{_OUR_CERTIFICATE} as unfit; check its role, use and curve",
}
_ALTERED = "bytes were lost or altered on the way"
_BRAINPOOL = "Most TLS libraries need Brainpool curves switched on, and many support them in TLS 1.2 only"
_CANNOT_SIGN = "It may be unable to use its own key; its log says more"
_RENEGOTIATION_INFO = (
    "A gateway has been reported to answer so to renegotiation_info (RFC 5746); "
    "`renegotiation_info: false` leaves that out"
)
_BARE_OFFER = (
    "With `renegotiation_info: false` we offer only TLS 1.2 with AES-GCM, and no RFC 5746; "
    "remove that setting if the peer demands RFC 5746, a CBC suite or TLS 1.3"
)
# What we found wrong ourselves, by the library's words. Each of them arises at one point only.
_OWN_FINDINGS = {
    "no shared cipher": "the peer's suites and curves do not fit our certificate",
    "shared signature algorithm": "the peer supports no signature algorithm that fits our certificate",
    "suitable signature algorithm": "the peer supports no signature algorithm that fits our certificate",
    "wrong signature type": "the peer signed with an algorithm that is not allowed",
    "bad signature": "the peer's signature does not fit its certificate; check that it has the right key",
    "wrong curve": "the peer uses a curve that is not allowed",
    "wrong cipher returned": "the peer chose a suite that we did not offer",
    "unsupported protocol": "the peer speaks a TLS version that is not allowed",
    "bad record mac": _ALTERED,
}
_NO_RECORD = ("wrong version number", "packet length too long", "bad record type")


def explain(failure: str, progress: Progress, source: str = "OpenSSL") -> TlsError:
    """`failure` is in the words of `source`, and stays in the message."""
    alert = found[1] if (found := re.search(r"\balert (?!type)([a-z0-9 ]+)", failure)) else None
    cause = _peer_objected(alert, progress) if alert else _we_objected(failure, progress)
    error = TlsError(f"{cause} ({source}: {failure})")
    error.alert = alert
    return error


def explain_silence(progress: Progress) -> str:
    """Why a peer may have left without a fatal alert, to follow a semicolon. Empty if the stage says nothing."""
    if progress.showed_certificate:
        return f"it had just got our certificate, and may have refused that. {_certificate_advice(progress)}"
    if progress.stage is Stage.NO_CLIENT_CERTIFICATE:
        return f"it may demand a certificate, and {_why_none_was_sent(progress)}"
    if progress.server:
        return {
            Stage.START: "it had sent no whole ClientHello",
            Stage.CLIENT_HELLO: "we had asked it for a key share on another curve, and had sent no certificate yet",
            Stage.CLIENT_CERTIFICATE: "it had sent its certificate, and no Finished",
        }.get(progress.stage, "")
    return {
        Stage.CLIENT_HELLO: (
            "it had seen only our ClientHello. It may not speak TLS on this port, admit no connection from us, "
            f"or share no version, suite or curve with us{_narrowed_offer(progress.policy)}"
        ),
        Stage.SERVER_HELLO: f"it had accepted our ClientHello. {_CANNOT_SIGN}",
        Stage.SERVER_CERTIFICATE: f"it had sent its certificate, and not seen ours. {_CANNOT_SIGN}",
    }.get(progress.stage, "")


def _peer_objected(alert: str, progress: Progress) -> str:
    stage = progress.stage
    if alert in ("bad record mac", "decryption failed", "record overflow"):
        return _ALTERED
    if alert == "protocol version" and stage is not Stage.FINISHED:
        if progress.server:
            return "the peer does not accept the TLS version that we chose from its offer"
        policy = progress.policy
        refused = f"the peer accepts none of our TLS versions ({', '.join(_offered_versions(policy))})"
        if "1.3" in policy.versions and not policy.sends_renegotiation_info:
            return f"{refused}; `renegotiation_info: false` leaves TLS 1.3 out"
        return refused
    if stage is Stage.CLIENT_HELLO and not progress.server:
        return _hello_refused(alert, progress)
    # Some clients judge the server's certificate only after they have sent their own, or after the handshake.
    has_seen_ours = stage is Stage.FINISHED or stage is Stage.CLIENT_CERTIFICATE or progress.showed_certificate
    if alert in _CERTIFICATE_ALERTS and has_seen_ours and progress.own_curve:
        return _CERTIFICATE_ALERTS[alert]
    if stage is Stage.FINISHED:
        return "the peer ended the session with a fatal alert after the handshake; its own log says why"
    if stage is Stage.NO_CLIENT_CERTIFICATE and alert != "internal error":
        return f"the peer demands a certificate, and {_why_none_was_sent(progress)}"
    if progress.showed_certificate and alert == "decrypt error":
        return "the peer could not verify our signature or our certificate's; check that it trusts the right issuer"
    return f"the peer gave up; {explain_silence(progress)}"


def _hello_refused(alert: str, progress: Progress) -> str:
    """No certificate has travelled yet, so ours is never the cause."""
    policy = progress.policy
    if alert in ("handshake failure", "insufficient security"):
        versions = _offered_versions(policy)
        # GnuTLS, for one, has no other alert for a version that it lacks.
        causes = (
            f"the peer does not speak TLS {' or '.join(versions)}, or shares no suite, curve or signature algorithm "
            f"with us, or has no ECDSA key that fits them{_narrowed_offer(policy)}"
        )
        # Partners come from one PKI, so our key is the only sign of what the peer's is.
        if "1.3" in versions and progress.own_curve in BRAINPOOL_SCHEMES:
            return f"{causes}. If its key is on a Brainpool curve like ours, it may be able to use that in TLS 1.2 only"
        return causes
    if alert == "unrecognized name":
        return "the peer does not know the server name that we asked for"
    if alert == "internal error":
        return "the peer failed on our ClientHello; check that it has a certificate and key that it can use"
    refused = "the peer refused our ClientHello, before any certificate was sent"
    if alert == "illegal parameter" and policy.sends_renegotiation_info and min(policy.versions) < "1.3":
        return f"{refused}. {_RENEGOTIATION_INFO}"
    return refused + _narrowed_offer(policy)


def _offered_versions(policy: TlsPolicy) -> tuple[str, ...]:
    return policy.versions if policy.sends_renegotiation_info else ("1.2",)


def _narrowed_offer(policy: TlsPolicy) -> str:
    """Sentences on what our ClientHello left out, each after a full stop."""
    lists = ((policy.curves, CURVES, "curves "), (policy.suites, SUITES, "suites "))
    only = [what + ", ".join(ours) for ours, allowed, what in lists if set(ours) < set(allowed)]
    if policy.sends_renegotiation_info and set(policy.versions) < set(VERSIONS):
        only.insert(0, f"TLS {policy.versions[0]}")
    said = f". We offered only {'; '.join(only)}" if only else ""
    return said if policy.sends_renegotiation_info else f"{said}. {_BARE_OFFER}"


def _certificate_advice(progress: Progress) -> str:
    trust = "Check that it trusts our certificate"
    if progress.own_curve.startswith("brainpool"):
        return f"{trust}, and supports its curve, {progress.own_curve}. {_BRAINPOOL}"
    return trust


def _why_none_was_sent(progress: Progress) -> str:
    if not progress.own_curve:
        return "we have none"
    unfit = f"we sent none, since it asked for none that a key on {progress.own_curve} can serve"
    return f"{unfit}. {_BRAINPOOL}" if progress.own_curve.startswith("brainpool") else unfit


def _we_objected(failure: str, progress: Progress) -> str:
    hello, early = progress.hello, progress.stage in (Stage.START, Stage.CLIENT_HELLO)
    if hello and early and (mismatch := _mismatch(hello, progress.policy, progress.own_curve)):
        return mismatch
    if "did not return a certificate" in failure:
        return f"the peer sent no certificate: it has none configured that fits our request{_unusable_key(progress)}"
    if any(words in failure for words in _NO_RECORD):
        return "the peer does not speak TLS on this port" if early else "the peer sent bytes that are no TLS record"
    fallback = "TLS failed after the handshake" if progress.stage is Stage.FINISHED else "the TLS handshake failed"
    return next((cause for words, cause in _OWN_FINDINGS.items() if words in failure), fallback)


def _unusable_key(progress: Progress) -> str:
    """A client's key may be of no use to it in TLS 1.3, if that is the version that we chose."""
    hello, versions, scheme = progress.hello, progress.policy.versions, BRAINPOOL_SCHEMES.get(progress.own_curve)
    if not hello or "1.3" not in versions or _VERSION_CODES["1.3"] not in hello.versions:
        return ""
    if scheme and scheme not in hello.signature_schemes and "1.2" in versions:
        return ""
    lists_brainpool = any(GROUPS[curve][0] in hello.groups for curve in BRAINPOOL_SCHEMES)
    if lists_brainpool and set(BRAINPOOL_SCHEMES.values()).isdisjoint(hello.signature_schemes):
        return ", or it tried TLS 1.3 with a Brainpool key, which its ClientHello shows it can use in TLS 1.2 only"
    return ", or it can use its key in TLS 1.2 only"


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
