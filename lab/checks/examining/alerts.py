"""How the device framed its TLS alerts, over all connections of a run."""

from datetime import datetime

from ....wire.dissection import ALERT, RecordReader
from ....wire.socks.frames import FrameReader, State
from .encounter import Encounter
from .evidence import MAX_SHOWN_BYTES, MAX_SHOWN_CHARACTERS, Evidence

_CLEAR_ALERT_BYTES, _WARNING = 7, 1


def _is_alert(record: bytes) -> bool:
    return record[:2] == bytes([ALERT, 3])


def _ends_connection(record: bytes) -> bool:
    """Whether it is an alert, and no readable warning. A warning in state 04 would begin the closing handshake."""
    return _is_alert(record) and not (len(record) == _CLEAR_ALERT_BYTES and record[5] == _WARNING and record[6])


class AlertTally:
    def __init__(self) -> None:
        self.sound_connections = 0
        self.first_fault: Evidence | None = None

    def add(self, met: Encounter, did: str, now: datetime) -> None:
        if not met.framed:
            return
        # Up to TLS 1.2 a record's type shows an alert, even if our engine no longer listens.
        alerts = [each for each in met.records if _is_alert(each.data)]
        states = [each.state for each in alerts if _ends_connection(each.data)]
        if any("renegotiate" in deed for deed in met.deeds):  # An encrypted alert may be the warning no_renegotiation.
            states = states[-1:] if getattr(met.tls, "fatal_alert", None) is not None else []
        states += [met.alert_state] if met.alert_state else []
        is_readable = met.tls.established and not (met.muted or met.tls.error)
        if wrong := [state for state in states if state != State.CLOSING]:
            fault = f"its {'close_notify' if met.tls.peer_closed else 'alert'} came in state {wrong[0]:02}"
        elif met.closing_frames and is_readable and not (states or alerts):
            fault = f"its closing frame {'holds no alert' if any(met.closing_frames) else 'is empty'}"
        else:
            self.sound_connections += bool(states)
            return
        self._keep(now, did, fault, met.frames[-1].data)

    def add_probe(self, met: Encounter, now: datetime, *, of_client: bool) -> None:
        """A connection with a hand-made hello, whose bytes no TLS engine has read."""
        greeting_bytes, reader = 2 + of_client * sum(met.unframed[1:2]), RecordReader()
        frames = FrameReader().feed(met.unframed[greeting_bytes:]) if met.framed else []
        alerts = [(state, each) for state, content in frames for each in reader.feed(content) if _ends_connection(each)]
        if wrong := [(state, record) for state, record in alerts if state != State.CLOSING]:
            self._keep(now, "we sent a hand-made hello", f"its alert came in state {wrong[0][0]:02}", wrong[0][1])
        else:
            self.sound_connections += bool(alerts)

    def _keep(self, now: datetime, did: str, fault: str, data: bytes) -> None:
        shown = data[:MAX_SHOWN_BYTES]
        self.first_fault = self.first_fault or Evidence(now, did[:MAX_SHOWN_CHARACTERS], fault, shown)
