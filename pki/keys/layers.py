"""The four layers of keys that one aEMP shares with one site, as they lie in either's token.

A key's label says all there is to know about it, so the token is the only record of which keys exist.
"""

import hashlib
import re
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple
from urllib.parse import quote, unquote

from .token import SECRET_BYTES, KeyUse, Token

# Accepted for up to six hours on either side of its period, a temporary key is valid for a day at most.
PERIOD_S = 12 * 3600
MAX_TOLERANCE_S = 6 * 3600


class Layer(StrEnum):
    """The layers inside the token. The fourth, the temporary keys, is derived and never stored."""

    KEY_MANAGEMENT = "key-management"
    MANAGEMENT = "management"
    WORKING = "working"


class Direction(StrEnum):
    DOWN = "down"
    UP = "up"


# The MAC key is stored last, so its presence shows that a generation is whole.
USES = {
    Layer.KEY_MANAGEMENT: (KeyUse.WRAP, KeyUse.MAC),
    Layer.MANAGEMENT: (KeyUse.WRAP, KeyUse.MAC),
    Layer.WORKING: (KeyUse.MAC,),
}
_LABEL = re.compile(r"keys1/([^/]*)/([^/]*)/([0-9a-f]{32})\.(key-management|management|working)\.([0-9]+)\.(wrap|mac)")


def working_generation(management_counter: int, counter: int) -> int:
    """Any working key under a newer management key outranks all under an older one, whatever a thief counted to."""
    return management_counter << 32 | counter


def split_generation(generation: int) -> tuple[int, int]:
    """The inverse of `working_generation`."""
    return divmod(generation, 1 << 32)


def token_fingerprint(token: Token) -> bytes:
    return hashlib.sha256(token.serial.encode()).digest()[:8]


def fields(*parts: str) -> bytes:
    """Join names so that no two lists give the same bytes."""
    encoded = [part.encode(errors="surrogatepass") for part in parts]
    return b"".join(len(part).to_bytes(4) + part for part in encoded)


def derive(token: Token, label: str, fixed_input: bytes, length: int) -> bytes:
    """The KDF in counter mode of NIST SP 800-108, with AES-CMAC and an 8-bit counter before the fixed input."""
    blocks = range(1, -(-length // 16) + 1)
    return b"".join(token.cmac(label, bytes([block]) + fixed_input) for block in blocks)[:length]


def pairs_in(token: Token) -> list[tuple[str, str]]:
    """Each aEMP and site for which the token holds keys."""
    matches = (_LABEL.fullmatch(label) for label in token.labels())
    return sorted({(unquote(match[1]), unquote(match[2])) for match in matches if match})


class _Key(NamedTuple):
    pairing: str
    layer: Layer
    generation: int
    use: KeyUse


class KeyRing:
    """The keys of one aEMP and one site in one token.

    `pairing` names one personalisation: the fingerprint of the site's token, then a random part.
    """

    def __init__(self, token: Token, aemp: str, site: str) -> None:
        self.token, self.aemp, self.site = token, aemp, site
        self.folder = "/".join(("keys1", *(quote(name, safe="", errors="surrogatepass") for name in (aemp, site))))
        self.pairing = ""
        self._keys: list[_Key] = []
        self.reload()

    def reload(self) -> None:
        matches = (_LABEL.fullmatch(label) for label in self.token.labels(self.folder))
        self._keys = [_Key(match[3], Layer(match[4]), int(match[5]), KeyUse(match[6])) for match in matches if match]
        self.pairing = self._keys[0].pairing if self._keys else ""

    @property
    def is_personalised(self) -> bool:
        return all(self.generations(layer) for layer in Layer)

    @property
    def site_fingerprint(self) -> bytes:
        return bytes.fromhex(self.pairing[:16])

    def generations(self, layer: Layer) -> list[int]:
        """The whole generations of a layer, oldest first."""
        return sorted(key.generation for key in self._keys if key.layer == layer and key.use == KeyUse.MAC)

    def newest(self, layer: Layer) -> int:
        """The newest whole generation of a layer, or -1."""
        return max(self.generations(layer), default=-1)

    def highest_counter(self) -> int:
        return max(split_generation(key.generation)[1] for key in self._keys)

    def label(self, layer: Layer, generation: int, use: KeyUse) -> str:
        return f"{self.folder}/{self.pairing}.{layer}.{generation}.{use}"

    def keep_only(self, layer: Layer, generations: Iterable[int]) -> None:
        kept = set(generations)
        doomed = [key for key in self._keys if key.layer == layer and key.generation not in kept]
        if doomed:
            with self.token.batch():
                for key in doomed:
                    self.token.delete(self.label(layer, key.generation, key.use))
            self.reload()

    def temporary_key(self, generation: int, period: int, direction: Direction) -> bytes:
        """The only key that leaves the token. `period` is Unix time divided by PERIOD_S."""
        context = fields(self.pairing, self.aemp, self.site, direction, str(period))
        fixed_input = b"smgwkit temporary key\0" + context + (8 * SECRET_BYTES).to_bytes(2)
        return derive(self.token, self.label(Layer.WORKING, generation, KeyUse.MAC), fixed_input, SECRET_BYTES)
