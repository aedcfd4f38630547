"""The HAN certificates that a gateway may show instead of a self-signed one on P-256 (detail specifications, 4.1)."""

from dataclasses import replace

from ...base.errors import InputError
from ..roles import Curve, Role, Use
from .templates import Holder

FOLDER = "gateway/variants"
BUNDLE = f"{FOLDER}/all.crt"
SM_PKI = "sm-pki"
VARIANTS = (*(str(curve) for curve in Curve if curve is not Curve.P256), SM_PKI)


def variant_named(text: str) -> str:
    wanted = text.strip().lower()
    if (variant := next((each for each in VARIANTS if each.lower() == wanted), None)) is None:
        raise InputError(f"{text!r} is no variant of a gateway's HAN certificate; choose from {', '.join(VARIANTS)}")
    return variant


def stem_of(variant: str) -> str:
    """Each has a folder with han.crt and han.key, which is what a gateway's `han_keys` names."""
    return f"{FOLDER}/{variant}/han"


def holder_for(variant: str) -> Holder:
    """Each is a gateway of its own, so that no command that names the PKI's gateway finds one of them."""
    name = f"EVAR00{VARIANTS.index(variant) + 1:08}"
    if variant == SM_PKI:
        return replace(Holder.of(Role.GATEWAY, name, Use.TLS), client_only=True)
    return Holder.of(Role.GATEWAY, name, Use.HAN)
