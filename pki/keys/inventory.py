"""What a token holds, in a form that can be shown."""

from dataclasses import dataclass

from .layers import KeyRing, Layer, pairs_in, split_generation
from .token import Token, folder_of


@dataclass(frozen=True)
class PairKeys:
    aemp: str
    site: str
    pairing: str  # The same in both tokens of one personalisation.
    management_counter: int
    working_counter: int
    state: str


def take_inventory(token: Token) -> tuple[list[PairKeys], list[str]]:
    """The layered keys by pair, and the labels of all other keys."""
    rings = [KeyRing(token, aemp, site) for aemp, site in pairs_in(token)]
    folders = {ring.folder for ring in rings}
    return [_summary(ring) for ring in rings], [label for label in token.labels() if folder_of(label) not in folders]


def _summary(ring: KeyRing) -> PairKeys:
    if not ring.is_personalised:
        return PairKeys(ring.aemp, ring.site, ring.pairing, 0, 0, "incomplete")
    management = ring.newest(Layer.MANAGEMENT)
    parent, working = split_generation(ring.newest(Layer.WORKING))
    is_rotating = parent != management or any(len(ring.generations(layer)) > 1 for layer in Layer)
    return PairKeys(ring.aemp, ring.site, ring.pairing, management, working, "rotating" if is_rotating else "ready")
