"""Checks that a client's hello is true: it works with what it offers, and with nothing else."""

from dataclasses import replace
from itertools import zip_longest

from OpenSSL import SSL

from ....wire.tls.names import group_name, scheme_name, suite_name
from ....wire.tls.policy import SUITES
from ..examining.examiner import Examiner
from ..examining.terms import Failed, NotTested, Role
from ..model import Catalogue
from .algorithms import CURVE_OF, narrowed, offered_versions
from .probing.flights import hello_of, react, require_plain_choice
from .tables import IN_1_2, Tables
from .versions import OTHER_VERSION, PLAIN_FLIGHT, POLICIES, in_version

CHECKS = Catalogue()
# Forbidden choices that libraries have built in, the likeliest first.
_OTHER_SUITES = (0xC009, 0xCCA9, 0xC00A, 0xC0AC)
_OTHER_GROUPS = (25, 29, 22, 21)


@CHECKS.add(
    "offers-work",
    "REQ.TA.TLS.Handshake.30; TR-03116-3 4.2.2.1",
    Role.CLIENT,
    fix="Build your TLS library with every suite, curve and hash that it offers, and memory for the largest.",
    connections=10,
    shares=OTHER_VERSION | PLAIN_FLIGHT,
)
async def offers_work(examiner: Examiner) -> str:
    """It works with each allowed suite, curve and hash that it offers"""
    hello, proved = hello_of(examiner), list[str]()
    for tables in offered_versions(examiner):
        if not (control := await in_version(examiner, POLICIES[tables])).accepted:
            raise Failed(f"it offers TLS {tables.name}, but the handshake fails: {control.problem}")
        agreed = control.met.tls.parameters
        suites = [code for code in tables.suites if code in hello.suites]
        groups = [code for code in tables.groups if code in hello.groups]
        # A suite and a curve share each connection, since each costs the client's wait.
        for suite, group in zip_longest(
            [code for code in suites if code != SUITES[agreed.suite]],
            [code for code in groups if CURVE_OF[code] != _curve_named(agreed.group)],
        ):
            await _require_handshake_with(examiner, tables, suite, group)
        proved.append(f"{len(suites)} suites and {len(groups)} curves in TLS {tables.name}")
    if IN_1_2 in offered_versions(examiner):
        plain = await require_plain_choice(examiner)
        for scheme in (code for code in IN_1_2.schemes if code in hello.signature_schemes):
            if not (await react(examiner, replace(plain, scheme=scheme))).went_on:
                raise Failed(f"it offers {scheme_name(scheme)} in TLS 1.2, but refuses a signature so made")
    return f"it completed handshakes with {'; '.join(proved)}"


def _curve_named(openssl_group: str) -> str:
    return openssl_group.replace("prime256v1", "secp256r1").removesuffix("tls13")


def _go_by_our_order(context: SSL.Context) -> None:
    context.set_options(SSL.OP_CIPHER_SERVER_PREFERENCE)


async def _require_handshake_with(examiner: Examiner, tables: Tables, suite: int | None, group: int | None) -> None:
    policy = narrowed(examiner, tables, suite, group)
    outcome = await examiner.attempt(policy=policy, tune=_go_by_our_order, about="our own order of curves")
    names = [suite_name(suite)] if suite else []
    names += [group_name(group)] if group else []
    if not outcome.accepted:
        raise Failed(f"it offers {' and '.join(names)} in TLS {tables.name}, but then fails: {outcome.problem}")
    if group and _curve_named(outcome.met.tls.parameters.group) != CURVE_OF[group]:
        raise NotTested(f"we could not get a TLS {tables.name} handshake with {group_name(group)}")


@CHECKS.add(
    "unoffered-choice",
    "TR-03116-3 4.2.1, 5.2",
    Role.CLIENT,
    fix="End the handshake if the server picks a suite or a curve that the ClientHello did not offer.",
    connections=2,
    shares=PLAIN_FLIGHT,
)
async def unoffered_choice(examiner: Examiner) -> str:
    """It refuses a forbidden suite or curve that it did not offer"""
    hello, plain, refused = hello_of(examiner), await require_plain_choice(examiner), list[str]()
    for field, candidates, offered, name_of in (
        ("suite", _OTHER_SUITES, hello.suites, suite_name),
        ("group", _OTHER_GROUPS, hello.groups, group_name),
    ):
        if code := next((each for each in candidates if each not in offered), None):
            if (await react(examiner, replace(plain, **{field: code}))).went_on:
                raise Failed(f"it went on with {name_of(code)}, which it did not offer")
            refused.append(name_of(code))
    if not refused:
        raise NotTested("it offers every forbidden choice that we can make")
    return f"it refused {', '.join(refused)}"
