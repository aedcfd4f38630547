"""Repeating a check in each TLS version that the device speaks."""

from dataclasses import replace
from typing import Any

from ....wire.tls import policy
from .examiner import Examiner, Outcome

VERSIONS = {"other version": 1}
"""The connection that `each_version` takes."""


async def outcomes_by_version(examiner: Examiner) -> dict[str, tuple[Outcome, dict[str, Any]]]:
    """An ordinary connection in each version whose handshake it completes, and the change of stance that gets one."""
    usual = examiner.require_handshake().tls.parameters.version.removeprefix("TLSv")
    found: dict[str, tuple[Outcome, dict[str, Any]]] = {usual: (examiner.first, {})}
    for version in policy.VERSIONS:
        if version != usual:
            changes = {"policy": replace(examiner.usual.policy, versions=(version,))}
            outcome = await examiner.attempt(**changes, **examiner.connecting(), linger=True)
            tls = outcome.met.tls
            if tls.established and tls.parameters.version.endswith(version) and not outcome.met.got_fatal_alert:
                found[version] = outcome, changes
    return found


async def each_version(examiner: Examiner) -> dict[str, dict[str, Any]]:
    """The change of stance for each version in which a tunnel stands."""
    found = await outcomes_by_version(examiner)
    return {version: changes for version, (outcome, changes) in found.items() if outcome.accepted and outcome.held_open}
