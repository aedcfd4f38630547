"""The aEMP's end for one site, which leads that site's rotations.

    (new management key ->) new working key -> retire the old keys -> done

Each step is on disk before it is sent, and stays pending until the site's answer proves it done. Up to the answer
to the new working key, commands are sealed with the old one, which the site keeps until the last step.
"""

import threading
from collections import deque
from datetime import datetime

from ...base.errors import InputError
from ...pki.keys import Layer, MessageRefusedError, Reason, Token
from ...pki.keys.layers import Direction, KeyRing, working_generation
from ...pki.keys.updates import Step, Update, check_answer, make_update, read_answer, read_update
from .channel import Channel, KeyStatus, Mark, Sequence, key_status
from .config import AempProtectionConfig
from .store import Rotation, Store
from .temporary_keys import TemporaryKeys

_LAST_COUNTER_FROM_CLOCK = 2**32 - 2**24  # A clock that is wildly wrong must not use up the counter.


class ProtectedSite(Channel):
    """All but `seal`, `open` and `status` may wait for the disk."""

    def __init__(
        self,
        config: AempProtectionConfig,
        site: str,
        sequence: Sequence,
        backing: tuple[Token, Store] | None,
        unsaved: set["ProtectedSite"],
    ) -> None:
        super().__init__(config, config.level_table(config.sites.get(site)), site, Direction.DOWN, sequence)
        self._backing = backing
        self._unsaved = unsaved
        self._lock = threading.RLock()
        self._rotation = Rotation(management=0, working=0)
        self._last_answers: deque[bytes] = deque(maxlen=len(Step))
        self.reload()

    def pending_update(self) -> bytes | None:
        """What to send on the kind `keys` each time the site connects."""
        self.reload()
        return self._rotation.pending

    def rotate(self, now: datetime, layer: Layer = Layer.WORKING, *, compromised: bool = False) -> bytes:
        """Replace the key of `layer` and all below it, and return the first update to send.

        With `compromised`, the site's messages under the old keys are refused from now on.
        """
        if layer == Layer.KEY_MANAGEMENT:
            raise InputError("the key-management key is never changed online; personalise the site again")
        with self._lock:
            self.reload()
            if self._keys is None:
                raise self._not_personalised()
            ring, rotation = self._keys.ring, self._rotation
            under_way = read_update(rotation.pending).layer if rotation.pending else None
            if rotation.pending and not compromised and under_way in (layer, Layer.MANAGEMENT):
                return rotation.pending
            # The site may have the pending management key already, and then refuses updates under the old one.
            if Layer.MANAGEMENT in (layer, under_way):
                update = Update(Step.NEW_MANAGEMENT_KEY, _next_counter(ring, now))
                first_new = working_generation(update.generation, 0)
            else:
                first_new = working_generation(rotation.management, _next_counter(ring, now))
                update = Update(Step.NEW_WORKING_KEY, first_new)
            data = make_update(ring, update)
            self._record(pending=data, trusted_from=first_new if compromised else rotation.trusted_from)
            return data

    def handle_answer(self, data: bytes, now: datetime) -> bytes | None:
        """Take the site's answer to the pending update. Return the next update, or None when the rotation is done."""
        read_answer(data)
        with self._lock:
            keys, rotation = self._keys, self._rotation
            if data in self._last_answers:
                raise MessageRefusedError(Reason.DUPLICATE, "an answer to a key update has come a second time")
            if keys is None or rotation.pending is None:
                raise MessageRefusedError(Reason.REPLAYED, "an answer came, but no key update is pending")
            ring, done = keys.ring, read_update(rotation.pending)
            check_answer(ring, rotation.pending, data)
            if done.step == Step.NEW_MANAGEMENT_KEY:
                update = Update(Step.NEW_WORKING_KEY, working_generation(done.generation, _next_counter(ring, now)))
                self._record(management=done.generation, pending=make_update(ring, update))
            elif done.step == Step.NEW_WORKING_KEY:
                update = Update(Step.RETIRE_OLD_KEYS, done.generation, compromised=rotation.trusted_from > 0)
                self._record(working=done.generation, pending=make_update(ring, update))
            else:
                self._finish(keys, now)
            self._last_answers.append(data)
            return self._rotation.pending

    def status(self) -> KeyStatus | None:
        if self._keys is None:
            return None
        rotation = self._rotation
        return key_status(rotation.working, read_update(rotation.pending).step if rotation.pending else None)

    def reload(self) -> None:
        """Notice that the site has been personalised, for the first time or anew."""
        if self._backing is None:
            return
        token, store = self._backing
        with self._lock:
            ring = KeyRing(token, self._config.aemp, self.site)
            if not ring.is_personalised:
                self._keys, self._rotation = None, Rotation(management=0, working=0)
            elif self._keys is None or self._keys.ring.pairing != ring.pairing:
                rotation, marks = store.load(self.site, ring.pairing)
                management, working = ring.generations(Layer.MANAGEMENT), ring.generations(Layer.WORKING)
                # A record from a backup may name keys that a later rotation has deleted. Without a record that fits,
                # a newer key is from a rotation that was cut before it was sent.
                if not (rotation and rotation.management in management and rotation.working in working):
                    rotation = Rotation(management=management[0], working=working[0])
                self._rotation = rotation
                keys = TemporaryKeys(ring, self._config.tolerance_seconds)
                self._choose_keys(keys)
                self._keys, self._marks = keys, marks

    def marks_to_save(self) -> tuple[str, str, dict[str, Mark]]:
        keys = self._keys
        return self.site, keys.ring.pairing if keys else "", dict(self._marks)

    def prepare(self, now: datetime, ahead_s: float) -> tuple[str, Rotation] | None:
        """Derive keys ahead. Return the pairing and the state of its rotation, if the site has keys."""
        with self._lock:
            self.reload()
            if self._keys is None:
                return None
            self._keys.prepare(now, ahead_s)
            return self._keys.ring.pairing, self._rotation

    def start_ageing(self, now: datetime) -> Rotation:
        """A working key from personalisation is as old as the aEMP's knowledge of it."""
        with self._lock:
            if self._rotation.rotated_at_s is None:
                self._rotation = self._rotation.model_copy(update={"rotated_at_s": now.timestamp()})
            return self._rotation

    def _finish(self, keys: TemporaryKeys, now: datetime) -> None:
        rotation = self._rotation
        keys.prepare(now)
        if not rotation.trusted_from:
            keys.let_expire(set(keys.ring.generations(Layer.WORKING)) - {rotation.working}, now)
        # Deleting comes first: after a cut the step is sent again, and needs only the keys that are kept.
        with keys.ring.token.batch():
            keys.ring.keep_only(Layer.WORKING, [rotation.working])
            keys.ring.keep_only(Layer.MANAGEMENT, [rotation.management])
        self._choose_keys(keys)
        self._record(pending=None, trusted_from=0, rotated_at_s=now.timestamp())

    def _record(self, **changes: object) -> None:
        assert self._keys is not None and self._backing is not None
        rotation = self._rotation.model_copy(update=changes)
        self._backing[1].save_rotation(self.site, self._keys.ring.pairing, rotation)
        self._rotation = rotation
        self._choose_keys(self._keys)

    def _choose_keys(self, keys: TemporaryKeys) -> None:
        trusted_from = self._rotation.trusted_from
        if trusted_from:
            keys.distrust_retired()
        keys.use(
            self._rotation.working, (each for each in keys.ring.generations(Layer.WORKING) if each >= trusted_from)
        )

    def _marks_changed(self) -> None:
        self._unsaved.add(self)


def _next_counter(ring: KeyRing, now: datetime) -> int:
    """Never below the time, so that an aEMP restored from a backup still counts higher than the site has seen."""
    ring.reload()
    return max(ring.highest_counter() + 1, min(int(now.timestamp()), _LAST_COUNTER_FROM_CLOCK))
