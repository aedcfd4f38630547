"""The site's end: it opens what one aEMP sends, and carries out that aEMP's key updates."""

import logging
import threading
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from ...base.errors import StorageError
from ...base.files import write_atomically
from ...pki.keys import Layer, MessageRefusedError, Reason
from ...pki.keys.layers import Direction, KeyRing
from ...pki.keys.updates import Step, apply_update, read_update
from ...wire.envelope import level_of
from ...wire.messages import GridState, Held, Recall
from ..storage import refuse_newer_json
from .channel import Channel, KeyStatus, Mark, Sequence, key_status
from .config import SiteProtectionConfig
from .temporary_keys import TemporaryKeys

_log = logging.getLogger(__name__)


class _Saved(BaseModel):
    version: Literal[1]
    run: Annotated[int, Field(ge=0, lt=2**63)] = 0
    pairing: str = ""
    marks: dict[str, Mark] = {}


class SiteProtection(Channel):
    """One for each aEMP of a site. All but `seal`, `open` and `status` may wait for the disk."""

    def __init__(self, config: SiteProtectionConfig, *, site: str, state_path: Path, now: datetime) -> None:
        levels = config.level_table()
        config.require_token_for(levels)
        self._state_path = state_path
        self._saved = _load(state_path) if config.token else _Saved(version=1)
        super().__init__(config, levels, site, Direction.UP, Sequence(self._saved.run, now))
        self._lock = threading.Lock()
        self._token = config.token.spec().open() if config.token else None
        if self._token is not None:
            try:
                self._start(KeyRing(self._token, config.aemp, site), now)
            except BaseException:
                self._token.close()
                raise

    def open(self, kind: str, data: bytes, now: datetime) -> bytes:
        payload = super().open(kind, data, now)
        if kind in (GridState.kind, Recall.kind):  # The aEMP may be set to a higher level than this site asks for.
            self._levels = {**self._levels, Held.kind: level_of(data)}
        return payload

    def _start(self, ring: KeyRing, now: datetime) -> None:
        if not ring.is_personalised:
            if any(level.needs_key for level in (*self._levels.values(), self._config.default_level)):
                raise self._not_personalised()
            return
        self._keys = TemporaryKeys(ring, self._config.tolerance_seconds)
        self._keys.prepare(now)
        if self._saved.pairing == ring.pairing:
            self._marks = dict(self._saved.marks)
        try:
            self.persist()
        except StorageError as error:  # A site with a full disk must still start, and obey.
            _log.warning("%s; going on from memory", error)

    def persist(self) -> None:
        """Save which messages were accepted. Call it after obeying a limit, and before an act that must not repeat."""
        if self._keys is None:
            return
        with self._lock:
            state = _Saved(version=1, run=self._sequence.run, pairing=self._keys.ring.pairing, marks=dict(self._marks))
            if state != self._saved:
                write_atomically(self._state_path, state.model_dump_json(), private=True)
                self._saved = state

    def handle_update(self, data: bytes, now: datetime) -> bytes:
        """Carry out a key update and return the answer. If the token cannot be written, the old keys stay in use."""
        keys = self._keys
        if keys is None:
            raise MessageRefusedError(Reason.UNKNOWN_KEY, "a key update came, but this site has no keys")
        update = read_update(data)
        with self._lock:
            keys.prepare(now)
            before = keys.ring.generations(Layer.WORKING)
            try:
                answer = apply_update(keys.ring, data)
                if update.compromised:
                    keys.distrust_retired()
                elif update.step == Step.RETIRE_OLD_KEYS:
                    keys.let_expire(before[:-1], now)
            finally:
                keys.ring.reload()
                after = keys.ring.generations(Layer.WORKING)
                if after:  # The aEMP had the newest key before this site did, so it can be used at once.
                    keys.use(after[-1], after)
            keys.prepare(now)
            return answer

    def status(self) -> KeyStatus | None:
        if self._keys is None:
            return None
        has_old_keys = len(self._keys.ring.generations(Layer.WORKING)) > 1
        return key_status(self._keys.sealing, Step.RETIRE_OLD_KEYS if has_old_keys else None)

    def close(self) -> None:
        try:
            self.persist()
        except StorageError as error:
            _log.warning("%s", error)
        if self._token is not None:
            self._token.close()


def _load(path: Path) -> _Saved:
    try:
        return _Saved.model_validate_json(refuse_newer_json(path, path.read_bytes()))
    except (FileNotFoundError, NotADirectoryError):
        return _Saved(version=1)
    except OSError as error:
        raise StorageError(f"{path}: cannot be read: {error.strerror}") from error
    except ValidationError as error:
        raise StorageError(
            f"{path}: is damaged, or not of format version 1. It holds no key: deleting it only lets "
            "messages be replayed that are still within the tolerance"
        ) from error
