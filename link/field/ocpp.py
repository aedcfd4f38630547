# pyright: reportUnknownMemberType=false, reportUnknownVariableType=false, reportUnknownArgumentType=false
"""One end of an OCPP 1.6J connection. The untyped `ocpp` package frames and validates; it stays in this module.

Payloads are dictionaries with snake_case keys.
"""

import dataclasses
import logging
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import ocpp.messages
from ocpp.exceptions import OCPPError
from ocpp.v16 import ChargePoint, call, call_result
from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed
from websockets.typing import Subprotocol

from ...base.errors import LinkError, ProtocolError
from ..clock import Clock
from ..rate import TokenBucket

SUBPROTOCOL = Subprotocol("ocpp1.6")
MAX_MESSAGE_BYTES = 65_536
MAX_MESSAGES_PER_SECOND = 20
ANSWER_TIMEOUT_S = 30.0

Payload = dict[str, Any]
Handler = Callable[[Payload], Payload]

# Its worker threads would be invisible to a simulated clock, and a schema check takes well under a millisecond.
ocpp.messages.ASYNC_VALIDATION = False

# Both libraries log whole messages, which hold RFID tags, and a traceback for each that is malformed.
QUIET_LOG = logging.getLogger(f"{__name__}.libraries")
QUIET_LOG.setLevel(logging.CRITICAL)


class OcppPeer:
    """`handlers` answer the other end's calls, by action."""

    def __init__(self, connection: Connection, handlers: Mapping[str, Handler], clock: Clock) -> None:
        self._connection = connection
        self._clock = clock
        self._awaited_ids: set[str] = set()
        self._library: Any = ChargePoint("peer", connection, logger=QUIET_LOG)
        self._library.route_map = {name: {"_on_action": _answering(name, each)} for name, each in handlers.items()}

    async def listen(self) -> None:
        """Return when the connection has ended."""
        rate = TokenBucket(MAX_MESSAGES_PER_SECOND, burst=10 * MAX_MESSAGES_PER_SECOND)
        try:
            async for message in self._connection:
                # Slowed, not dropped: a charger that was offline sends all that it has queued.
                while not rate.take(self._clock.monotonic_s()):
                    await self._clock.sleep(1 / MAX_MESSAGES_PER_SECOND)
                if self._is_wanted(message):
                    await self._library.route_message(message)
        except ConnectionClosed:
            return
        except Exception as error:  # The library lets type and recursion errors out for malformed messages.
            raise ProtocolError("it sent something that is not OCPP 1.6J") from error

    async def call(self, action: str, **payload: object) -> Payload | None:
        """The answer, or None for an error in its place. Only one call is under way at a time."""
        request, unique_id = getattr(call, action)(**payload), str(uuid.uuid4())
        self._awaited_ids.add(unique_id)
        try:
            async with self._clock.timeout(ANSWER_TIMEOUT_S):
                answer = await self._library.call(request, unique_id=unique_id)
        except (TimeoutError, ConnectionClosed):
            raise LinkError(f"it did not answer {action}") from None
        except (OCPPError, TypeError, RecursionError):
            return None
        finally:
            self._awaited_ids.discard(unique_id)
        return None if answer is None else dataclasses.asdict(answer)

    def _is_wanted(self, text: str | bytes) -> bool:
        """The library would queue answers that nobody waits for, without a limit."""
        try:
            message: Any = ocpp.messages.unpack(text)
        except OCPPError:
            return False
        if isinstance(message, ocpp.messages.Call):
            return True
        is_awaited = message.unique_id in self._awaited_ids
        self._awaited_ids.discard(message.unique_id)
        return is_awaited


def _answering(action: str, handler: Handler) -> Callable[..., object]:
    def answer(**payload: object) -> object:
        return getattr(call_result, action)(**handler(payload))

    return answer
