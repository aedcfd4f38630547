"""Checks of the TLS handshake: that there is one, and in which versions."""

from dataclasses import replace

from ....wire.tls import registry
from ....wire.tls.client_hello import ClientHello
from ....wire.tls.handmade.messages import Choice
from ....wire.tls.names import protocol_name
from ....wire.tls.policy import CONFORMANT, TlsPolicy
from ..examining.examiner import TLS_1_2, TLS_1_3, Examiner, Outcome
from ..examining.terms import Failed, NotTested, Role
from ..model import Catalogue
from .probing.flights import hello_of, plain_choice, react, require_plain_choice
from .probing.hellos import ask, control_in, controls, older_offer, require_still_there
from .probing.scan import old_versions_taken
from .tables import CBC_SUITES, IN_1_2, IN_1_3, Tables

CHECKS = Catalogue()
POLICIES = {IN_1_2: TLS_1_2, IN_1_3: TLS_1_3}
OTHER_VERSION, PLAIN_FLIGHT = {"other-version": 1}, {"plain-flight": 1}
_OLD_VERSIONS = (registry.TLS_1_1, registry.TLS_1_0, registry.SSL_3)
# ECDHE_ECDSA with SHA-1, which is all that the old versions have.
_OLD_SUITES = (0xC009, 0xC00A, 0xC008, 0xC007)


def offers(hello: ClientHello, tables: Tables) -> bool:
    """A hello without supported_versions names only its highest version, and cannot mean TLS 1.3."""
    if registry.Extension.SUPPORTED_VERSIONS in hello.extensions:
        return tables.version in hello.versions
    return tables is IN_1_2 and hello.versions[0] >= tables.version


async def in_version(examiner: Examiner, policy: TlsPolicy) -> Outcome:
    """A connection in the policy's one version. The first one serves if it was in that version."""
    if examiner.require_handshake().tls.parameters.version == f"TLSv{policy.versions[0]}":
        return examiner.first
    return await examiner.attempt(policy=policy)


async def require_tls_1_2(examiner: Examiner) -> Outcome:
    if not (outcome := await in_version(examiner, TLS_1_2)).accepted:
        raise NotTested("it does not speak TLS 1.2")
    return outcome


async def speaks_tls_1_3(examiner: Examiner) -> bool:
    return (await in_version(examiner, TLS_1_3)).accepted


@CHECKS.add(
    "handshake",
    "REQ.TA.TLS.Handshake.10",
    Role.ANY,
    fix="Mend the step of the connection that the finding names.",
)
async def handshake(examiner: Examiner) -> str:
    """It completes a connection with a partner that offers TLS 1.2 and 1.3"""
    if not examiner.first.accepted:
        raise Failed(examiner.first.problem)
    if examiner.usual.policy != CONFORMANT:
        failure = await examiner.attempt(**examiner.connecting(), policy=CONFORMANT)
        left_out = "TLS 1.3" if examiner.usual.policy.sends_renegotiation_info else "renegotiation_info"
        raise Failed(f"it works only if {left_out} is not offered: {failure.problem}")
    agreed = examiner.first.met.tls.parameters
    remark = "" if examiner.first.was_used else "; then it hung up without a word"
    return f"{agreed.version}, {agreed.suite}, {agreed.group}{remark}"


@CHECKS.add("tls-1.2", "REQ.TA.TLS.Handshake.10", Role.ANY, fix="Switch TLS 1.2 on.", shares=OTHER_VERSION)
async def tls_1_2(examiner: Examiner) -> str:
    """It speaks TLS 1.2"""
    if not (outcome := await in_version(examiner, TLS_1_2)).accepted:
        raise Failed(outcome.problem)
    return outcome.met.tls.parameters.suite


async def tls_1_3(examiner: Examiner) -> str:
    """It speaks TLS 1.3"""
    if examiner.role in Role.CLIENT and not offers(hello_of(examiner), IN_1_3):
        raise Failed("it does not offer TLS 1.3")
    if not (outcome := await in_version(examiner, TLS_1_3)).accepted:
        raise Failed(outcome.problem)
    return outcome.met.tls.parameters.suite


for _roles, _requirement in (
    (Role.CLIENT, "REQ.TA.TLS.OpenHanSessionAsClient.10"),
    (Role.LISTENING_CLS | Role.GATEWAY, "REQ.TA.TLS.OpenHanSessionAsServer.10"),
    (Role.AEMP, "TR-03116-3 4.1.2"),
):
    _fix = "Switch TLS 1.3 on. With Brainpool keys, your TLS library must know RFC 8734."
    CHECKS.add("tls-1.3", _requirement, _roles, fix=_fix, level="should")(tls_1_3)


