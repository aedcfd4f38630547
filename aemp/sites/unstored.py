"""Whether a reading that was not stored stays with its site, or is given up. No I/O."""

from datetime import datetime

from pydantic import ValidationError

from ...base.config_faults import first_fault
from ...base.errors import ProtocolError
from ...link.protection import RetiredKeyError
from ...wire.messages import Moment, Part
from ..front.guard import receipt_for

_GIVE_UP_S = 86_400.0
_GIVE_UP_RETIRED_S = 600.0  # Time enough for a site to seal a reading anew.
_LAST_YEAR = 2100
_MAX_REMEMBERED = 32  # Of one site.
_CLOCKS_AGREE_S = 3600.0


class _Dated(Part):
    at: Moment


def taken_at(payload: bytes) -> datetime:
    try:
        return _Dated.model_validate_json(payload).at
    except ValidationError as error:
        raise ProtocolError(f"bad reading: {first_fault(error, 'the message')}") from None


class Unstored:
    """What is known of one site's readings."""

    def __init__(self) -> None:
        self._first_refused_s: dict[str, float] = {}
        # The aEMP's time less its monotonic time, when a reading last showed that the site's clock agrees.
        self._agreed_offset_s: float | None = None

    def note_taken(self, payload: bytes, now: datetime, monotonic_s: float) -> None:
        if self._trusts_clock(now, monotonic_s):
            return
        if (at := _date_of(payload)) and abs((at - now).total_seconds()) <= _CLOCKS_AGREE_S:
            self._agreed_offset_s = now.timestamp() - monotonic_s

    def gives_up(self, reading: bytes, error: Exception, now: datetime, monotonic_s: float) -> bool:
        """Take a refusal. `reading` is the payload if it could be opened, and otherwise the envelope."""
        if isinstance(error, ProtocolError) and not self._may_be_our_clock(reading, now, monotonic_s):
            return True
        # The same bytes come again from a client that cannot seal them anew, such as a broker's bridge.
        patience_s = _GIVE_UP_RETIRED_S if isinstance(error, RetiredKeyError) else _GIVE_UP_S
        return self._refused_for_s(receipt_for(reading), monotonic_s) >= patience_s

    def _may_be_our_clock(self, payload: bytes, now: datetime, monotonic_s: float) -> bool:
        at = _date_of(payload)
        if at is None or at.year > _LAST_YEAR or self._trusts_clock(now, monotonic_s):
            return False
        return (at - now).total_seconds() > _CLOCKS_AGREE_S

    def _refused_for_s(self, receipt: str, monotonic_s: float) -> float:
        known = {each: at_s for each, at_s in self._first_refused_s.items() if monotonic_s - at_s < 2 * _GIVE_UP_S}
        if len(known) < _MAX_REMEMBERED:
            known.setdefault(receipt, monotonic_s)
        self._first_refused_s = known
        return monotonic_s - known.get(receipt, monotonic_s)

    def _trusts_clock(self, now: datetime, monotonic_s: float) -> bool:
        """The site has agreed with it, and it has not been set since."""
        agreed_s = self._agreed_offset_s
        return agreed_s is not None and abs(now.timestamp() - monotonic_s - agreed_s) <= _CLOCKS_AGREE_S


def _date_of(payload: bytes) -> datetime | None:
    try:
        return taken_at(payload)
    except ProtocolError:
        return None
