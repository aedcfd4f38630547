"""HTTP/1.x, as the device's client or as its server. We use safe methods only, and a path of our own."""

import re
from collections import deque
from contextlib import suppress

import h11

from ..examining.encounter import Encounter
from ..examining.examiner import Examiner
from ..examining.terms import Failed, NotTested
from .talk import Again, Ended, Known, Say, Silent, Talk

_REQUEST_LINE = re.compile(rb"[A-Z]{3,16} \S+ HTTP/1\.[01]\r?\n")
_MAX_HEAD_BYTES = 4000
_MAX_PAGE_BYTES = 8000
# What a server answers when it has lost its place in the stream.
_MISREAD = (400, 405, 501, 505)
_TOO_LARGE = (400, 413, 414, 431)


def is_request(data: bytes) -> bool:
    return bool(_REQUEST_LINE.match(data))


def _with_body(head: str, size_bytes: int) -> bytes:
    def opening(length: int) -> bytes:
        return f"{head}Content-Type: text/plain\r\nContent-Length: {length}\r\n\r\n".encode()

    length = max(1, size_bytes - len(opening(size_bytes)))
    length += max(0, size_bytes - length - len(opening(length)))
    return opening(length) + b"x" * length


class Client(Talk):
    """For a device that waits for a request."""

    title = "HTTP, as a server"
    proof = "each request got its answer"

    def __init__(self, examiner: Examiner, met: Encounter, known: Known) -> None:
        super().__init__(examiner, met, known)
        self._host = examiner.target.server_name or "localhost"
        self._parser = h11.Connection(h11.CLIENT)
        self._asked: deque[tuple[str, int]] = deque()
        self._page_bytes = 0
        self._is_prepared = self._after_body = self._ends_with_close = False

    @property
    def owed(self) -> int:
        return len(self._asked)

    @property
    def is_spent(self) -> bool:
        return self._parser.their_state is h11.MUST_CLOSE or self._ends_with_close

    async def greet(self, early: Say | None = None) -> str:
        (early or self.answer)(self.message(0))
        try:
            await self.collect()
        except (Ended, Silent) as absence:
            raise Failed(f"our request got no whole answer: {absence}") from None
        if self._page_bytes > _MAX_PAGE_BYTES and self.known.http_method == "GET":
            self.known.http_method, self.known.http_status = "HEAD", None
            raise Again("its pages are large")
        return f"it answered our request with {self.known.http_status}"

    async def begin(self) -> None:
        if not self.known.one_request:
            await super().begin()

    async def prepare(self) -> None:
        if self.known.http_status == 400:
            raise NotTested("it answers 400 to a sound request, so a damaged one would not show")
        if not self.is_spent:
            with suppress(Ended):
                await self.exchange(self.message(self.small_bytes))
                self._is_prepared = True
                return
        self.known.one_request, self.known.joins = True, False
        raise Again("it takes one request in a connection")

    def message(self, size_bytes: int) -> bytes:
        # A server may answer before it has read a body, so a body needs a second request behind it.
        has_body = size_bytes > _MAX_HEAD_BYTES and not self.known.one_request
        method = "OPTIONS" if has_body else self.known.http_method
        self._asked.append((method, size_bytes))
        head = f"{method} /smgwkit-check HTTP/1.1\r\nHost: {self._host}\r\n"
        if has_body:
            return _with_body(head, size_bytes)
        head += "X-Padding: "
        return f"{head}{'x' * max(1, size_bytes - len(head) - 4)}\r\n\r\n".encode()

    def hear(self, data: bytes) -> None:
        self._parser.receive_data(data)
        try:
            while self._asked and self._read_answer(*self._asked[0]):
                self._asked.popleft()
        except h11.ProtocolError as error:
            kind = Failed if self._is_prepared and self._asked[0][1] <= self.small_bytes else NotTested
            raise kind(f"its answer is not HTTP: {error}") from None

    def _read_answer(self, method: str, size_bytes: int) -> bool:
        parser = self._parser
        if parser.their_state is h11.DONE:
            parser.start_next_cycle()
        if self.is_spent:
            raise NotTested("it has announced that it closes the connection")
        if parser.our_state is h11.IDLE:  # h11 does not pipeline, so it is told of each request when the answer is due.
            parser.send(h11.Request(method=method, target="/", headers=[("Host", "x")]))
            parser.send(h11.EndOfMessage())
        while (event := parser.next_event()) is not h11.NEED_DATA:
            if isinstance(event, h11.Response):
                self._judge(event.status_code, method, size_bytes)
                self._page_bytes = 0
                if not any(name in (b"content-length", b"transfer-encoding") for name, _ in event.headers):
                    self._ends_with_close = event.status_code not in (204, 304) and method != "HEAD"
                    if self._ends_with_close:
                        return True
            elif isinstance(event, h11.Data):
                self._page_bytes += len(event.data)
            elif isinstance(event, h11.EndOfMessage):
                self._after_body = method == "OPTIONS"
                return True
        return False

    def _judge(self, status: int, method: str, size_bytes: int) -> None:
        usual = self.known.http_status = self.known.http_status or status
        if status == usual or (method == "OPTIONS" and status not in _TOO_LARGE):
            return
        problem = f"it answered {status} where a small request gets {usual}"
        is_its_limit = size_bytes > self.small_bytes or self._after_body or (size_bytes > 200 and not self._is_prepared)
        raise Failed(problem) if status in _MISREAD and not is_its_limit else NotTested(problem)


