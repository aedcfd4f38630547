"""HAN, WAN and proxy profiles (TR-03109-1 v1.0, 3.4.6 and 4.4.4), and a gateway's whole set.

The models check each field's form. Whether a set makes sense is for the validator to say.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import ClassVar, Literal, Self

from pydantic import Field

from ...base.address import Address
from ...base.choice import Choice
from ...base.config import DescribedModel, Seconds, Secret
from ...base.errors import InputError
from .common import Profile
from .fields import Attempts, EndpointField, Identifier, ServerName, Text
from .metering import EvaluationProfile, MeterProfile
from .pinned import CertificateField
from .schedule import StartEvent

MAX_SESSION_SECONDS = 172800


class HanScenario(Choice):
    HKS1 = "HKS1"
    HKS2 = "HKS2"
    HKS3 = "HKS3"
    HKS4 = "HKS4"
    HKS5 = "HKS5"

    @property
    def is_tunnel(self) -> bool:
        return self not in (HanScenario.HKS1, HanScenario.HKS2)


class HanRole(Choice):
    CLS = "cls"
    CONSUMER = "consumer"
    TECHNICIAN = "technician"


class HanInterface(Choice):
    CLS = "IF_GW_CLS"
    CONSUMER = "IF_GW_CON"
    SERVICE = "IF_GW_SRV"


class WanScenario(Choice):
    MANAGEMENT = "MANAGEMENT"
    ADMIN_SERVICE = "ADMIN-SERVICE"
    INFO_REPORT = "INFO-REPORT"
    WAN_CLS = "WAN-CLS"


class WanRole(Choice):
    ADMIN = "admin"
    ACTIVE_EMT = "active-emt"
    PASSIVE_EMT = "passive-emt"


class Opening(Choice):
    SOCKS = "socks"
    SNI = "sni"


class ConnectionProfile(Profile):
    keepalive: bool = True
    """Keep the channel up after the action that opened it is over."""
    attempts: Attempts = 3
    """How often the gateway dials before it gives up: a number, or `unlimited`. It always dials once."""
    retry_wait_seconds: Seconds = 10
    idle_timeout_seconds: Seconds = 0
    """0 switches the time-out off."""
    max_session_seconds: Seconds = MAX_SESSION_SECONDS
    """At most 172800, which is 48 hours. 0 stands for that limit."""

    @property
    def max_attempts(self) -> int | None:
        """None means without end."""
        return None if self.attempts == "unlimited" else max(1, self.attempts)

    @property
    def session_seconds(self) -> float:
        return min(self.max_session_seconds or MAX_SESSION_SECONDS, MAX_SESSION_SECONDS)


class PeerProfile(ConnectionProfile):
    addresses: tuple[EndpointField, ...] = Field(default=(), max_length=16)
    """Where the gateway dials the peer, in order: `host:port`, or `scheme://host:port` as the dialect wants."""

    @property
    def peers(self) -> tuple[Address, ...]:
        return tuple(endpoint.address for endpoint in self.addresses)


class HanProfile(PeerProfile):
    kind: ClassVar[str] = "han"

    scenario: HanScenario
    role: HanRole = HanRole.CLS
    interface: HanInterface | None = None
    """Leave it out for the interface of the role."""
    consumer_id: Identifier | None = None
    """The consumer or technician who logs in with this profile, or the consumer to whom the CLS belongs."""
    certificate: CertificateField | None = None
    """The peer's certificate: a path relative to this file, or PEM. Every scenario but HKS2 needs it."""
    username: Text | None = None
    """HKS2 only."""
    password: Secret | None = None
    """HKS2 only: the secret for HTTP Digest."""
    key_id: Identifier = "han"
    """The gateway's key, and with it the certificate that the gateway shows."""


class WanProfile(PeerProfile):
    kind: ClassVar[str] = "wan"

    scenario: WanScenario
    role: WanRole
    tls_sni: ServerName | None = None
    tls_certificate: CertificateField
    """The partner's certificate, then its sub-CA's: a path relative to this file, or PEM."""
    sig_certificate: CertificateField | None = None
    enc_certificate: CertificateField | None = None
    tls_key_id: Identifier = "tls"
    sig_key_id: Identifier = "sig"
    enc_key_id: Identifier = "enc"


