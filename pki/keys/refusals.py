"""Why a protected message or a key update was not accepted."""

from enum import StrEnum

from ...base.errors import RefusedError


class Reason(StrEnum):
    DUPLICATE = "duplicate"  # Authentic, and the latest once more, as MQTT QoS 1 may deliver it. Harmless.
    REPLAYED = "replayed"  # Older than one that was accepted.
    STALE = "stale"  # Sealed too long ago, or one of the clocks is wrong.
    FORGED = "forged"  # Altered, or meant for another site, kind or direction.
    TOO_WEAK = "too-weak"
    UNKNOWN_KEY = "unknown-key"
    MALFORMED = "malformed"


class MessageRefusedError(RefusedError):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason
