"""A meeting in plain words, for the evidence."""

from cryptography.hazmat.primitives import hashes

from ....wire.socks.frames import Reply, State, encode_reply
from ....wire.tls.policy import CONFORMANT
from .dialogues import Stance
from .encounter import Encounter
from .terms import Role


def what_we_did(role: Role, stance: Stance, usual: Stance) -> str:
    policy = stance.policy
    parts = [f"TLS {' or '.join(policy.versions)}"]
    if policy.suites != CONFORMANT.suites:
        parts.append(f"the suites {', '.join(policy.suites)}")
    if policy.curves != CONFORMANT.curves:
        parts.append(f"the curves {', '.join(policy.curves)}")
    if stance.identity is None:
        parts.append("no certificate")
    elif stance.identity is not usual.identity:
        shown = stance.identity.certificate
        parts.append(
            f"the certificate {shown.subject.rfc4514_string()} from {shown.issuer.rfc4514_string()} (valid "
            f"{shown.not_valid_before_utc:%Y-%m-%d} to {shown.not_valid_after_utc:%Y-%m-%d}, "
            f"SHA-256 {shown.fingerprint(hashes.SHA256())[:8].hex()}...)"
        )
    if role in Role.SERVER:
        parts.append(f"the server name {stance.server_name}" if stance.server_name else "no server name")
    if stance.method is not None:
        parts.append(f"the SOCKS method {stance.method:#04x}")
    if stance.options != b"":
        parts.append(f"the SOCKS options {stance.options.hex(' ')}" if stance.options else "no option exchange")
    if stance.request:
        state = "" if stance.request_state == State.DATA else f" in state {stance.request_state:02}"
        parts.append(f"the request {_shortened(stance.request)}{state}")
    if stance.reply != encode_reply(Reply.SUCCEEDED):
        parts.append(f"the reply {_shortened(stance.reply)}" if stance.reply else "our reply held back")
    flags = {
        "each byte of our SOCKS messages on its own": stance.split_messages,
        "each byte before TLS in a TCP segment of its own": stance.split_greeting,
        "an empty frame before each of ours": stance.empty_frames,
        "the end of our handshake held back": stance.hold_last_flight,
        f"SOCKS version {stance.method_version} in our answer": stance.method_version != usual.method_version,
        "the request outside TLS": stance.request_in_clear,
        f"the greeting {_shortened(stance.greeting or b'')}": stance.greeting,
        str(stance.engine): stance.engine,
        "no renegotiation_info": not policy.sends_renegotiation_info,
        "renegotiation allowed": policy.allow_renegotiation,
        "application data in the handshake": stance.data_in_handshake,
        "records and frames cut into pieces": stance.split,
        stance.about or "changed OpenSSL settings": stance.about or stance.tune,
    }
    parts += [words for words, is_set in flags.items() if is_set]
    return f"we {'took its connection' if role in Role.CLIENT else 'connected'} with {'; '.join(parts)}"


def how_it_opened(met: Encounter) -> tuple[str, bytes]:
    """What the device did until our side of the dialogue was over, and the bytes that show it best."""
    parts = [f"SOCKS greeting {_shortened(met.greeting)}"] if met.greeting else []
    if met.tls.established:
        agreed = met.tls.parameters
        parts.append(f"handshake in {', '.join(filter(None, (agreed.version, agreed.suite, agreed.group)))}")
    if met.options is not None:
        parts.append(f"options {_shortened(met.options) or 'none'}")
    if met.request:
        parts.append(f"request {_shortened(met.request.data)} in state {met.request.state:02}")
    if met.reply:
        parts.append(f"reply {_shortened(met.reply)}")
    if met.problem:
        return "; ".join([*parts, met.problem]), met.records[-1].data if met.records else met.unframed
    return "; ".join(parts), met.request.data if met.request else met.reply or met.clear_handshake


def how_it_went_on(met: Encounter, opened_s: float, now_s: float) -> str:
    parts = [f"{len(met.plain)} bytes of data came"] if met.unread else []
    if cause := met.frame_error or met.tls.error:
        parts.append(str(cause))
    if met.tls.peer_closed:
        parts.append("it sent close_notify")
    if met.closing_frames:
        parts.append("it sent a frame of state 04")
    if met.closed_s is None:
        parts.append(f"it had not closed the transport after {now_s - opened_s:.1f} s")
    else:
        parts.append(f"it closed the transport after {max(0, met.closed_s - opened_s):.1f} s")
    return "; ".join(parts)


def _shortened(data: bytes) -> str:
    return data.hex(" ") if len(data) <= 32 else f"{data[:24].hex(' ')} ... ({len(data)} bytes)"
