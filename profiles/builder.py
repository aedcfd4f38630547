"""Building valid sets from certificates and addresses, for `profiles new`, the lab and users' own tests."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cryptography import x509

from ..base.address import Address
from ..base.config import validate_document
from ..base.documents.reading import Document
from .convert import convert_profiles
from .dialect import Dialect
from .models.connections import HanScenario, ProfileSet
from .models.pinned import PinnedCertificate

Certificate = Path | x509.Certificate | PinnedCertificate


@dataclass(frozen=True)
class Partner:
    """An EMT or the admin, as the gateway knows it."""

    address: Address | str
    tls: Certificate
    sig: Certificate | None = None
    enc: Certificate | None = None


def tunnel_profiles(
    scenario: HanScenario | str | int,
    *,
    cls_certificate: Certificate,
    emt: Partner,
    cls_address: Address | str | None = None,
    server_name: str = "aemp.lab",
    cls_id: str = "cls",
    emt_id: str = "aemp",
    consumer_id: str = "consumer",
    dialect: Dialect | None = None,
    **proxy_fields: Any,
) -> ProfileSet:
    """Build the HAN, WAN and proxy profile of one tunnel. HKS4 and HKS5 need `cls_address`."""
    name = f"HKS{scenario}" if str(scenario).isdecimal() else str(scenario).upper()
    han: dict[str, object] = {"id": f"han-{cls_id}", "scenario": name, "consumer_id": consumer_id}
    han["certificate"] = _pinned(cls_certificate)
    wan = _wan_profile(f"wan-{emt_id}", "INFO-REPORT", "active-emt", emt, emt.address) | {"tls_sni": server_name}
    proxy: dict[str, object] = {"id": f"proxy-{cls_id}-{emt_id}", "scenario": name, "cls_id": cls_id, "emt_id": emt_id}
    proxy |= {"han_profile": han["id"], "wan_profile": wan["id"]}
    if name == HanScenario.HKS3:
        proxy |= {"local_server_name": server_name, "attempts": 1}  # The CLS waits for its answer, and retries itself.
    else:
        han["addresses"] = [cls_address]
    if name == HanScenario.HKS5:
        proxy |= {"start": {"always": True}, "attempts": "unlimited", "retry_wait_seconds": 1}
    return _validated({"han": [han], "wan": [wan], "proxy": [proxy | proxy_fields]}, dialect)


def admin_profiles(gwa: Partner, service_address: Address | str, dialect: Dialect | None = None) -> ProfileSet:
    """Build the two profiles that every gateway must keep. `gwa.address` is that of MANAGEMENT."""
    management = _wan_profile("wan-management", "MANAGEMENT", "admin", gwa, gwa.address)
    service = _wan_profile("wan-admin-service", "ADMIN-SERVICE", "admin", gwa, service_address)
    return _validated({"wan": [management, service]}, dialect)


def _wan_profile(wan_id: str, scenario: str, role: str, partner: Partner, address: Address | str) -> dict[str, object]:
    return {
        "id": wan_id,
        "scenario": scenario,
        "role": role,
        "addresses": [address],
        "tls_certificate": _pinned(partner.tls),
        "sig_certificate": _pinned(partner.sig),
        "enc_certificate": _pinned(partner.enc),
    }


def _pinned(certificate: Certificate | None) -> object:
    return PinnedCertificate.read(certificate) if isinstance(certificate, Path) else certificate


def _validated(data: dict[str, Any], dialect: Dialect | None) -> ProfileSet:
    profiles = validate_document(Document("new profiles", data), ProfileSet)
    return convert_profiles(profiles, dialect).profiles if dialect else profiles
