"""Rewriting a set for a dialect, and telling on which dialects it works."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

from ..base.findings import Finding, has_errors
from . import rules
from .checks.review import Target, label
from .dialect import Dialect, SchemeUse, TunnelWanScenario
from .models.connections import PeerProfile, ProfileSet, WanProfile, WanScenario
from .validator import check_set

Peer = TypeVar("Peer", bound=PeerProfile)


@dataclass(frozen=True)
class Conversion:
    profiles: ProfileSet
    changes: list[str]


@dataclass(frozen=True)
class Fit:
    dialect: str
    verdict: Literal["works", "unknown", "after-convert", "fails"]
    reasons: list[str]


def convert_profiles(profiles: ProfileSet, dialect: Dialect) -> Conversion:
    """Rewrite what is only a matter of spelling. A scenario or a curve stays, since the CLS would have to change."""
    changes: list[str] = []
    respelled = profiles.model_copy(
        update={
            "han": tuple(_with_schemes(each, dialect, changes) for each in profiles.han),
            "wan": tuple(_with_schemes(each, dialect, changes) for each in profiles.wan),
        }
    )
    return Conversion(_with_wan_scenarios(respelled, dialect, changes), changes)


def _with_schemes(profile: Peer, dialect: Dialect, changes: list[str]) -> Peer:
    if dialect.uri_scheme is SchemeUse.OPTIONAL:
        return profile
    is_required = dialect.uri_scheme is SchemeUse.REQUIRED
    new = tuple(replace(each, scheme=(each.scheme or "https") if is_required else None) for each in profile.addresses)
    pairs = zip(profile.addresses, new, strict=True)
    changes += [f"{label(profile)}: {before} becomes {after}" for before, after in pairs if before != after]
    return profile.model_copy(update={"addresses": new})


def _with_wan_scenarios(profiles: ProfileSet, dialect: Dialect, changes: list[str]) -> ProfileSet:
    wants_wan_cls = dialect.tunnel_wan_scenario is TunnelWanScenario.WAN_CLS
    tunnelled = {proxy.wan_profile for proxy in profiles.proxy}
    reported = {wan_id for evaluation in profiles.evaluation for wan_id in evaluation.wan_profiles}
    taken = set(profiles.by_id())
    twin_ids: dict[str, str] = {}
    rewritten: list[WanProfile] = []
    for wan in profiles.wan:
        update: dict[str, object] = {}
        if wan.scenario is WanScenario.WAN_CLS and not wants_wan_cls:
            update["scenario"] = WanScenario.INFO_REPORT
        elif wan.scenario is WanScenario.INFO_REPORT and wants_wan_cls and wan.id in tunnelled:
            update["scenario"] = WanScenario.WAN_CLS
            if wan.id in reported:  # Reports still need INFO-REPORT, so the tunnels get a twin.
                rewritten.append(wan)
                update["id"] = twin_ids[wan.id] = _free_id(f"{wan.id[:50]}-cls", taken)
        if update:
            twin = f"its tunnels move to a copy, {twin_ids[wan.id]!r}, in which " if wan.id in twin_ids else ""
            changes.append(f"{label(wan)}: {twin}{wan.scenario} becomes {update['scenario']}")
        rewritten.append(wan.model_copy(update=update))
    proxies = tuple(
        each.model_copy(update={"wan_profile": twin_ids.get(each.wan_profile, each.wan_profile)})
        for each in profiles.proxy
    )
    return profiles.model_copy(update={"wan": tuple(rewritten), "proxy": proxies})


def _free_id(wanted: str, taken: set[str]) -> str:
    candidate, number = wanted, 1
    while candidate in taken:
        number += 1
        candidate = f"{wanted}{number}"
    taken.add(candidate)
    return candidate


def compare_dialects(profiles: ProfileSet, dialects: Iterable[Dialect], target: Target) -> list[Fit]:
    return [_fit(profiles, replace(target, dialect=dialect)) for dialect in dialects]


def _fit(profiles: ProfileSet, target: Target) -> Fit:
    name = target.dialect.name
    findings = check_set(profiles, target)
    if has_errors(findings):
        remaining = check_set(convert_profiles(profiles, target.dialect).profiles, target)
        errors = [each for each in (remaining if has_errors(remaining) else findings) if each.severity == "error"]
        return Fit(name, "fails" if has_errors(remaining) else "after-convert", _messages(errors))
    unknown = [each for each in findings if each.code == rules.DIALECT_SCENARIO_UNKNOWN.code]
    notes = [each for each in findings if each.code == rules.DIALECT_SOCKS.code]
    return Fit(name, "unknown" if unknown else "works", _messages(unknown + notes))


def _messages(findings: list[Finding]) -> list[str]:
    return [finding.message for finding in findings]