@CHECKS.add(
    "older-partner",
    "REQ.TA.TLS.Handshake.190",
    Role.CLIENT,
    fix="List TLS 1.2 beside 1.3 in supported_versions, and go on in 1.2 if the server picks it.",
    shares=OTHER_VERSION,
)
async def older_server(examiner: Examiner) -> str:
    """With TLS 1.3, it still works with a server that knows only 1.2"""
    if not offers(hello_of(examiner), IN_1_3):
        raise NotTested("this binds a client with TLS 1.3, which it does not offer")
    return f"it went on in TLS 1.2 with {await tls_1_2.run(examiner)}"


@CHECKS.add(
    "older-partner",
    "REQ.TA.TLS.Handshake.180",
    Role.SERVER,
    fix="Pick TLS 1.2 if supported_versions lists nothing higher, or if the hello lacks that extension.",
)
async def older_client(examiner: Examiner) -> str:
    """With TLS 1.3, it still works with a client that knows only 1.2"""
    if IN_1_3 not in await controls(examiner):
        raise NotTested("this binds a server with TLS 1.3, which it does not speak")
    usual = await older_offer(examiner)
    for how, offer in (
        ("lacks supported_versions", usual),
        ("lists only TLS 1.2 in supported_versions", replace(usual, listed_versions=(registry.TLS_1_2,))),
    ):
        answer = await ask(examiner, offer)
        if not answer.flight or answer.flight.version != registry.TLS_1_2:
            await require_still_there(examiner)
            raise Failed(f"to a hello that {how}, {answer}")
    return f"it went on in TLS 1.2 with {await tls_1_2.run(examiner)}"


async def old_versions(examiner: Examiner) -> str:
    """It refuses every version before TLS 1.2"""
    if examiner.role in Role.CLIENT:
        return await _old_versions_of_client(examiner)
    if not await control_in(examiner, IN_1_2) and not await control_in(examiner, IN_1_3):
        _judge_old_versions(await old_versions_taken(examiner))  # It may speak nothing else.
    await controls(examiner)
    _judge_old_versions(await old_versions_taken(examiner))
    await require_still_there(examiner)
    return "it refused TLS 1.1, TLS 1.0 and SSL 3.0 with every registered suite, and SSL 2.0"


for _roles, _requirement in ((Role.ANY & ~Role.AEMP, "TR-03116-3 5.1.2"), (Role.AEMP, "TR-03116-3 4.1.2")):
    _fix = "Set the lowest TLS version to 1.2."
    CHECKS.add("old-versions", _requirement, _roles, fix=_fix, connections=3, shares=PLAIN_FLIGHT)(old_versions)


def _judge_old_versions(found: dict[int, str]) -> None:
    if found:
        raise Failed(f"it takes {' and '.join(map(protocol_name, found))}: {next(iter(found.values()))}")


def _refuse_old_offer(hello: ClientHello, when: str = "") -> None:
    if old := [protocol_name(each) for each in hello.versions if each in _OLD_VERSIONS]:
        raise Failed(f"{when}it offers {' and '.join(old)}")


async def _old_versions_of_client(examiner: Examiner) -> str:
    """A hello does not show what its sender takes, so each version is put to it."""
    _refuse_old_offer(hello := hello_of(examiner))
    if not offers(hello, IN_1_2) and examiner.first.accepted:
        # No flight before TLS 1.3 can serve as the control, but it has shown that it takes our certificate.
        plain = plain_choice(hello) or Choice(IN_1_2.version, CBC_SUITES[0], IN_1_2.groups[0], IN_1_2.schemes[0])
    else:
        plain = await require_plain_choice(examiner)
    suite = next((code for code in (*_OLD_SUITES, *CBC_SUITES) if code in hello.suites), plain.suite)
    for version in _OLD_VERSIONS:
        reaction = await react(examiner, replace(plain, version=version, suite=suite))
        _refuse_old_offer(reaction.hello, "after a failed handshake, ")
        if reaction.went_on:
            raise Failed(f"it went on with a ServerHello of {protocol_name(version)}")
    return "it refused a ServerHello of TLS 1.1, of TLS 1.0 and of SSL 3.0"
