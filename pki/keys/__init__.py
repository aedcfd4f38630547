"""Key tokens, and the layered keys that an aEMP shares with each of its sites."""

from .access import TokenSpec, change_pin, create_token, describe_token, open_token, read_pin, unblock
from .layers import Layer
from .personalisation import LabTokens, personalise, personalise_lab
from .refusals import MessageRefusedError, Reason
from .token import KeyUse, Token
from .token_file import LAB_KDF_COST

__all__ = [
    "LAB_KDF_COST",
    "KeyUse",
    "LabTokens",
    "Layer",
    "MessageRefusedError",
    "Reason",
    "Token",
    "TokenSpec",
    "change_pin",
    "create_token",
    "describe_token",
    "open_token",
    "personalise",
    "personalise_lab",
    "read_pin",
    "unblock",
]
