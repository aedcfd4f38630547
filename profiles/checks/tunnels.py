"""Checks on proxy profiles, and on what a dialect allows."""

import re
from collections.abc import Hashable, Iterator

from .. import rules
from ..dialect import Feature, SchemeUse, SocksDialect, TunnelWanScenario
from ..models.connections import (
    HanProfile,
    HanScenario,
    Opening,
    PeerProfile,
    ProxyProfile,
    WanProfile,
    WanRole,
    WanScenario,
)
from .connections import check_sni
from .review import Issue, Review, label, unused_fields


def check(review: Review) -> Iterator[Issue]:
    yield from review.each(ProxyProfile, _is_tunnel, _han_end, _wan_end, _start_event, _server_name, _wan_sni)
    yield from _ambiguous_tunnels(review)
    yield from review.each(ProxyProfile, _dialect_scenario, _dialect_wan_scenario)
    yield from review.each(WanProfile, _dialect_knows_wan_cls)
    yield from review.each(PeerProfile, _dialect_scheme)


def _is_tunnel(proxy: ProxyProfile, _review: Review) -> Iterator[Issue]:
    if not proxy.scenario.is_tunnel:
        yield Issue(rules.PROXY_SCENARIO, proxy, ("scenario",), f"{proxy.scenario} is no scenario for a tunnel")


def _han_end(proxy: ProxyProfile, review: Review) -> Iterator[Issue]:
    yield from review.check_reference(proxy, ("han_profile",), HanProfile, proxy.han_profile)
    if han := review.find(HanProfile, proxy.han_profile):
        if proxy.active and not han.active:
            yield Issue(rules.REFERENCE_INACTIVE, proxy, ("han_profile",), f"{label(han)} is inactive")
        if proxy.scenario.is_tunnel and han.scenario is not proxy.scenario:
            message = f"it has {proxy.scenario}, but {label(han)} has {han.scenario}"
            yield Issue(rules.PROXY_SCENARIO, proxy, ("scenario",), message)


def _wan_end(proxy: ProxyProfile, review: Review) -> Iterator[Issue]:
    yield from review.check_reference(proxy, ("wan_profile",), WanProfile, proxy.wan_profile)
    if wan := review.find(WanProfile, proxy.wan_profile):
        if wan.role is not WanRole.ACTIVE_EMT:
            message = f"{label(wan)} has the role {wan.role}, which can never have a tunnel"
            yield Issue(rules.PROXY_PARTNER_ROLE, proxy, ("wan_profile",), message)
        if proxy.active and not wan.active:
            yield Issue(rules.REFERENCE_INACTIVE, proxy, ("wan_profile",), f"{label(wan)} is inactive")


def _start_event(proxy: ProxyProfile, _review: Review) -> Iterator[Issue]:
    if proxy.scenario is not HanScenario.HKS5:
        if proxy.start:
            yield Issue(rules.START_NOT_HKS5, proxy, ("start",), f"the gateway starts no {proxy.scenario} tunnel")
    elif not (proxy.start and proxy.start.has_trigger):
        yield Issue(rules.START_MISSING, proxy, ("start",), "nothing would ever open this tunnel")


def _server_name(proxy: ProxyProfile, _review: Review) -> Iterator[Issue]:
    name, place = proxy.local_server_name, ("local_server_name",)
    if proxy.scenario is not HanScenario.HKS3:
        yield from unused_fields(proxy, ("local_server_name", "opening"), f"in {proxy.scenario}")
    elif name is None:
        yield Issue(rules.SERVER_NAME_MISSING, proxy, place, "the CLS asks for an HKS3 tunnel by its name")
    elif not re.fullmatch(r"[a-z0-9.-]{1,63}", name):
        yield Issue(rules.SERVER_NAME_INVALID, proxy, place, f"{name!r} is not 1 to 63 of a-z, 0-9, '.' and '-'")
    elif proxy.opening is Opening.SNI:
        yield from check_sni(proxy, "local_server_name")


def _wan_sni(proxy: ProxyProfile, _review: Review) -> Iterator[Issue]:
    return check_sni(proxy, "wan_tls_sni")


