"""Commissioning: the gateway makes new keys, the PKI certifies them, and the quality seals are revoked."""

from datetime import datetime
from pathlib import Path

from cryptography import x509

from ..link.administration.management import CERTIFICATES_ROUTE, WAN_USES, Triple, decode, raise_for_problem
from ..link.clock import Clock
from ..pki.ca.authority import Pki
from ..pki.identity import is_quality_seal, to_pem
from .gateways import Gateways


async def commission(gateways: Gateways, gateway_id: str, pki: Path, clock: Clock) -> Triple:
    """Return the new certificates. A run that is cut short can be repeated, and never locks the gateway out."""
    former = await gateways.certificates(gateway_id)
    answer = await gateways.command(gateway_id, "POST", f"{CERTIFICATES_ROUTE}/requests")
    requests = decode(Triple, raise_for_problem(answer))
    certificates = await clock.in_thread(_certify, pki, gateway_id, requests, clock.now())
    raise_for_problem(await gateways.command(gateway_id, "POST", CERTIFICATES_ROUTE, certificates.encode()))
    await gateways.certificates(gateway_id)  # It must dial in with the new ones before the old ones go.
    await clock.in_thread(_revoke, pki, list(filter(is_quality_seal, former)), clock.now())
    return certificates


def _certify(folder: Path, gateway_id: str, requests: Triple, now: datetime) -> Triple:
    pki = Pki.open(folder)
    with pki.batch():
        chains = {
            use: pki.sign(getattr(requests, use).encode(), "gateway", gateway_id, use=use, now=now) for use in WAN_USES
        }
    return Triple(**{use: to_pem(chain).decode() for use, chain in chains.items()})


def _revoke(folder: Path, certificates: list[x509.Certificate], now: datetime) -> None:
    pki = Pki.open(folder)
    with pki.batch():
        for certificate in certificates:
            pki.revoke(certificate, "superseded", now=now)
