"""Checks of a gateway's WAN side, where it is the TLS client. Most are a CLS's checks, run from the aEMP's seat."""

from collections.abc import Awaitable, Callable

from OpenSSL import SSL

from ....base.errors import LinkError
from ....wire.tls.engine import TlsContext, TlsEngine
from ....wire.tls.registry import Extension
from ..examining.dialogues import Stance
from ..examining.examiner import TLS_1_2, TLS_1_3, Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue, Level
from . import algorithms, extensions, promises, signatures, versions
from .probing.flights import hello_of
from .probing.wan_side import wan_side_of
from .tables import IN_1_3

CHECKS = Catalogue()
_CLIENT_CHECKS = {
    check.name: check
    for module in (versions, algorithms, signatures, extensions, promises)
    for check in module.CHECKS
    if Role.SNI_CLS in check.roles
}
_ID = "REQ.TA.TLS.OpenWanSessionAsClient"
_PSK_WITHOUT_ECDHE = 0
_SESSION_ID_AT = 5 + 4 + 2 + 32  # After the headers of record and message, the version and the random.

Run = Callable[[Examiner], Awaitable[str]]


def _in_the_wan(name: str, requirements: str, *, fix: str, level: Level = "must") -> Callable[[Run], Run]:
    def register(judge: Run) -> Run:
        async def run(examiner: Examiner) -> str:
            if not (wan := await wan_side_of(examiner)):
                raise NotTested("only its aEMP can see this; with --wan-listen we play that, behind its first port")
            examiner.require_handshake()
            wan.evidence = examiner.evidence
            try:
                await wan.get_acquainted()
                return await judge(wan)
            except LinkError as absence:
                raise Blocked(str(absence)) from None
            finally:
                await wan.hang_up()

        run.__doc__ = judge.__doc__
        CHECKS.add(name, requirements, Role.GATEWAY, fix=fix, level=level)(run)
        return judge

    return register


async def _all_of(wan: Examiner, *names: str) -> str:
    faults, doubts = list[str](), list[NotTested]()
    for name in names:
        try:
            await _CLIENT_CHECKS[name].run(wan)
        except Failed as fault:
            faults.append(f"{name}: {fault}")
        except NotTested as doubt:
            doubts.append(type(doubt)(f"{name}: {doubt}"))
    if faults:
        raise Failed("; ".join(faults))
    if doubts:
        raise doubts[0]
    return f"it passes {', '.join(names)}"


def _offers_tls_1_3(wan: Examiner) -> bool:
    return versions.offers(hello_of(wan), IN_1_3)


@_in_the_wan(
    "wan-versions",
    "REQ.TA.TLS.Handshake.10; TR-03116-3 4.1.2",
    fix="In the WAN, switch TLS 1.2 on and all older versions off, and trust this PKI's aemp/tls.crt.",
)
async def wan_versions(wan: Examiner) -> str:
    """In the WAN it speaks TLS 1.2, and nothing older"""
    return await _all_of(wan, "handshake", "tls-1.2", "old-versions")


@_in_the_wan("wan-tls-1.3", f"{_ID}.10", fix="Switch TLS 1.3 on in the WAN, with RFC 8734.", level="should")
async def wan_tls_1_3(wan: Examiner) -> str:
    """In the WAN it speaks TLS 1.3"""
    return await versions.tls_1_3(wan)


@_in_the_wan(
    "wan-algorithms",
    "REQ.TA.TLS.Handshake.30; REQ.TA.TLS.Handshake.50; REQ.TA.TLS.Handshake.80; TR-03116-3 4.2, 4.3",
    fix="In the WAN, offer the suites, curves and signatures of TR-03116-3, chapter 4, and no others.",
)
async def wan_algorithms(wan: Examiner) -> str:
    """In the WAN it works with the mandatory algorithms, and with no forbidden one"""
    names = ["suites", "curves", "other-suites", "other-curves", "signatures", "encrypt-then-mac", "point-formats"]
    names += ["certificate-signatures"] * _offers_tls_1_3(wan)
    return await _all_of(wan, *names, "offers-work", "unoffered-choice")