def _ambiguous_tunnels(review: Review) -> Iterator[Issue]:
    """On the wire a peer is its certificate, so two ids for one certificate are one peer."""

    def cls_identity(proxy: ProxyProfile) -> Hashable:
        han = review.find(HanProfile, proxy.han_profile)
        return (han and vars(han).get("certificate")) or proxy.han_profile

    def pairs(proxy: ProxyProfile) -> Iterator[Hashable]:
        yield "ids", proxy.cls_id, proxy.emt_id
        wan = review.find(WanProfile, proxy.wan_profile)
        yield "peers", cls_identity(proxy), (wan and vars(wan).get("tls_certificate")) or proxy.wan_profile

    def names(proxy: ProxyProfile) -> Iterator[Hashable]:
        if proxy.scenario is HanScenario.HKS3 and proxy.local_server_name:
            yield cls_identity(proxy), proxy.local_server_name

    for proxy, other in review.clashes(ProxyProfile, pairs):
        message = f"{label(other)} joins the same CLS and EMT, by their ids or certificates, at the same time"
        yield Issue(rules.PROXY_PAIR_DUPLICATE, proxy, (), message)
    for proxy, other in review.clashes(ProxyProfile, names):
        message = f"{label(other)} offers the same CLS the name {proxy.local_server_name!r} too"
        yield Issue(rules.SERVER_NAME_DUPLICATE, proxy, ("local_server_name",), message)


def _dialect_scenario(proxy: ProxyProfile, review: Review) -> Iterator[Issue]:
    if not proxy.scenario.is_tunnel:
        return
    dialect = review.target.dialect
    by_sni = proxy.scenario is HanScenario.HKS3 and proxy.opening is Opening.SNI
    feature, place = (Feature.SNI, ("opening",)) if by_sni else (Feature(proxy.scenario), ("scenario",))
    if not dialect.offers(feature):
        message = f"the dialect {dialect.name} offers {', '.join(dialect.scenarios) or 'no tunnel'}, but no {feature}"
        yield Issue(rules.DIALECT_SCENARIO, proxy, place, message)
    elif feature not in dialect.scenarios:
        message = f"it is unknown whether the dialect {dialect.name} offers {feature}"
        yield Issue(rules.DIALECT_SCENARIO_UNKNOWN, proxy, place, message)
    elif feature is Feature.HKS3 and (deviations := socks_deviations(dialect.socks)):
        yield Issue(rules.DIALECT_SOCKS, proxy, place, f"the dialect {dialect.name} has {', '.join(deviations)}")


def socks_deviations(socks: SocksDialect) -> list[str]:
    deviations = {
        f"the SOCKS method 0x{socks.method:02x}": socks.method != SocksDialect().method,
        "no SOCKS option exchange": not socks.option_exchange,
        "an empty SOCKS closing frame": socks.empty_closing_frame,
    }
    return [text for text, applies in deviations.items() if applies]


def _dialect_wan_scenario(proxy: ProxyProfile, review: Review) -> Iterator[Issue]:
    dialect = review.target.dialect
    wan = review.find(WanProfile, proxy.wan_profile)
    if wan and dialect.tunnel_wan_scenario is TunnelWanScenario.WAN_CLS and wan.scenario is WanScenario.INFO_REPORT:
        message = f"the dialect {dialect.name} wants WAN-CLS for a tunnel, but {label(wan)} has INFO-REPORT"
        yield Issue(rules.DIALECT_WAN_SCENARIO, proxy, ("wan_profile",), message)


def _dialect_knows_wan_cls(wan: WanProfile, review: Review) -> Iterator[Issue]:
    dialect = review.target.dialect
    if wan.scenario is WanScenario.WAN_CLS and dialect.tunnel_wan_scenario is not TunnelWanScenario.WAN_CLS:
        message = f"WAN-CLS is no part of TR-03109, and the dialect {dialect.name} wants INFO-REPORT"
        yield Issue(rules.DIALECT_WAN_SCENARIO, wan, ("scenario",), message)


def _dialect_scheme(profile: PeerProfile, review: Review) -> Iterator[Issue]:
    dialect = review.target.dialect
    for index, endpoint in enumerate(profile.addresses):
        if dialect.uri_scheme is (SchemeUse.FORBIDDEN if endpoint.scheme else SchemeUse.REQUIRED):
            message = f"the dialect {dialect.name} wants {'no' if endpoint.scheme else 'a'} scheme in {endpoint}"
            yield Issue(rules.DIALECT_URI_SCHEME, profile, ("addresses", index), message)
