"""Trying one thing on a device, beside a control that lacks it and is accepted."""

from dataclasses import replace
from typing import Any

from ....wire.socks.frames import Reply
from ....wire.tls.engine import TlsEngine
from ....wire.tls.policy import TlsPolicy
from ..examining.encounter import Encounter
from ..examining.examiner import TLS_1_2, TLS_1_3, Examiner, Outcome
from ..examining.terms import Blocked, Failed, NotTested, Role
from .engine import Scripted, ScriptedEngine
from .script import Script

# For `Catalogue.add`: the controls, which a client needs only once for all checks.
VERSION_CONTROL = {"other-version": 1}
SCRIPT_CONTROL = VERSION_CONTROL | {"script": 1}
REACTION_S = 5
SOUND = Script()
_VERSION_CODES = {"1.2": 0x0303, "1.3": 0x0304}

Changes = dict[str, Any]


def version_of(outcome: Outcome) -> str:
    return outcome.met.tls.parameters.version.replace("v", " ")


def offers(tls: TlsEngine, version: str) -> bool:
    """Whether a client's hello has this version."""
    return tls.hello is not None and _VERSION_CODES[version] in tls.hello.versions


def tls_1_2_of(examiner: Examiner) -> TlsPolicy:
    """TLS 1.2 in the form that this device takes."""
    return replace(examiner.usual.policy, versions=TLS_1_2.versions)


async def in_each_version(examiner: Examiner) -> list[tuple[Changes, Outcome]]:
    """For each TLS version that the device speaks: the stance that allows only it, and a sound connection in it."""
    first, found = examiner.require_handshake(), list[tuple[Changes, Outcome]]()
    for policy in (tls_1_2_of(examiner), TLS_1_3):
        changes = examiner.connecting() | {"policy": policy}
        if first.tls.parameters.version == f"TLSv{policy.versions[0]}":
            found.append((changes, examiner.first))
        elif policy is TLS_1_3 and first.tls.is_server and not offers(first.tls, "1.3"):
            continue
        elif (control := await examiner.attempt(linger=True, **changes)).accepted:
            found.append((changes, control))
    return found


def named(versions: list[tuple[Changes, Outcome]]) -> str:
    return " and ".join(version_of(control) for _, control in versions)


async def speaks(examiner: Examiner, version: str) -> bool:
    return any(version_of(control) == f"TLS {version}" for _, control in await in_each_version(examiner))


def by_script(examiner: Examiner, script: Script = SOUND, about: str = "") -> Changes:
    return examiner.connecting() | {"policy": tls_1_2_of(examiner), "engine": Scripted(script), "about": about}


def script_of(met: Encounter) -> ScriptedEngine:
    assert isinstance(met.tls, ScriptedEngine)
    return met.tls


async def script_control(examiner: Examiner, script: Script = SOUND) -> Outcome:
    if not await speaks(examiner, "1.2"):
        raise NotTested("it does not speak TLS 1.2")
    if not (control := await examiner.attempt(linger=True, **by_script(examiner, script))).accepted:
        raise NotTested(f"it refuses the sound form of this handshake too: {control.problem}")
    return control


async def try_script(examiner: Examiner, about: str, base: Script = SOUND, **departures: Any) -> Outcome:
    return await examiner.attempt(linger=True, **by_script(examiner, replace(base, **departures), about))


def was_served(examiner: Examiner, outcome: Outcome, control: Outcome) -> bool:
    """A device may also look at the certificate after the handshake, and hang up."""
    met = outcome.met
    if met.reply:
        if met.reply[1:2] == control.met.reply[1:2] == bytes([Reply.NOT_ALLOWED]):
            raise Blocked("it has no proxy profile for a sound certificate either")
        return met.reply[:2] == control.met.reply[:2]
    if examiner.role is Role.SOCKS_CLS and met.request:
        return True
    if outcome.accepted and not (outcome.was_used or control.was_used):
        raise Blocked("it hangs up on a sound certificate too; have it admit ours")
    return outcome.was_used


def require_refusal(examiner: Examiner, outcome: Outcome, control: Outcome, what: str) -> None:
    if was_served(examiner, outcome, control):
        raise Failed(f"it accepted {what} in {version_of(outcome)}")
    if not _came_to_certificates(outcome.met.tls, control.met.tls):
        raise Blocked(f"the handshake ended before we could show {what}: {outcome.problem}")


def _came_to_certificates(tls: TlsEngine, control: TlsEngine) -> bool:
    """A device that is busy, or has changed its offer after a failure, has refused nothing."""
    if not tls.is_server:
        return bool(tls.peer_chain)
    if isinstance(tls, ScriptedEngine):
        return bool(tls.parameters.suite)
    return offers(tls, control.parameters.version.removeprefix("TLSv"))