class Server(Talk):
    """For a device that has sent a request. We never tell it that one has succeeded.

    Each answer is a temporary redirect. A client can ask again in the same connection only once it has read it all.
    """

    title = "HTTP, as a client"
    proof = "it read each answer, and asked again"
    may_leave = True

    def __init__(self, examiner: Examiner, met: Encounter, known: Known) -> None:
        super().__init__(examiner, met, known)
        known.joins, known.why_we_wait = False, "an HTTP server has nothing to say before the request"
        self._parser = h11.Connection(h11.SERVER)
        self._method = b""
        self._requests = self._answers = 0

    @property
    def owed(self) -> int:
        return int(self._requests <= self._answers)

    async def greet(self, early: Say | None = None) -> str:
        if not await self.wait(lambda: self._requests, self.answer_s):
            raise NotTested(f"this time it sent no whole request: {self.absence(self.answer_s)}")
        try:
            await self.exchange(self.message(0))
        except (Ended, Silent) as absence:
            if self.has_dropped:
                raise
            raise NotTested(
                f"it did not ask again after our redirect, so we cannot see what arrived: {absence}"
            ) from None
        return "it asked again after our redirect"

    def message(self, size_bytes: int) -> bytes:
        if self._method == b"HEAD":
            raise NotTested("it asks with HEAD, whose answer has no body")
        self._answers += 1
        return _with_body(
            f"HTTP/1.1 307 Temporary Redirect\r\nLocation: /smgwkit-check/{self._answers}\r\n", size_bytes
        )

    def hear(self, data: bytes) -> None:
        self._parser.receive_data(data)
        try:
            while (event := self._parser.next_event()) is not h11.NEED_DATA:
                if isinstance(event, h11.Request):
                    self._method = event.method
                    if self._parser.they_are_waiting_for_100_continue:
                        self.answer(b"HTTP/1.1 100 Continue\r\n\r\n")
                elif isinstance(event, h11.EndOfMessage):
                    self._requests += 1
                    rest, self._parser = self._parser.trailing_data[0], h11.Connection(h11.SERVER)
                    if rest:
                        raise NotTested("it sends requests without waiting, so they do not show what arrived")
        except h11.ProtocolError:  # Its text may quote a credential.
            raise NotTested("its request is not sound HTTP") from None