class ProxyProfile(ConnectionProfile):
    kind: ClassVar[str] = "proxy"

    scenario: HanScenario
    han_profile: Identifier
    wan_profile: Identifier
    cls_id: Identifier
    emt_id: Identifier
    consumer_id: Identifier | None = None
    """Whose log records this tunnel. Leave it out for the consumer of the HAN profile."""
    priority: int = Field(default=0, ge=0, le=255)
    """Where tunnels compete, the higher number wins."""
    opening: Opening = Opening.SOCKS
    """HKS3 only: whether the CLS names its partner in a SOCKS request or in its TLS server name."""
    local_server_name: ServerName | None = None
    """HKS3 only: the name by which the CLS asks for this tunnel."""
    wan_tls_sni: ServerName | None = None
    """Leave it out for the `tls_sni` of the WAN profile."""
    start: StartEvent | None = None
    """HKS5 only."""


@dataclass(frozen=True)
class TunnelProfiles:
    """A proxy profile with the two that it references. Of their time limits, the strictest holds."""

    proxy: ProxyProfile
    han: HanProfile
    wan: WanProfile

    @property
    def profiles(self) -> tuple[ConnectionProfile, ...]:
        return (self.proxy, self.han, self.wan)

    def is_active_at(self, now: datetime) -> bool:
        return all(profile.is_active_at(now) for profile in self.profiles)

    @property
    def valid_from(self) -> datetime | None:
        return max((each.valid_from for each in self.profiles if each.valid_from), default=None)

    @property
    def valid_until(self) -> datetime | None:
        return min((each.valid_until for each in self.profiles if each.valid_until), default=None)

    @property
    def session_seconds(self) -> float:
        return min(profile.session_seconds for profile in self.profiles)

    @property
    def idle_timeout_seconds(self) -> float | None:
        return min((each.idle_timeout_seconds for each in self.profiles if each.idle_timeout_seconds), default=None)

    @property
    def wan_sni(self) -> str | None:
        return self.proxy.wan_tls_sni or self.wan.tls_sni

    @property
    def consumer_id(self) -> str | None:
        return self.proxy.consumer_id or self.han.consumer_id


KINDS: dict[str, type[Profile]] = {
    model.kind: model for model in (HanProfile, WanProfile, ProxyProfile, MeterProfile, EvaluationProfile)
}


class ProfileSet(DescribedModel):
    """Gateway profiles in smgwkit's own format."""

    version: Literal[1] = 1
    han: tuple[HanProfile, ...] = ()
    wan: tuple[WanProfile, ...] = ()
    proxy: tuple[ProxyProfile, ...] = ()
    meter: tuple[MeterProfile, ...] = ()
    evaluation: tuple[EvaluationProfile, ...] = ()

    @classmethod
    def of(cls, profiles: Iterable[Profile]) -> Self:
        listed = list(profiles)
        return cls.model_validate({kind: [each for each in listed if each.kind == kind] for kind in KINDS})

    def all(self) -> Iterator[Profile]:
        for kind in KINDS:
            yield from getattr(self, kind)

    def by_id(self) -> dict[str, Profile]:
        return {profile.id: profile for profile in self.all()}

    def tunnels(self) -> dict[str, TunnelProfiles]:
        """By the proxy profile's id. One whose references lead nowhere, or not to an active EMT, has no tunnel."""
        han = {each.id: each for each in self.han}
        wan = {each.id: each for each in self.wan if each.role is WanRole.ACTIVE_EMT}
        return {
            proxy.id: TunnelProfiles(proxy, han[proxy.han_profile], wan[proxy.wan_profile])
            for proxy in self.proxy
            if proxy.han_profile in han and proxy.wan_profile in wan
        }

    def merged(self, other: "ProfileSet") -> "ProfileSet":
        """Add the other's profiles, each in place of any with its id. Duplicates within `other` stay, to be found."""
        replaced = other.by_id()
        return ProfileSet.of([*(each for each in self.all() if each.id not in replaced), *other.all()])

    def without(self, ids: Iterable[str]) -> "ProfileSet":
        removed = set(ids)
        if unknown := removed - self.by_id().keys():
            raise InputError(f"there is no profile with the id {min(unknown)!r}")
        return ProfileSet.of(each for each in self.all() if each.id not in removed)
