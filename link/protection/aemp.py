"""The aEMP's end for all its sites: one token, one database."""

import logging
import threading
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path

from ...base.errors import SmgwkitError, StorageError
from ...pki.keys import Token
from ...pki.keys.layers import pairs_in
from .aemp_site import ProtectedSite
from .channel import Sequence
from .config import AempProtectionConfig
from .store import Rotation, Store

_log = logging.getLogger(__name__)

_PREPARE_AHEAD_S = 3600
_MAX_ROTATIONS_A_CALL = 100  # A fleet that was personalised on one day falls due on one day.


class AempProtection:
    def __init__(self, config: AempProtectionConfig, *, state_path: Path, now: datetime) -> None:
        for overrides in (None, *config.sites.values()):
            config.require_token_for(config.level_table(overrides))
        self._config = config
        self._sites: dict[str, ProtectedSite] = {}
        self._unsaved: set[ProtectedSite] = set()
        self._saving = threading.Lock()
        self._backing: tuple[Token, Store] | None = None
        self._sequence = Sequence(0, now)
        with ExitStack() as opened:
            if config.token is not None:
                token = opened.enter_context(config.token.spec().open())
                store = Store(state_path)
                opened.callback(store.close)
                self._backing, self._sequence = (token, store), store.begin_run(now)
            self._opened = opened.pop_all()

    def site(self, name: str) -> ProtectedSite:
        """The first call for a name reads the token and the database, unless `maintain` has done so."""
        return self._sites.get(name) or self._sites.setdefault(
            name, ProtectedSite(self._config, name, self._sequence, self._backing, self._unsaved)
        )

    def persist(self) -> None:
        """Save which messages were accepted, for all sites in one write."""
        if self._backing is None:
            return
        with self._saving:
            sites = [self._unsaved.pop() for _ in range(len(self._unsaved))]
            try:
                self._backing[1].save_marks(site.marks_to_save() for site in sites)
            except StorageError:
                self._unsaved.update(sites)
                raise

    def maintain(self, now: datetime) -> dict[str, bytes]:
        """Derive the next hour's keys and start the rotations that are due. Return each site's pending update."""
        if self._backing is None:
            return {}
        token, store = self._backing
        pending: dict[str, bytes] = {}
        new: list[tuple[str, str, Rotation]] = []
        due: list[ProtectedSite] = []
        for name in (name for aemp, name in pairs_in(token) if aemp == self._config.aemp):
            try:
                site = self.site(name)
                state = site.prepare(now, _PREPARE_AHEAD_S)
            except SmgwkitError as error:  # One site's damaged key must not hold up the others.
                _log.warning("%s", error)
                continue
            if state is None:
                continue
            pairing, rotation = state
            if rotation.pending:
                pending[site.site] = rotation.pending
            elif rotation.rotated_at_s is None:
                new.append((site.site, pairing, site.start_ageing(now)))
            elif (days := self._config.rotate_after_days) and now.timestamp() - rotation.rotated_at_s >= days * 86400:
                due.append(site)
        store.save_first_rotations(new)
        return pending | {site.site: site.rotate(now) for site in due[:_MAX_ROTATIONS_A_CALL]}

    def close(self) -> None:
        try:
            self.persist()
        except StorageError as error:
            _log.warning("%s", error)
        self._opened.close()