@_in_the_wan(
    "wan-recommended-algorithms", f"{_ID}.20", fix=_CLIENT_CHECKS["recommended-algorithms"].fix, level="should"
)
async def wan_recommended_algorithms(wan: Examiner) -> str:
    """In the WAN it offers the recommended suites and curves"""
    return await algorithms.recommended_algorithms(wan)


@_in_the_wan("wan-server-name", f"{_ID}.30", fix="Send the profile's wanTlsSni, or another DNS name, as SNI.")
async def wan_server_name(wan: Examiner) -> str:
    """In the WAN its TLS 1.3 ClientHello names a server"""
    if not _offers_tls_1_3(wan):
        raise NotTested("this applies to TLS 1.3 only, which it does not offer")
    return f"{await extensions.server_name.run(wan)}; compare that with its profile, which we cannot see"


@_in_the_wan("wan-extensions", f"{_ID}.40", fix="In the WAN, switch truncated_hmac, early data and psk_ke off.")
async def wan_extensions(wan: Examiner) -> str:
    """In the WAN it offers no forbidden extension, and needs no answer to an optional one"""
    await extensions.forbidden_extensions.run(wan)
    modes = hello_of(wan).contents.get(Extension.PSK_KEY_EXCHANGE_MODES, b"")[1:]
    if _offers_tls_1_3(wan) and _PSK_WITHOUT_ECDHE in modes:
        raise Failed("its ClientHello offers resumption without ECDHE (psk_ke)")
    wan.require_handshake()
    return "its ClientHello has no forbidden extension, and it goes on without an answer to the others"


def _keep_sessions(context: SSL.Context) -> None:
    context.set_session_id(b"smgwkit")
    context.set_session_cache_mode(SSL.SESS_CACHE_SERVER)


class _IssuingEngine(TlsEngine):
    """Remembers the session id in our ServerHello."""

    session_id = b""

    def take_output(self) -> bytes:
        output = super().take_output()
        if output and not self.session_id:
            self.session_id = output[_SESSION_ID_AT + 1 :][: sum(output[_SESSION_ID_AT:][:1])]
        return output


class _Issuer:
    def __call__(self, context: TlsContext, _stance: Stance) -> TlsEngine:
        return _IssuingEngine(context, lambda _chain: None)

    def __str__(self) -> str:
        return "a session id to come back with"


@_in_the_wan("wan-session-id", f"{_ID}.50", fix="Keep TLS 1.2 sessions, and resume them by their id.", level="should")
async def wan_session_id(wan: Examiner) -> str:
    """In the WAN it asks to resume a TLS 1.2 session by its id"""
    await versions.require_tls_1_2(wan)
    given = await wan.attempt(policy=TLS_1_2, tune=_keep_sessions, engine=_Issuer(), linger=True)
    again = await wan.attempt(policy=TLS_1_2, about="an eye on its session id", tune=_keep_sessions)
    if not (given.accepted and isinstance(given.met.tls, _IssuingEngine) and again.met.tls.hello):
        raise Blocked("this time there was no handshake")
    if again.met.tls.hello.session_id != given.met.tls.session_id:
        raise Failed("its next ClientHello did not bring back the session id that we gave it")
    return "its next ClientHello brought back the session id that we gave it"


@_in_the_wan("wan-psk", f"{_ID}.60", fix="Keep TLS 1.3 tickets, and resume with them.", level="should")
async def wan_psk(wan: Examiner) -> str:
    """In the WAN it asks to resume a TLS 1.3 session with a PSK"""
    if not _offers_tls_1_3(wan) or not await versions.speaks_tls_1_3(wan):
        raise NotTested("it does not speak TLS 1.3")
    given = await wan.attempt(policy=TLS_1_3, tune=_keep_sessions, about="a ticket to come back with", linger=True)
    async with wan.meet(policy=TLS_1_3) as again:
        if not (given.accepted and again.tls.hello):
            raise Blocked("this time there was no handshake")
    if Extension.PRE_SHARED_KEY not in again.tls.hello.extensions:
        raise Failed("we gave it a ticket, but its next ClientHello had no pre_shared_key")
    return "we gave it a ticket, and its next ClientHello had a pre_shared_key"
