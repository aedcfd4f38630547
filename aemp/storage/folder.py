"""The state folder: one aEMP at a time, the fleet as it was stored, and forgetting what is old."""

import logging
import secrets
from collections.abc import Generator, Mapping
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ...base.errors import StorageError
from ...link.clock import Clock
from ..fleet.config import SiteConfig, Terms
from ..fleet.state import Fleet
from .store import Store

log = logging.getLogger(__name__)

_FORGET_EVERY_S = 3600.0
_RUNS = 2**48  # Exact in every JSON reader.


@contextmanager
def locked(folder: Path) -> Generator[None]:
    lock = FileLock(folder / "lock", timeout=0, mode=0o600, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise StorageError(f"{folder}: another aEMP is using this folder") from None
    except OSError as error:
        raise StorageError(f"{folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()


def restore_fleet(store: Store, terms: Terms, sites: Mapping[str, SiteConfig], now_s: float, *, steers: bool) -> Fleet:
    run = 1 + secrets.randbelow(_RUNS)
    fleet = Fleet(terms, now_s, run, store.memory(), store.commands_to_restore())
    fleet.restore(store.sites_to_restore(sites), now_s)
    if not store.is_as_it_was_left() and steers:
        log.warning("the database was lost, replaced or copied, so sites may hold limits that it lacks")
        fleet.suspect_loss(now_s)
    fleet.enrol(sites, now_s)
    flexibility = store.flexibility()
    for name, site in fleet.sites.items():
        site.flexibility = flexibility.get(name)
        for latest in store.readings(name, 0, now_s + 1, 1):
            site.power_w, site.estimated_w, site.power_at_s = latest.power_w, latest.estimated_w, latest.at.timestamp()
    return fleet


async def forget_old_records(store: Store, readings_kept_s: float, commands_kept_s: float, clock: Clock) -> None:
    while True:
        await clock.sleep(_FORGET_EVERY_S)
        now_s = clock.now().timestamp()
        try:
            await clock.in_thread(store.forget, now_s - readings_kept_s, now_s - commands_kept_s)
        except StorageError as error:
            log.warning("old records could not be deleted: %s", error)
