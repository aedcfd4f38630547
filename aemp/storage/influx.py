"""Emptying the spool into InfluxDB 2. A line that is sent twice lands on the same point, so it is stored once."""

import asyncio
import logging
import re
from collections.abc import Callable
from typing import Any

import influxdb_client
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError

from ...base.errors import LinkError, SmgwkitError
from ...link.clock import Clock
from ...link.rate import backed_off_s
from ...link.service import Service
from ..fleet.models import GroupView
from .config import InfluxConfig
from .line_protocol import group_line
from .recorder import Recorder
from .store import Store

log = logging.getLogger(__name__)

_TIMEOUT_MS = 10_000
_LONGEST_RETRY_S = 60.0
_LONGEST_ASKED_PAUSE_S = 3600
_BAD_REQUEST, _TOO_LARGE, _UNWRITABLE = 400, 413, 422
# A wrong setting also gets 400, from a proxy or from an HTTPS port. Only these words blame a line.
_BLAMES_A_LINE = re.compile(r"pars(e|ing)|partial write|field type|retention|line protocol", re.IGNORECASE)


class InfluxWriter(Service):
    def __init__(
        self,
        config: InfluxConfig,
        store: Store,
        recorder: Recorder,
        groups: Callable[[], list[GroupView]],
        clock: Clock,
    ) -> None:
        super().__init__()
        self.error: SmgwkitError | None = None
        self._config = config
        self._store = store
        self._recorder = recorder
        self._groups = groups
        self._clock = clock
        self._batch_lines = config.batch_lines
        self._asked_pause_s = 0
        self._wanted = asyncio.Event()
        self._wanted.set()
        self._client: Any = influxdb_client.InfluxDBClient(  # pyright: ignore[reportPrivateImportUsage]
            config.url.rstrip("/"),
            config.token.get_secret_value() if config.token else "",
            org=config.org,
            timeout=_TIMEOUT_MS,
            enable_gzip=True,
            ssl_ca_cert=str(config.trust) if config.trust else None,
        )
        self._writer: Any = self._client.write_api(write_options=SYNCHRONOUS)
        recorder.on_saved.append(self._wanted.set)

    async def start(self) -> None:
        self.cleanup.callback(self._client.close)
        self.spawn(self._keep_writing())
        self.spawn(self._record_totals())

    async def _record_totals(self) -> None:
        """A query could not work them out: sites report only changes, and say nothing when they go offline."""
        while True:
            await self._clock.sleep(self._config.totals_seconds)
            if not self._recorder.error:
                self._recorder.batch.lines += [group_line(group, self._clock.now()) for group in self._groups()]
                self._recorder.save()

    async def _keep_writing(self) -> None:
        wait_s = self._config.flush_seconds
        while await self._wanted.wait():
            await self._clock.sleep(wait_s)
            self._wanted.clear()
            try:
                while await self._clock.in_thread(self._write_batch):
                    pass
            except SmgwkitError as error:
                if self.error is None:
                    log.warning("%s; the lines wait on disk", error)
                self.error, wait_s = error, max(backed_off_s(wait_s, _LONGEST_RETRY_S), self._config.flush_seconds)
                wait_s, self._asked_pause_s = max(wait_s, self._asked_pause_s), 0
                self._wanted.set()
                continue
            if self.error:
                log.info("InfluxDB has caught up")
            self.error, wait_s = None, self._config.flush_seconds

    def _write_batch(self) -> bool:
        """Say whether more may be waiting."""
        if not (spooled := self._store.spooled(self._batch_lines)):
            return False
        self._send([line for _, line in spooled])
        self._store.unspool(spooled[-1][0])
        return len(spooled) == self._batch_lines

    def _send(self, lines: list[str]) -> None:
        try:
            self._writer.write(self._config.bucket, record="\n".join(lines), write_precision="us")
        except ApiException as error:
            refusal: Any = error
            status, cause = refusal.status, str(refusal.message)
            if status in (_TOO_LARGE, _UNWRITABLE) or (status == _BAD_REQUEST and _BLAMES_A_LINE.search(cause)):
                self._refused(lines, status, cause)
                return
            if re.fullmatch(r"[0-9]{1,9}", asked := str(refusal.retry_after)):
                self._asked_pause_s = min(int(asked), _LONGEST_ASKED_PAUSE_S)
            raise LinkError(f"InfluxDB at {self._config.url} answers {status}: {cause[:200]}") from error
        except (HTTPError, OSError) as error:
            raise LinkError(f"cannot reach InfluxDB at {self._config.url}: {error}") from error

    def _refused(self, lines: list[str], status: int, reason: str) -> None:
        """One line that can never be written, such as one from before the bucket's retention, must not block all."""
        if len(lines) > 1:
            self._send(lines[: len(lines) // 2])
            self._send(lines[len(lines) // 2 :])
        else:
            log.warning("InfluxDB refuses the line %r with %d %s; dropping it", lines[0], status, reason[:200])
