"""Delivering reports over INFO-REPORT. A report leaves the outbox only when its partner has answered 2xx."""

import asyncio
from collections import defaultdict

from ...base.address import Address
from ...base.errors import LinkError, RefusedError, SmgwkitError
from ...link.clock import Clock
from ...link.service import Service
from ...link.tunnel.http import HttpClient, Request
from ...profiles.models.connections import WanProfile, WanRole, WanScenario
from ...profiles.models.fields import Endpoint
from ...wire.cms import seal
from ...wire.meters.reports import CONTENT_TYPE, REPORT_PATH
from .host import Host
from .store import MeteringStore, Parcel

_NEXT_ROUND_S = 900.0  # once a profile's attempts are used up
_REFUSALS_IN_A_ROUND = 20


class Outbox(Service):
    """Each partner has a courier of its own, so one that is down holds up no other."""

    def __init__(self, store: MeteringStore, host: Host, clock: Clock) -> None:
        super().__init__()
        self._store = store
        self._host = host
        self._clock = clock
        self._couriers: set[str] = set()
        self._has_mail: defaultdict[str, asyncio.Event] = defaultdict(asyncio.Event)
        self._retry_now: defaultdict[str, asyncio.Event] = defaultdict(asyncio.Event)

    async def start(self) -> None:
        await self.look_for_reports()

    async def look_for_reports(self) -> None:
        for partner in await self._clock.in_thread(self._store.waiting):
            self._has_mail[partner].set()
            if partner not in self._couriers:
                self._couriers.add(partner)
                self.spawn(self._carry(partner))

    def profiles_changed(self) -> None:
        for event in self._retry_now.values():
            event.set()

    async def _carry(self, partner_id: str) -> None:
        has_mail, retry_now = self._has_mail[partner_id], self._retry_now[partner_id]
        failures = 0
        while await has_mail.wait():
            has_mail.clear()
            retry_now.clear()
            partner = self._partner(partner_id)
            try:
                if partner is None:
                    raise RefusedError("it has no active INFO-REPORT profile with an address and an ENC certificate")
                await self._deliver_all(partner)
                failures = 0
            except SmgwkitError as error:
                failures += 1
                attempts = partner.max_attempts if partner else 1
                if failures == (attempts or 1):
                    message = f"reports for {partner_id} cannot be delivered, and are kept: {error}"
                    self._host.logbook.system("report", message, "E", subject=partner_id)
                is_round_over = partner is None or (attempts is not None and failures % attempts == 0)
                wait_s = max(partner.retry_wait_seconds if partner else 0, _NEXT_ROUND_S if is_round_over else 1)
                await self._clock.wait(retry_now, wait_s)
                has_mail.set()

    def _partner(self, partner_id: str) -> WanProfile | None:
        for partner in self._host.profiles.wan:
            takes_reports = partner.scenario is WanScenario.INFO_REPORT and partner.role is not WanRole.ADMIN
            if partner.id == partner_id and takes_reports and partner.is_active_at(self._clock.now()):
                return partner if partner.addresses and partner.enc_certificate else None
        return None

    async def _deliver_all(self, partner: WanProfile) -> None:
        """A report that the partner refuses stays, and does not block those behind it."""
        client: HttpClient | None = None
        refusals: list[int] = []
        number, endpoint = 0, partner.addresses[0]
        try:
            while parcel := await self._clock.in_thread(self._store.next_parcel, partner.id, number):
                number = parcel.number
                if self._partner(partner.id) != partner:
                    raise LinkError("its profile changed")
                if client is None or client.channel.closing:
                    channel = await self._host.dialler.wan(partner)
                    endpoint = _answering(partner, channel.peer)
                    client = HttpClient(channel, self._clock, str(endpoint.address))
                sealed = self._sealed(parcel, partner)
                request = Request("POST", endpoint.path + REPORT_PATH, sealed, {"content-type": CONTENT_TYPE})
                status = (await client.request(request)).status
                if 200 <= status < 300:
                    await self._delivered(parcel)
                    continue
                refusals.append(status)
                if status >= 500 or len(refusals) >= _REFUSALS_IN_A_ROUND:
                    break
        finally:
            if client:
                client.channel.close()
        if refusals:
            raise RefusedError(f"it answers with HTTP status {refusals[0]}")

    def _sealed(self, parcel: Parcel, partner: WanProfile) -> bytes:
        """Sealed only now, so that a report which has waited goes out under today's certificates."""
        assert partner.enc_certificate
        self._host.trust.verify(list(partner.enc_certificate.chain), "emt", "enc")
        signer = self._host.keys.sig
        return seal(
            parcel.report.model_dump_json().encode(),
            signer_certificate=signer.certificate,
            signer_key=signer.key,
            recipient_certificate=partner.enc_certificate.leaf,
        )

    async def _delivered(self, parcel: Parcel) -> None:
        await self._clock.in_thread(self._store.mark_delivered, parcel, self._clock.now())
        report = parcel.report
        message = f"sent {len(report.values)} values of TAF {report.taf} to {parcel.partner} ({report.reason})"
        self._host.logbook.consumer(parcel.consumer, "report", message, destination=parcel.partner)


def _answering(partner: WanProfile, peer: Address) -> Endpoint:
    """Which of the partner's addresses this is, since each has its own path."""
    return max(partner.addresses, key=lambda each: (each.address == peer, each.address.port == peer.port))
