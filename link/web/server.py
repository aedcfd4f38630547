"""Serving a FastAPI application inside the running event loop, behind the guard and within stated limits."""

import asyncio
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jinja2
import uvicorn
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, Response
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

from ...base.address import Address
from ...base.errors import InputError, LinkError, RefusedError, SmgwkitError
from ..clock import Clock
from ..rate import of_busiest_host
from ..service import Service
from .config import WebConfig, WebLimits
from .door import Door, host_of
from .guard import Guard
from .tls import server_context

MAX_HEAD_BYTES = 16_384
_MEDIA_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


def new_app(title: str, static: Path | None = None, generated: dict[str, str] | None = None) -> FastAPI:
    """Errors become `{"detail": text}`. The files in `static` and the texts in `generated` are under /static/.

    Write endpoints with `async def`: others would run in threads.
    """
    app = FastAPI(title=title, docs_url=None, redoc_url=None, openapi_url="/api/openapi.json")
    files = {path.name: path.read_text("utf-8") for path in static.iterdir()} if static else {}
    files |= generated or {}

    async def static_file(name: str) -> Response:
        if name not in files:
            return JSONResponse({"detail": "Not Found"}, 404)
        return Response(files[name], media_type=_MEDIA_TYPES.get(Path(name).suffix, "text/plain"))

    app.add_api_route("/static/{name}", static_file, include_in_schema=False)
    app.add_exception_handler(SmgwkitError, _explain)
    app.add_exception_handler(RequestValidationError, _explain)
    return app


def load_templates(folder: Path) -> jinja2.Environment:
    """Everything is escaped unless it is marked `safe`, and a misspelled name is an error."""
    loader = jinja2.FileSystemLoader(folder)
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, auto_reload=False
    )


async def _explain(_request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError) and isinstance(error.body, bytes):
        return JSONResponse({"detail": "body: send JSON, with the header Content-Type: application/json"}, 422)
    if isinstance(error, RequestValidationError):
        faults = [f"{'.'.join(map(str, fault['loc'][1:])) or 'body'}: {fault['msg']}" for fault in error.errors()[:10]]
        return JSONResponse({"detail": "; ".join(faults).encode(errors="replace").decode()}, 422)
    status = 422 if isinstance(error, InputError) else 409 if isinstance(error, RefusedError) else 503
    return JSONResponse({"detail": str(error).encode(errors="replace").decode()}, status)


class WebServer(Service):
    """`name` tells its cookie from those of other servers on the host. `public` paths need no login."""

    def __init__(
        self, app: ASGIApp, config: WebConfig, clock: Clock, *, name: str, public: Collection[str] = ()
    ) -> None:
        super().__init__()
        self.address = config.listen
        self._app = app
        self._config = config
        self._clock = clock
        self._name = name
        self._public = public
        self._state = ServerState()
        self._connections: dict[_Connection, str] = {}
        self._server: asyncio.Server | None = None

    @property
    def url(self) -> str:
        return f"{'https' if self._config.certificate else 'http'}://{self.address}"

    async def start(self) -> None:
        config = self._config
        door = Door(server_context(config.certificate, config.key), config.limits.request_timeout_seconds)
        self.cleanup.push_async_callback(door.close)
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: _Connection(settings, self._state, config.limits, door, self._connections),
                self.address.host,
                self.address.port,
                backlog=1024,
                start_serving=False,
            )
        except OSError as error:
            raise LinkError(f"the web server cannot listen on {self.address}: {error.strerror}") from error
        self.address = Address(self.address.host, self._server.sockets[0].getsockname()[1])
        guard = Guard(self._app, config, self._clock, f"{self._name}-{self.address.port}", self._public)
        settings = uvicorn.Config(
            guard,
            http="h11",
            ws="none",
            lifespan="off",
            interface="asgi3",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            timeout_keep_alive=int(config.limits.request_timeout_seconds) + 1,
            h11_max_incomplete_event_size=MAX_HEAD_BYTES,
        )
        settings.load()
        await self._server.start_serving()

    async def stop(self) -> None:
        if self._server:
            self._server.close()
        for connection in list(self._connections):
            connection.transport.abort()
        if tasks := list(self._state.tasks):
            _, stuck = await asyncio.wait(tasks, timeout=1)
            for task in stuck:
                task.cancel()
        await asyncio.sleep(0)  # The sockets are closed on the loop's next turn.
        await super().stop()


class _Connection(H11Protocol):
    """uvicorn alone waits for ever on a request that never ends. Browsers live in real time, whatever the clock."""

    def __init__(
        self,
        settings: uvicorn.Config,
        state: ServerState,
        limits: WebLimits,
        door: Door,
        everyone: dict["_Connection", str],
    ) -> None:
        super().__init__(settings, state, {})
        self._limits = limits
        self._door = door
        self._everyone = everyone
        self._deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        if not self._door.admits(transport, self):
            return
        super().connection_made(transport)
        self._everyone[self] = host_of(transport)
        self._extend_deadline()
        if len(self._everyone) > self._limits.max_connections:
            # Making room keeps idle connections from locking honest clients out.
            idle = {each: host for each, host in self._everyone.items() if not each._is_being_answered}
            del self._everyone[victim := of_busiest_host(idle)[0]]
            victim.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._everyone.pop(self, None)
        if self._deadline:
            self._deadline.cancel()
        super().connection_lost(exc)

    def on_response_complete(self) -> None:
        self._extend_deadline()
        super().on_response_complete()

    @property
    def _is_being_answered(self) -> bool:
        cycle = self.cycle
        return bool(cycle) and not (cycle.more_body or cycle.response_complete or self.flow.write_paused)

    def _extend_deadline(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        unsent = self.transport.get_write_buffer_size()
        self._deadline = self.loop.call_later(self._limits.request_timeout_seconds, self._expire, unsent)

    def _expire(self, unsent_before: int) -> None:
        if self._is_being_answered or self.transport.get_write_buffer_size() < unsent_before:
            self._extend_deadline()
        else:
            self.transport.abort()
