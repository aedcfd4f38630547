"""What the control loop asks of the aEMP's HTTP API. Every call blocks."""

import ssl
from collections.abc import Collection
from datetime import datetime, timedelta
from http import HTTPStatus
from typing import TypeVar

import httpx
from pydantic import AnyHttpUrl, AwareDatetime, BaseModel, ValidationError, field_validator

from ..base.config import ConfigModel, ConfigPath, Secret
from ..base.errors import InputError, LinkError
from ..wire.messages import Phase

Answer = TypeVar("Answer", bound=BaseModel)

_HTTP_TIMEOUT_S = 10
_COMMANDS_A_PAGE = 100


class AempAccess(ConfigModel):
    url: AnyHttpUrl
    token: Secret
    trust: ConfigPath | None = None
    """For https: certificates to trust in place of the system's, as PEM."""

    @field_validator("token")
    @classmethod
    def _fits_a_header(cls, token: Secret) -> Secret:
        text = token.get_secret_value()
        if not (text and text.isascii() and text.isprintable() and text == text.strip()):
            raise ValueError("a token is printable ASCII, with no space around it")
        return token


class TurnedDownError(LinkError):
    """The aEMP has not done it, perhaps since something has changed after it was last asked."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class Begun(BaseModel):
    """A command that has begun at a site and is not over, whether or not it is in force."""

    command: int
    phase: Phase
    max_w: float | None = None
    min_w: float | None = None
    end: AwareDatetime | None = None
    learnt: bool = False


class Site(BaseModel):
    name: str
    max_w: float | None = None
    power_w: float | None = None
    power_at: AwareDatetime | None = None
    increasable_w: float | None = None
    in_doubt: bool = False
    begun: list[Begun] = []
    """The oldest first."""


class _Delivery(Begun):
    site: str
    ended_at: AwareDatetime | None = None


class Command(BaseModel):
    id: int
    start: AwareDatetime
    end: AwareDatetime | None = None
    cancelled_at: AwareDatetime | None = None
    open_sites: int = 0
    deliveries: list[_Delivery] | None = None

    def is_over_at(self, now: datetime) -> bool:
        return self.cancelled_at is not None or (self.end is not None and self.end <= now)


class _Sites(BaseModel):
    sites: list[Site]


class _Commands(BaseModel):
    commands: list[Command]


class AempApi:
    def __init__(self, access: AempAccess) -> None:
        self._access = access
        try:
            self._tls = ssl.create_default_context(cafile=access.trust)
        except OSError as error:
            raise InputError(f"{access.trust}: no PEM certificates can be read from it: {error}") from None
        self._tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        self._is_first_release = False
        self._open_commands: set[int] = set()
        self._newest_command = 0

    def sites(self, names: Collection[str], now: datetime) -> list[Site]:
        known = {site.name: site for site in self._call("GET", "sites?begun=true", _Sites).sites}
        if unknown := [name for name in names if name not in known]:
            raise InputError(f"the aEMP has no site named {', '.join(unknown[:10])}")
        self._is_first_release = any("begun" not in site.model_fields_set for site in known.values())
        if self._is_first_release:
            self._add_begun(known, now)
        return [known[name] for name in names]

    def command(self, number: int) -> Command | None:
        try:
            return self._call("GET", f"commands/{number}", Command)
        except TurnedDownError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise
            return None

    def issue(self, request: dict[str, object], may_ease: Collection[int]) -> int:
        guard = {} if self._is_first_release else {"may_ease": sorted(may_ease)}
        return self._call("POST", "commands", Command, request | guard).id

    def cancel(self, number: int) -> None:
        self._call("DELETE", f"commands/{number}", Command)

    def _add_begun(self, sites: dict[str, Site], now: datetime) -> None:
        """From the record of commands, which is read in full only once."""
        listed: list[Command] = []
        path = first_page = f"commands?limit={_COMMANDS_A_PAGE}"
        while page := self._call("GET", path, _Commands).commands:
            listed += page
            if page[-1].id <= self._newest_command + 1:
                break
            path = f"{first_page}&before={page[-1].id}"
        self._open_commands |= {each.id for each in listed if each.open_sites}
        self._newest_command = listed[0].id if listed else 0
        for number in sorted(self._open_commands):
            command = self.command(number)
            if command is None or not command.open_sites or command.is_over_at(now):
                self._open_commands.remove(number)
            elif command.start <= now + timedelta(seconds=_HTTP_TIMEOUT_S):
                for each in command.deliveries or ():
                    if each.ended_at is None and each.site in sites:
                        sites[each.site].begun.append(each.model_copy(update={"end": command.end}))

    def _call(self, method: str, path: str, answer: type[Answer], body: object = None) -> Answer:
        url = f"{str(self._access.url).rstrip('/')}/api/v1/{path}"
        headers = {"Authorization": f"Bearer {self._access.token.get_secret_value()}"}
        try:
            response = httpx.request(
                method, url, json=body, headers=headers, timeout=_HTTP_TIMEOUT_S, verify=self._tls, trust_env=False
            )
        except httpx.HTTPError as error:
            raise LinkError(f"the aEMP at {self._access.url.host} does not answer: {error}") from error
        if response.status_code in (401, 403):
            raise InputError("the aEMP refuses the token; `aemp.token` must be one of the `web.tokens` in its config")
        call = f"{method} {path.partition('?')[0]}"
        if not response.is_success:
            cause = f"the aEMP answers {call} with {response.status_code}: {response.text[:200]}"
            raise TurnedDownError(cause, response.status_code) if response.is_client_error else LinkError(cause)
        try:
            return answer.model_validate_json(response.content)
        except ValidationError:
            raise LinkError(f"the answer to {call} is not an aEMP's; check `aemp.url`") from None
