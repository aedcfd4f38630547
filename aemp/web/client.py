"""Calling a running aEMP's HTTP API, as the command line does."""

import os
import ssl
import time
from http import HTTPStatus
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

import httpx

from ...base.config import load_config
from ...base.errors import InputError, LinkError, ProtocolError

TOKEN_VARIABLE = "SMGWKIT_AEMP_TOKEN"
_TIMEOUT_S = 60


class AempClient:
    def __init__(self, url: str, token: str, own_certificate: Path | None = None) -> None:
        self._url = url.rstrip("/")
        self._token = token.strip()
        if not (self._token.isascii() and self._token.isprintable()):
            raise InputError("the token travels in an HTTP header, so it takes only printable ASCII")
        self._own_certificate = own_certificate

    @classmethod
    def of(cls, where: str) -> Self:
        """From the aEMP's config file or a lab's folder, or from its URL and the token in the environment."""
        token = os.environ.get(TOKEN_VARIABLE)
        if where.lower().startswith(("http://", "https://")):
            if not token:
                raise InputError(f"with a URL, put one of the aEMP's web.tokens into {TOKEN_VARIABLE}")
            return cls(where, token)
        from ..config import AempConfig

        path = Path(where)
        web = load_config(path / "aemp.yaml" if path.is_dir() else path, AempConfig).web
        if web is None or not web.tokens:
            raise InputError(f"{where}: this command uses the aEMP's API; add web.listen and web.tokens to the config")
        if web.listen.port == 0:
            raise InputError(f"{where}: web.listen has no fixed port; give the URL from the aEMP's log instead")
        scheme = "https" if web.certificate else "http"
        return cls(f"{scheme}://{web.listen.from_here}", web.tokens[0].get_secret_value(), web.certificate)

    def call(self, method: str, path: str, body: object = None, **query: str | int | None) -> Any:
        try:
            answer = httpx.request(
                method,
                f"{self._url}/api/v1/{path}",
                json=body,
                params={name: value for name, value in query.items() if value is not None},
                headers={"Authorization": f"Bearer {self._token}"},
                verify=self._tls(),
                timeout=_TIMEOUT_S,
                trust_env=False,
            )
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            raise LinkError(f"cannot reach the aEMP at {self._url}: {error}; is it running?") from error
        try:
            value = answer.json()
            detail = None if answer.is_success else value["detail"]
        except (ValueError, KeyError, TypeError):
            raise ProtocolError(f"{self._url} answers {answer.status_code}, and not as an aEMP does") from None
        if answer.status_code == HTTPStatus.UNAUTHORIZED:
            raise InputError(f"the aEMP at {self._url} does not take this token")
        if detail is not None:
            raise (LinkError if answer.is_server_error else InputError)(str(detail))
        return value

    def rotate_keys(self, site: str, layer: str, compromised: bool, wait_s: float) -> Any:
        """Return the site as it is once it has finished, or is found offline, or `wait_s` has passed."""
        path, deadline_s = f"sites/{quote(site, safe='')}", time.monotonic() + wait_s
        view = self.call("POST", f"{path}/keys", {"layer": layer, "compromised": compromised})
        while view["keys"]["pending"] and view["connected"] and time.monotonic() < deadline_s:
            time.sleep(0.1)
            view = self.call("GET", path)
        return view

    def _tls(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self._own_certificate)
        if self._own_certificate:  # The very certificate is trusted, under whatever address it is reached.
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
            context.check_hostname = False
        return context
