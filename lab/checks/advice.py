"""Fitting a failed check's fix to how far the connection got, and to the keys that were in it."""

from dataclasses import replace

from ...pki.describe import curve_of
from ...wire.socks.frames import SOCKS_VERSION
from ...wire.tls.engine import has_renegotiation_info
from ...wire.tls.errors import Stage
from ...wire.tls.policy import BRAINPOOL_SCHEMES, CURVES
from .examining.examiner import Examiner
from .examining.terms import Role
from .model import Result, Status


def advised(result: Result, examiner: Examiner) -> Result:
    if result.status is not Status.FAIL:
        return result
    if result.check.name == "handshake":
        return replace(result, check=replace(result.check, fix=_handshake_fix(examiner)))
    if result.check.name == "tls-1.3" and not _brainpool_curves(examiner):
        return replace(result, check=replace(result.check, fix="Switch TLS 1.3 on."))
    return result


def _handshake_fix(examiner: Examiner) -> str:
    met, curves = examiner.first.met, _brainpool_curves(examiner)
    brainpool = f" Switch {' and '.join(curves)} on; if Brainpool fails in TLS 1.3, use 1.2 only." if curves else ""
    if examiner.first.accepted:
        if not examiner.usual.policy.sends_renegotiation_info:
            return "Accept a ClientHello that has renegotiation_info (RFC 5746) or its signalling suite."
        return f"Pick TLS 1.2 from a hello that also offers 1.3, or complete the handshake in 1.3.{brainpool}"
    got_our_hello = examiner.role is Role.SOCKS_GATEWAY and tuple(met.greeting) == (
        SOCKS_VERSION,
        examiner.usual.method,
    )
    if examiner.role in Role.FRAMED and not (met.framed_bytes or got_our_hello):
        return "TLS never began. Agree on the SOCKS method (0x06, or that of --vendor), then start TLS in frames."
    if met.frame_error:
        return "Put every TLS byte into a SOCKS frame: 01, the state, a length of two bytes, the data."
    stage, policy = met.tls.progress.stage, met.tls.progress.policy
    if met.tls.hello and policy.refuses_renegotiation_info and has_renegotiation_info(met.tls.hello):
        return "For this gateway, leave renegotiation_info (RFC 5746) and its signalling suite out of the ClientHello."
    on_curve = f" on {' or '.join(policy.curves)}" if set(policy.curves) != set(CURVES) else ""
    if stage is Stage.FINISHED and not met.tls.error:
        return "TLS was set up. Mend the step after it that the finding names."
    if stage in (Stage.START, Stage.CLIENT_HELLO, Stage.SERVER_HELLO):
        return f"Speak TLS 1.2 or 1.3, with an ECDSA key{on_curve} and the algorithms of TR-03116-3.{brainpool}"
    return f"Give it a certificate and its key{on_curve}, and have it trust ours.{brainpool}"


def _brainpool_curves(examiner: Examiner) -> list[str]:
    certificates = [examiner.target.keys.identity.certificate, *examiner.first.met.tls.peer_chain[:1]]
    return [curve for curve in BRAINPOOL_SCHEMES if curve in map(curve_of, certificates)]
