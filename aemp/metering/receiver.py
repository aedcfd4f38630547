"""A passive EMP: it takes gateways' reports over INFO-REPORT, and can send them nothing but an HTTP status."""

import asyncio
import logging
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Literal

from cryptography import x509
from pydantic import BaseModel, Field

from ...base.config import ConfigPath, validate_document
from ...base.documents.reading import read_document
from ...base.errors import InputError, ProtocolError, RefusedError, StorageError
from ...link.clock import Clock
from ...link.service import Service
from ...link.tunnel.channel import Channel
from ...link.tunnel.ends import EmtEnd, EmtEndConfig
from ...link.tunnel.http import Request, Response, serve_http
from ...pki.identity import WatchedIdentity, device_id_of, load_certificates
from ...wire.cms import unseal
from ...wire.meters.reports import MAX_REPORT_BYTES, REPORT_PATH, Report, parse_report
from .losses import Balance, FeederConfig, MeteringPoint, Verdict
from .readings import ReadingStore

log = logging.getLogger(__name__)

_SETTLE_S = 60  # The reports of one instant come from many gateways; judge once for all of them.
_FIRST_LOOK_BACK = timedelta(days=7)


class ReceiverConfig(EmtEndConfig):
    version: Literal[1] = 1
    enc_certificate: ConfigPath
    enc_key: ConfigPath
    senders: tuple[ConfigPath, ...] = Field(min_length=1)
    """The SIG certificate of each gateway that may report. The files are read again when a report does not verify."""
    database: ConfigPath = Field(default=Path("readings.db"), validate_default=True)
    feeders: tuple[FeederConfig, ...] = ()


class _AempSection(BaseModel):
    reports: ReceiverConfig


def load_receiver_config(path: Path) -> ReceiverConfig:
    """Read a passive EMP's own file, or the `reports` section of an aEMP's."""
    document, folder = read_document(path), path.absolute().parent
    data: object = document.data
    if isinstance(data, dict) and "reports" in data:
        return validate_document(document, _AempSection, folder=folder).reports
    return validate_document(document, ReceiverConfig, folder=folder)


def open_readings(config: ReceiverConfig) -> ReadingStore:
    """For looking at what a receiver has stored, whether or not it is running."""
    if not config.database.is_file():
        raise InputError(f"{config.database}: no such file; the receiver has not run yet")
    return ReadingStore(config.database)


class ReportReceiver(Service):
    """`flagged` holds each feeder's latest balance while that shows a loss or a surplus."""

    def __init__(
        self, config: ReceiverConfig, clock: Clock, on_balance: Callable[[Balance], object] | None = None
    ) -> None:
        super().__init__()
        self.config = config
        self.flagged: dict[str, Balance] = {}
        self._clock = clock
        self._on_balance = on_balance
        self._recipient = WatchedIdentity(config.enc_certificate, config.enc_key)
        self._senders = self._load_senders()
        self._judged_until: dict[str, datetime] = {}
        self._changed_points: set[MeteringPoint] = set()
        self._changed = asyncio.Event()
        self.end = EmtEnd(config, self._serve, clock, admit=self._admit, name="the report receiver")

    async def start(self) -> None:
        self.store = ReadingStore(self.config.database)
        self.cleanup.callback(self.store.close)
        await self.add(self.end)
        if self.config.feeders:
            self._changed_points.update(feeder.transformer for feeder in self.config.feeders)
            self._changed.set()  # A flag outlasts a restart.
            self.spawn(self._watch_losses())
        log.info("taking reports on %s", self.end.listener.address)

    def _load_senders(self) -> dict[str, list[list[x509.Certificate]]]:
        senders: dict[str, list[list[x509.Certificate]]] = {}
        for path in self.config.senders:
            chain = load_certificates(path)
            if (gateway := device_id_of(chain[0])) is None:
                raise InputError(f"{path}: this is no gateway's certificate")
            senders.setdefault(gateway, []).append(chain)
        return senders

    def _admit(self, certificate: x509.Certificate) -> None:
        if device_id_of(certificate) not in self._senders:
            raise RefusedError(f"gateway {device_id_of(certificate)} is not among the senders")

    async def _serve(self, channel: Channel) -> None:
        take = partial(self._take, device_id_of(channel.peer_certificate) or "")
        await serve_http(channel, self._clock, take, max_body_bytes=MAX_REPORT_BYTES)

    async def _take(self, gateway: str, request: Request) -> Response:
        if not request.target.endswith(REPORT_PATH):
            return Response(404)
        if request.method != "POST":
            return Response(405, headers={"allow": "POST"})
        try:
            try:
                report = self._open(gateway, request.body)
            except RefusedError:
                self._senders = self._load_senders()  # Its certificate may have been renewed.
                report = self._open(gateway, request.body)
            is_new = await self._clock.in_thread(self.store.add, gateway, report, request.body, self._clock.now())
        except (RefusedError, ProtocolError, InputError, StorageError) as error:
            log.warning("took no report from %s: %s", gateway, error)
            return Response(
                403 if isinstance(error, RefusedError) else 400 if isinstance(error, ProtocolError) else 503
            )
        if is_new and self.config.feeders:
            self._changed_points.add(MeteringPoint(gateway=gateway, metering_point=report.metering_point))
            self._changed.set()
        return Response(204)

    def _open(self, gateway: str, cms: bytes) -> Report:
        self._recipient.refresh()
        refusal = RefusedError("it has no certificate among the senders")
        for chain in self._senders.get(gateway, []):
            try:
                self.end.trust.verify(chain, "gateway", "sig")
                content = unseal(
                    cms,
                    signer_certificate=chain[0],
                    recipient_certificate=self._recipient.identity.certificate,
                    recipient_key=self._recipient.identity.key,
                    max_content_bytes=MAX_REPORT_BYTES,
                )
                return parse_report(content)
            except RefusedError as error:
                refusal = error
        raise refusal

    async def _watch_losses(self) -> None:
        while await self._changed.wait():
            await self._clock.sleep(_SETTLE_S)
            self._changed.clear()
            points, self._changed_points = self._changed_points, set()
            for feeder in self.config.feeders:
                if not points.isdisjoint(feeder.points):
                    since = self._judged_until.get(feeder.name, self._clock.now() - _FIRST_LOOK_BACK)
                    try:
                        self._announce(await self._clock.in_thread(self.store.balances, feeder, since))
                    except StorageError as error:
                        log.error("cannot balance feeder %r: %s", feeder.name, error)

    def _announce(self, balances: list[Balance]) -> None:
        for balance in balances:
            if balance.verdict is Verdict.UNKNOWN:
                continue
            self._judged_until[balance.feeder] = balance.end
            if balance.verdict is Verdict.BALANCED:
                self.flagged.pop(balance.feeder, None)
            else:
                self.flagged[balance.feeder] = balance
                log.warning(
                    "feeder %r shows a %s from %s to %s: %.0f Wh supplied, %.0f Wh metered",
                    *(balance.feeder, balance.verdict, balance.start.isoformat(), balance.end.isoformat()),
                    *(balance.supplied_wh, balance.metered_wh),
                )
            if self._on_balance:
                self._on_balance(balance)
