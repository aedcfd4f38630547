"""What the examined device can be, and the ways in which a check ends early."""

from enum import Flag, auto
from typing import Literal

Speaks = Literal["mqtt", "http", "echo"]


class Role(Flag):
    """What the examined device is, and how it is reached."""

    SOCKS_CLS = auto()
    SNI_CLS = auto()
    LISTENING_CLS = auto()
    AEMP = auto()
    SOCKS_GATEWAY = auto()
    SNI_GATEWAY = auto()

    CLIENT = SOCKS_CLS | SNI_CLS
    GATEWAY = SOCKS_GATEWAY | SNI_GATEWAY
    SERVER = LISTENING_CLS | AEMP | GATEWAY
    FRAMED = SOCKS_CLS | SOCKS_GATEWAY
    ANY = CLIENT | SERVER
    BARE = SNI_CLS | LISTENING_CLS | AEMP | SNI_GATEWAY


ROLE_TITLES = {
    Role.SOCKS_CLS: "CLS (HKS3, SOCKS)",
    Role.SNI_CLS: "CLS (HKS3, SNI)",
    Role.LISTENING_CLS: "CLS (HKS4 and HKS5)",
    Role.AEMP: "aEMP",
    Role.SOCKS_GATEWAY: "gateway (SOCKS)",
    Role.SNI_GATEWAY: "gateway (SNI)",
}


class Failed(Exception):
    """The device broke the requirement, in the way that the message says."""


class NotTested(Exception):
    """The requirement cannot be judged on this device."""


class Blocked(NotTested):
    """It could have been judged, had the device been there and given us a tunnel."""
