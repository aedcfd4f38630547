"""Checks on ids, validity, connection parameters and addresses, and on HAN and WAN profiles."""

import ipaddress
import re
from collections.abc import Iterator
from contextlib import suppress

from ...base.address import Address
from .. import rules
from ..models.common import Profile, UnreadField
from ..models.connections import (
    MAX_SESSION_SECONDS,
    ConnectionProfile,
    HanInterface,
    HanProfile,
    HanRole,
    HanScenario,
    PeerProfile,
    WanProfile,
    WanRole,
    WanScenario,
)
from .review import GATEWAY_KEY_IDS, Issue, Review, label

_INTERFACES = {
    HanRole.CLS: HanInterface.CLS,
    HanRole.CONSUMER: HanInterface.CONSUMER,
    HanRole.TECHNICIAN: HanInterface.SERVICE,
}
# 3.4.6.2 ties a technician to HKS2, but 3.4.3 and 3.4.4.3 allow one only a certificate. We follow those two.
_HAN_SCENARIOS = {
    HanRole.CLS: (HanScenario.HKS3, HanScenario.HKS4, HanScenario.HKS5),
    HanRole.CONSUMER: (HanScenario.HKS1, HanScenario.HKS2),
    HanRole.TECHNICIAN: (HanScenario.HKS1,),
}
_ADMIN_SCENARIOS = (WanScenario.MANAGEMENT, WanScenario.ADMIN_SERVICE)
# In the HAN, a gateway may also show its SM-PKI TLS certificate.
_KEYS_FOR_FIELD = {"key_id": ("han", "tls"), "tls_key_id": ("tls",), "sig_key_id": ("sig",), "enc_key_id": ("enc",)}
_DNS_LABEL = r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"
_MIN_PASSWORD_LENGTH = 10


def check(review: Review) -> Iterator[Issue]:
    yield from _unique_ids(review)
    yield from review.each(Profile, _validity)
    yield from review.each(ConnectionProfile, _session_limit, _retries)
    yield from review.each(PeerProfile, _key_ids, _addresses, _has_address)
    yield from review.each(HanProfile, _han_interface, _han_scenario, _han_credentials, _han_consumer)
    yield from _han_identities(review)
    yield from review.each(WanProfile, _wan_scenario, _wan_sni, _admin_certificates)
    with suppress(UnreadField):
        yield from _admin_profiles(review)


def _unique_ids(review: Review) -> Iterator[Issue]:
    first: dict[str, Profile] = {}
    for profile in review.profiles:
        with suppress(UnreadField):
            if profile.id in first:
                message = f"an earlier {first[profile.id].kind} profile has this id too"
                yield Issue(rules.ID_DUPLICATE, profile, ("id",), message)
            first.setdefault(profile.id, profile)


def _validity(profile: Profile, review: Review) -> Iterator[Issue]:
    if (end := profile.valid_until) is None:
        return
    if profile.valid_from and end <= profile.valid_from:
        message = f"it ends at {end.isoformat()}, but begins at {profile.valid_from.isoformat()}"
        yield Issue(rules.VALIDITY_REVERSED, profile, ("valid_until",), message)
    elif profile.active and end <= review.target.now:
        yield Issue(rules.VALIDITY_OVER, profile, ("valid_until",), f"it ended at {end.isoformat()}")


def _session_limit(profile: ConnectionProfile, _review: Review) -> Iterator[Issue]:
    if profile.max_session_seconds > MAX_SESSION_SECONDS:
        message = f"a session of {profile.max_session_seconds:.15g} s is longer than 48 hours ({MAX_SESSION_SECONDS} s)"
        yield Issue(rules.SESSION_TOO_LONG, profile, ("max_session_seconds",), message)


def _retries(profile: ConnectionProfile, _review: Review) -> Iterator[Issue]:
    if profile.max_attempts is None and not profile.retry_wait_seconds:
        yield Issue(rules.RETRY_WITHOUT_PAUSE, profile, ("retry_wait_seconds",), "unlimited attempts have no wait")


def _key_ids(profile: PeerProfile, review: Review) -> Iterator[Issue]:
    known = review.target.key_ids
    for field, fitting in _KEYS_FOR_FIELD.items():
        if (key_id := vars(profile).get(field)) is None:
            continue
        if key_id not in known:
            message = f"the gateway has no key {key_id!r}, only {', '.join(known)}"
            yield Issue(rules.KEY_ID_UNKNOWN, profile, (field,), message)
        elif key_id in GATEWAY_KEY_IDS and key_id not in fitting:
            yield Issue(rules.KEY_ID_USE, profile, (field,), f"{field} names {key_id!r}, not {fitting[0]!r}")


def why_not_dialable(address: Address) -> str | None:
    if address.port == 0:
        return f"{address} has port 0"
    with suppress(ValueError):
        ip = ipaddress.ip_address(address.host)
        if ip.is_unspecified or ip.is_multicast or address.host == "255.255.255.255":
            return f"{address} is not the address of one host"
    return None


def _addresses(profile: PeerProfile, _review: Review) -> Iterator[Issue]:
    for index, endpoint in enumerate(profile.addresses):
        if cause := why_not_dialable(endpoint.address):
            yield Issue(rules.ADDRESS_INVALID, profile, ("addresses", index), cause)
        elif endpoint.scheme not in (None, "https", "tls", "tcp"):
            message = f"the gateway dials TLS over TCP, not {endpoint.scheme}"
            yield Issue(rules.ADDRESS_INVALID, profile, ("addresses", index), message, "Use https, tls or tcp.")
        elif endpoint.address in profile.peers[:index]:
            yield Issue(rules.ADDRESS_DUPLICATE, profile, ("addresses", index), f"{endpoint.address} is listed twice")


