"""Key updates and their answers. The layer above wraps a new key, and binds it to a token, a layer and a counter.

A rotation has up to three steps. Each can be sent any number of times, and is answered every time.
"""

import hmac
import struct
from dataclasses import dataclass
from enum import IntEnum

from ...base.errors import RefusedError
from .layers import USES, KeyRing, Layer, fields, split_generation, token_fingerprint
from .refusals import MessageRefusedError, Reason
from .token import SECRET_BYTES, KeyUse

_UPDATE, _ANSWER = b"\xf5U\x01", b"\xf5A\x01"  # The third byte is the format version.
_HEADER = struct.Struct(">3sB?8sQ")
_WRAPPED_BYTES = SECRET_BYTES + 8
_MAC_BYTES = 16


class Step(IntEnum):
    NEW_MANAGEMENT_KEY = 1
    NEW_WORKING_KEY = 2
    RETIRE_OLD_KEYS = 3


@dataclass(frozen=True)
class Update:
    step: Step
    generation: int
    compromised: bool = False  # In the last step: give messages under the old keys no time to arrive.

    @property
    def layer(self) -> Layer:
        return Layer.MANAGEMENT if self.step == Step.NEW_MANAGEMENT_KEY else Layer.WORKING

    @property
    def above(self) -> tuple[Layer, int]:
        """The key that protects this update."""
        if self.layer == Layer.MANAGEMENT:
            return Layer.KEY_MANAGEMENT, 0
        return Layer.MANAGEMENT, split_generation(self.generation)[0]

    @property
    def new_keys(self) -> tuple[KeyUse, ...]:
        return () if self.step == Step.RETIRE_OLD_KEYS else USES[self.layer]


def make_update(ring: KeyRing, update: Update) -> bytes:
    """At the aEMP: generate the new keys in the token, and return the bytes for the site."""
    body = _header(_UPDATE, ring, update)
    wrap_with = ring.label(*update.above, KeyUse.WRAP)
    with ring.token.batch():
        for use in update.new_keys:
            label = ring.label(update.layer, update.generation, use)
            body += ring.token.generate_secret(label, use, wrap_with=wrap_with)
    ring.reload()
    return body + _mac(ring, update, body)


def read_update(data: bytes) -> Update:
    """What an update says of itself. Nothing is verified."""
    update = _read_header(_UPDATE, data, "key update")
    if len(data) != _HEADER.size + len(update.new_keys) * _WRAPPED_BYTES + _MAC_BYTES:
        raise MessageRefusedError(Reason.MALFORMED, "the key update has the wrong length")
    return update


def apply_update(ring: KeyRing, data: bytes) -> bytes:
    """At the site: verify an update, store it in the token, and return the answer."""
    update = read_update(data)
    ring.reload()
    _verify(ring, update, data)
    newest = ring.newest(update.layer)
    if update.generation < newest:
        raise MessageRefusedError(Reason.REPLAYED, f"the key update would bring back an older {update.layer} key")
    if update.generation > newest:
        _install(ring, update, data[_HEADER.size : -_MAC_BYTES])
    # The aEMP goes on sealing with the old working key until it has the answer, so that key stays for now.
    if update.step != Step.NEW_WORKING_KEY:
        ring.keep_only(update.layer, [update.generation])
    return _answer(ring, update, data)


def check_answer(ring: KeyRing, sent: bytes, answer: bytes) -> None:
    """At the aEMP: refuse unless `answer` proves that the site has carried out the update `sent`."""
    update = read_update(sent)
    if read_answer(answer) != update:
        raise MessageRefusedError(Reason.REPLAYED, "the answer belongs to another key update than the pending one")
    if not hmac.compare_digest(answer, _answer(ring, update, sent)):
        raise MessageRefusedError(Reason.FORGED, "the answer to the key update is altered, or from another site")


def read_answer(data: bytes) -> Update:
    """The update that an answer claims to belong to. Nothing is verified."""
    return _read_header(_ANSWER, data, "answer to a key update")


def _verify(ring: KeyRing, update: Update, data: bytes) -> None:
    if _HEADER.unpack_from(data)[3] != token_fingerprint(ring.token):
        raise MessageRefusedError(Reason.FORGED, "the key update is meant for another token")
    layer, generation = update.above
    if generation > ring.newest(layer):
        raise MessageRefusedError(Reason.UNKNOWN_KEY, f"the key update needs a {layer} key that this site lacks")
    if generation < ring.newest(layer):
        raise MessageRefusedError(Reason.REPLAYED, f"the key update is under a {layer} key that has been replaced")
    if not hmac.compare_digest(data[-_MAC_BYTES:], _mac(ring, update, data[:-_MAC_BYTES])):
        raise MessageRefusedError(Reason.FORGED, "the key update is altered, or meant for another site or aEMP")


def _install(ring: KeyRing, update: Update, wrapped: bytes) -> None:
    if not update.new_keys:
        raise MessageRefusedError(Reason.UNKNOWN_KEY, "the key update names a working key that this site lacks")
    wrap_with = ring.label(*update.above, KeyUse.WRAP)
    try:
        with ring.token.batch():
            for index, use in enumerate(update.new_keys):
                label = ring.label(update.layer, update.generation, use)
                ring.token.delete(label)  # Half of an update that was cut.
                key = wrapped[index * _WRAPPED_BYTES :][:_WRAPPED_BYTES]
                ring.token.unwrap_secret(label, use, key, wrap_with=wrap_with)
    except RefusedError as error:
        raise MessageRefusedError(Reason.FORGED, "the key in the update cannot be unwrapped") from error
    ring.reload()


def _answer(ring: KeyRing, update: Update, sent: bytes) -> bytes:
    header = _header(_ANSWER, ring, update)
    # Shows that both ends hold the same new key. The zero keeps it apart from the KDF, whose counter starts at 1.
    proof = ring.token.cmac(ring.label(update.layer, update.generation, KeyUse.MAC), b"\0key confirmation")
    return header + _mac(ring, update, header + sent + proof)


def _mac(ring: KeyRing, update: Update, data: bytes) -> bytes:
    return ring.token.cmac(ring.label(*update.above, KeyUse.MAC), fields(ring.pairing, ring.aemp, ring.site) + data)


def _header(magic: bytes, ring: KeyRing, update: Update) -> bytes:
    return _HEADER.pack(magic, update.step, update.compromised, ring.site_fingerprint, update.generation)


def _read_header(magic: bytes, data: bytes, what: str) -> Update:
    if len(data) < _HEADER.size or not data.startswith(magic) or data[len(magic)] not in list(Step):
        raise MessageRefusedError(Reason.MALFORMED, f"this is no {what} of format version 1")
    _, step, compromised, _, generation = _HEADER.unpack_from(data)
    return Update(Step(step), generation, compromised)
