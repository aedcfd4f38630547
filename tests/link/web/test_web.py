import asyncio
from contextlib import AsyncExitStack
from datetime import UTC, datetime

import httpx
import pytest
from pydantic import BaseModel, ValidationError

from smgwkit.base.errors import InputError, LinkError
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.web.config import WebConfig
from smgwkit.link.web.door import MAX_UNFINISHED_TLS_HANDSHAKES
from smgwkit.link.web.server import WebServer, load_templates, new_app
from smgwkit.pki.ca.authority import Pki

PASSWORD, TOKEN = "Grüße & more", "0123456789abcdef"


class Wish(BaseModel):
    count: int


def make_app():
    app = new_app("test", generated={"a.css": "p{}"})

    @app.get("/")
    @app.get("/health")
    async def home():
        return "home"

    @app.post("/wish")
    async def wish(body: Wish):
        if body.count < 0:
            raise InputError("too few")
        return body.count

    return app


@pytest.fixture
def clock():
    return SimulatedClock(datetime(2025, 5, 10, tzinfo=UTC))


@pytest.fixture
async def serve(clock):
    async with AsyncExitStack() as stack:

        async def start(**settings):
            config = WebConfig(**{"listen": "127.0.0.1:0", **settings})
            server = await stack.enter_async_context(WebServer(make_app(), config, clock, name="t", public=["/health"]))
            return await stack.enter_async_context(
                httpx.AsyncClient(base_url=server.url, trust_env=False, verify=False)
            )

        yield start


async def connect(client):
    return await asyncio.open_connection(client.base_url.host, client.base_url.port)


async def is_cut(reader):
    try:
        return await reader.read() == b""
    except ConnectionResetError:
        return True


async def test_answers_carry_security_headers_and_errors_are_one_line(serve):
    client = await serve()
    answer = await client.post("/wish", json={"count": 3})
    assert answer.json() == 3
    assert "default-src 'self'" in answer.headers["content-security-policy"]
    assert (await client.post("/wish", json={"count": -1})).json() == {"detail": "too few"}
    for body in (b'{"count": "x"}', b'{"count": NaN}', b"{", b"\xff", b"[" * 20_000):
        answer = await client.post("/wish", content=body, headers={"content-type": "application/json"})
        assert answer.status_code in (400, 422) and isinstance(answer.json()["detail"], str)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"origin": "http://other.test"}, 403),
        ({"origin": "null"}, 403),
        ({"origin": "http://127.0.0.1:1"}, 403),
        ({"sec-fetch-site": "same-site"}, 403),
        ({"sec-fetch-site": "same-origin"}, 200),
        ({"host": "other.test", "origin": "http://other.test"}, 421),
        ({"host": "[broken"}, 421),
        ({"host": "Ems.Home:80", "origin": "http://ems.home:80"}, 200),
    ],
)
async def test_other_sites_and_names_are_refused(serve, headers, status):
    client = await serve(hosts=["ems.home"])
    assert (await client.post("/wish", json={"count": 1}, headers=headers)).status_code == status


async def test_a_session_lasts_from_login_to_logout_or_expiry(serve, clock):
    client = await serve(password=PASSWORD, session_seconds=100)
    assert (await client.get("/")).status_code == 401
    assert (await client.get("/", headers={"accept": "text/html"})).headers["location"] == "/login"
    assert [(await client.get(path)).status_code for path in ("/health", "/static/a.css")] == [200, 200]

    assert "HttpOnly" in (await client.post("/login", data={"password": PASSWORD})).headers["set-cookie"]
    assert (await client.get("/")).status_code == 200
    kept = dict(client.cookies)
    await client.post("/logout")
    client.cookies.update(kept)
    assert (await client.get("/")).status_code == 401

    client.cookies.clear()
    await client.post("/login", data={"password": PASSWORD})
    await clock.advance(101)
    assert (await client.get("/")).status_code == 401


async def test_wrong_passwords_are_throttled(serve, clock):
    client = await serve(password=PASSWORD)

    async def log_in(password):
        return (await client.post("/login", data={"password": password})).headers["location"]

    assert [await log_in("wrong") for _ in range(5)] == ["/login?failed=wrong"] * 5
    assert await log_in(PASSWORD) == "/login?failed=throttled"
    await clock.advance(16)
    assert await log_in(PASSWORD) == "/"


async def test_programs_use_a_token(serve):
    client = await serve(tokens=[TOKEN])
    assert (await client.get("/", headers={"authorization": f"Bearer {TOKEN}"})).status_code == 200
    assert (await client.get("/", headers={"authorization": f"Bearer {TOKEN}x"})).status_code == 401
    assert (await client.post("/login", data={"password": ""})).headers["location"] == "/login?failed=wrong"


def test_beyond_loopback_needs_a_password():
    with pytest.raises(ValidationError, match="needs a password"):
        WebConfig(listen="0.0.0.0:8080")


async def test_size_and_rate_are_limited(serve):
    client = await serve(limits={"max_body_bytes": 100, "max_requests_per_second": 1})

    async def chunks():
        yield b" " * 101

    assert (await client.post("/wish", content=b" " * 101)).status_code == 413
    assert (await client.post("/wish", content=chunks())).status_code == 413
    assert 429 in [(await client.get("/")).status_code for _ in range(30)]


@pytest.mark.parametrize(
    "opening", [b"", b"GET / HT", b"POST /wish HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{"]
)
async def test_an_unfinished_request_is_cut(serve, opening):
    reader, writer = await connect(await serve(limits={"request_timeout_seconds": 0.05}))
    writer.write(opening)
    assert await is_cut(reader)
    writer.close()


async def test_idle_connections_make_room_for_an_honest_client(serve):
    client = await serve(limits={"max_connections": 3, "request_timeout_seconds": 1000})
    idle = [await connect(client) for _ in range(6)]
    assert (await client.get("/")).status_code == 200
    assert await is_cut(idle[0][0])
    for _, writer in idle:
        writer.close()


async def test_a_taken_port_is_named(serve):
    port = (await serve()).base_url.port
    with pytest.raises(LinkError, match=f"cannot listen on 127.0.0.1:{port}"):
        await serve(listen=f"127.0.0.1:{port}")


async def test_https_marks_the_cookie_secure(serve, tmp_path):
    Pki.in_memory().issue("cls", "ems", save=False, curve="secp256r1").save(tmp_path / "a.crt", tmp_path / "a.key")
    client = await serve(password=PASSWORD, certificate=tmp_path / "a.crt", key=tmp_path / "a.key")
    assert "Secure" in (await client.post("/login", data={"password": PASSWORD})).headers["set-cookie"]
    with pytest.raises(InputError, match="matching pair"):
        await serve(certificate=tmp_path / "a.crt", key=tmp_path / "a.crt")


def test_templates_escape(tmp_path):
    (tmp_path / "page.html").write_text("{{ name }}")
    assert load_templates(tmp_path).get_template("page.html").render(name="<b>") == "&lt;b&gt;"


async def test_unfinished_tls_handshakes_are_bounded(serve, tmp_path):
    Pki.in_memory().issue("cls", "ems", save=False, curve="secp256r1").save(tmp_path / "a.crt", tmp_path / "a.key")
    files = {"certificate": tmp_path / "a.crt", "key": tmp_path / "a.key"}
    client = await serve(**files, limits={"request_timeout_seconds": 3600})
    silent = [await connect(client) for _ in range(MAX_UNFINISHED_TLS_HANDSHAKES + 1)]
    assert await silent[0][0].read() == b""
    assert (await client.get("/")).status_code == 200
    assert not silent[-1][0].at_eof()
    for _, writer in silent:
        writer.close()