def _has_address(profile: PeerProfile, _review: Review) -> Iterator[Issue]:
    if profile.addresses:
        return
    if not isinstance(profile, HanProfile):
        yield Issue(rules.ADDRESS_MISSING, profile, ("addresses",), "the gateway dials every WAN partner")
    elif profile.scenario in (HanScenario.HKS4, HanScenario.HKS5):
        yield Issue(rules.ADDRESS_MISSING, profile, ("addresses",), f"in {profile.scenario} the gateway dials the CLS")


def _han_interface(profile: HanProfile, _review: Review) -> Iterator[Issue]:
    if profile.interface not in (None, _INTERFACES[profile.role]):
        message = f"a {profile.role} uses {_INTERFACES[profile.role]}, not {profile.interface}"
        yield Issue(rules.HAN_ROLE_INTERFACE, profile, ("interface",), message)


def _han_scenario(profile: HanProfile, _review: Review) -> Iterator[Issue]:
    if profile.scenario not in (allowed := _HAN_SCENARIOS[profile.role]):
        message = f"the role {profile.role} uses {' or '.join(allowed)}, not {profile.scenario}"
        yield Issue(rules.HAN_ROLE_SCENARIO, profile, ("scenario",), message)


def _han_credentials(profile: HanProfile, _review: Review) -> Iterator[Issue]:
    needed = ("username", "password") if profile.scenario is HanScenario.HKS2 else ("certificate",)
    for field in ("certificate", "username", "password"):
        if (field in needed) != bool(getattr(profile, field)):
            message = f"{profile.scenario} {'needs a' if field in needed else 'takes no'} {field}"
            yield Issue(rules.HAN_CREDENTIALS, profile, (field,), message)
    if profile.password and len(profile.password) < _MIN_PASSWORD_LENGTH:
        yield Issue(rules.HAN_PASSWORD_SHORT, profile, ("password",), "the password is easy to guess")


def _han_consumer(profile: HanProfile, _review: Review) -> Iterator[Issue]:
    if profile.role is not HanRole.CLS and profile.consumer_id is None:
        yield Issue(rules.FIELD_MISSING, profile, ("consumer_id",), f"a {profile.role} needs a consumer_id")


def _han_identities(review: Review) -> Iterator[Issue]:
    """A login decides whose readings are shown. A CLS may also log in, so tunnels are left out."""

    def logins(profile: HanProfile) -> list[object]:
        return [] if profile.scenario.is_tunnel else [each for each in (profile.certificate, profile.username) if each]

    for profile, other in review.clashes(HanProfile, logins):
        with suppress(UnreadField):
            if (profile.role, profile.consumer_id) != (other.role, other.consumer_id):
                field = "certificate" if profile.certificate else "username"
                yield Issue(rules.HAN_IDENTITY_SHARED, profile, (field,), f"{label(other)} has the same {field}")


def _wan_scenario(profile: WanProfile, _review: Review) -> Iterator[Issue]:
    is_admin_mismatch = (profile.role is WanRole.ADMIN) != (profile.scenario in _ADMIN_SCENARIOS)
    if is_admin_mismatch or (profile.role is WanRole.PASSIVE_EMT and profile.scenario is WanScenario.WAN_CLS):
        message = f"the role {profile.role} cannot have {profile.scenario}"
        yield Issue(rules.WAN_ROLE_SCENARIO, profile, ("scenario",), message)


def check_sni(profile: Profile, field: str) -> Iterator[Issue]:
    name: str | None = getattr(profile, field)
    if name is not None and (not re.fullmatch(rf"({_DNS_LABEL}\.)*(?![0-9]+\Z){_DNS_LABEL}", name) or len(name) > 253):
        yield Issue(rules.SNI_INVALID, profile, (field,), f"{name!r} is no DNS name")


def _wan_sni(profile: WanProfile, _review: Review) -> Iterator[Issue]:
    return check_sni(profile, "tls_sni")


def _admin_certificates(profile: WanProfile, _review: Review) -> Iterator[Issue]:
    for field in ("sig_certificate", "enc_certificate"):
        if profile.role is WanRole.ADMIN and getattr(profile, field) is None:
            message = f"the admin's messages are signed and encrypted, which needs its {field}"
            yield Issue(rules.WAN_CERTIFICATE_MISSING, profile, (field,), message)


def _admin_profiles(review: Review) -> Iterator[Issue]:
    """A set without any admin profile is taken for an addition to a gateway's set, unless it is said to be whole."""
    admins = [profile for profile in review.of_kind(WanProfile) if profile.role is WanRole.ADMIN]
    if review.is_partial or not (admins or review.target.is_whole_set):
        return
    management, service = (
        [each for each in admins if each.scenario is scenario and each.active] for scenario in _ADMIN_SCENARIOS
    )
    for scenario, profiles in zip(_ADMIN_SCENARIOS, (management, service), strict=True):
        if not any(each.is_active_at(review.target.now) for each in profiles):
            dormant = next((each for each in admins if each.scenario is scenario), None)
            yield Issue(rules.ADMIN_MISSING, dormant, ("active",), f"no admin profile for {scenario} is active")
    management_addresses = {address for each in management for address in each.peers}
    for profile in service:
        for index, address in enumerate(profile.peers):
            if address in management_addresses:
                message = f"{address} is the address of MANAGEMENT too"
                yield Issue(rules.ADMIN_ADDRESS_SHARED, profile, ("addresses", index), message)
    ends = [each.valid_until for each in management if each.valid_until]
    if ends and len(ends) == len(management) and max(ends) > review.target.now:
        message = f"from {max(ends).isoformat()} on, nobody can administer the gateway"
        yield Issue(rules.ADMIN_ENDS, management[ends.index(max(ends))], ("valid_until",), message)
