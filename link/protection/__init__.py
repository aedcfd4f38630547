"""Protecting messages from end to end, since the gateway and the broker both see a tunnel's plain text."""

from ...pki.keys import Layer, MessageRefusedError, Reason
from ...wire.envelope import Level
from .aemp import AempProtection
from .aemp_site import ProtectedSite
from .channel import KeyStatus, RetiredKeyError
from .config import KEYS_KIND, AempProtectionConfig, SiteProtectionConfig, TokenConfig
from .site import SiteProtection

__all__ = [
    "KEYS_KIND",
    "AempProtection",
    "AempProtectionConfig",
    "KeyStatus",
    "Layer",
    "Level",
    "MessageRefusedError",
    "ProtectedSite",
    "Reason",
    "RetiredKeyError",
    "SiteProtection",
    "SiteProtectionConfig",
    "TokenConfig",
]
