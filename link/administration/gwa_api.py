"""Calling a GWA. Callers prove who they are with their own SM-PKI TLS certificate."""

from urllib.parse import quote

from ...base.address import Address
from ..clock import Clock
from ..tunnel.channel import dial
from ..tunnel.credentials import Credentials, Trust
from ..tunnel.http import HttpClient, Request
from .management import MAX_BODY_BYTES, Body, TunnelChoice, TunnelGrant, decode, raise_for_problem

# Long enough for the GWA to wake a gateway and for the gateway to dial.
_TIMEOUT_S = 180.0


async def call_gwa(
    address: Address,
    credentials: Credentials,
    trust: Trust,
    clock: Clock,
    method: str,
    route: str,
    body: Body | None = None,
) -> bytes:
    channel = await dial(address, credentials.client(lambda chain: trust.verify(chain, "gwa")), clock)
    try:
        request = Request(method, route, body.encode() if body else b"", {"content-type": "application/json"})
        client = HttpClient(channel, clock, str(address), MAX_BODY_BYTES)
        return raise_for_problem(await client.request(request, _TIMEOUT_S))
    finally:
        channel.close()


def gateway_route(gateway_id: str, rest: str) -> str:
    return f"/gateways/{quote(gateway_id, safe='')}/{rest}"


async def request_tunnel(
    address: Address, credentials: Credentials, trust: Trust, clock: Clock, gateway_id: str, proxy_id: str | None = None
) -> TunnelGrant:
    """HKS4: have the GWA command a tunnel to the caller, and return once it is open."""
    route = gateway_route(gateway_id, "tunnels/open")
    answer = await call_gwa(address, credentials, trust, clock, "POST", route, TunnelChoice(proxy_id=proxy_id))
    return decode(TunnelGrant, answer)
