"""The GWA, and its interface for aEMPs and for its own operator."""

import logging
from urllib.parse import unquote

from cryptography import x509

from ..base.errors import InputError, RefusedError, SmgwkitError
from ..link.administration.management import MAX_BODY_BYTES, TunnelChoice, decode, problem_response
from ..link.clock import Clock
from ..link.service import Service
from ..link.tunnel.channel import Channel
from ..link.tunnel.credentials import describe
from ..link.tunnel.http import Request, Response, serve_http
from ..link.tunnel.listener import Listener
from ..pki.identity import fingerprint, role_of
from .commissioning import commission
from .config import GwaConfig
from .gateways import Gateways

log = logging.getLogger("smgwkit.gwa")

_MAX_EMT_BODY_BYTES = 4096


class Gwa(Service):
    """A gateway administrator. It stores nothing: each gateway holds its own profiles."""

    def __init__(self, config: GwaConfig, clock: Clock | None = None) -> None:
        super().__init__()
        self.config = config
        self.clock = clock or Clock()
        self.gateways = Gateways(config, self.clock)
        credentials = self.gateways.end.credentials
        self.api = Listener(
            "the GWA's API",
            config.api,
            lambda: credentials.server(self._check_caller),
            self._serve,
            self.clock,
            limits=config.limits,
        )

    async def start(self) -> None:
        await self.add(self.gateways)
        await self.add(self.api)
        log.info("started: MANAGEMENT on %s, API on %s", self.gateways.end.listener.address, self.api.address)

    def _is_operator(self, certificate: x509.Certificate) -> bool:
        """The operator is whoever holds this GWA's own TLS key."""
        return certificate == self.gateways.end.credentials.identity.certificate

    def _check_caller(self, chain: list[x509.Certificate]) -> None:
        self.gateways.end.trust.verify(chain, "gwa" if role_of(chain[0]) == "gwa" else "emt")
        if role_of(chain[0]) == "gwa" and not self._is_operator(chain[0]):
            raise RefusedError(f"{describe(chain[0])} belongs to another GWA")

    async def _serve(self, channel: Channel) -> None:
        caller = channel.peer_certificate
        is_operator = self._is_operator(caller)
        self.gateways.end.trust.guard(channel)

        async def answer(request: Request) -> Response:
            try:
                return await (self._answer_operator(request) if is_operator else self._answer_emt(request, caller))
            except SmgwkitError as error:
                log.warning("%s %s from %s failed: %s", request.method, request.target, describe(caller), error)
                return problem_response(error)

        max_body_bytes = MAX_BODY_BYTES if is_operator else _MAX_EMT_BODY_BYTES
        await serve_http(channel, self.clock, answer, max_body_bytes=max_body_bytes)

    async def _answer_emt(self, request: Request, caller: x509.Certificate) -> Response:
        match request.method, request.target.split("/"):
            case "POST", ["", "gateways", gateway_id, "tunnels", "open"]:
                proxy_id = decode(TunnelChoice, request.body or b"{}").proxy_id
                choice = TunnelChoice(proxy_id=proxy_id, emt_fingerprint=fingerprint(caller))
                return await self.gateways.command(unquote(gateway_id), "POST", "/smgw/tunnels/open", choice.encode())
            case _:
                raise RefusedError("an EMT may only ask for its own tunnels: POST /gateways/<id>/tunnels/open")

    async def _answer_operator(self, request: Request) -> Response:
        match request.method, request.target.split("/", 3):
            case "GET", ["", "gateways"]:
                return Response.json({"gateways": self.gateways.connected()})
            case "POST", ["", "gateways", gateway_id, "commission"]:
                if self.config.pki is None:
                    raise InputError("commissioning needs `pki` in the GWA's config")
                certificates = await commission(self.gateways, unquote(gateway_id).upper(), self.config.pki, self.clock)
                return Response.json(certificates.model_dump())
            case method, ["", "gateways", gateway_id, route]:
                return await self.gateways.command(unquote(gateway_id), method, f"/smgw/{route}", request.body)
            case _:
                return problem_response(InputError(f"there is no route {request.method} {request.target}"), 404)
