"""Ordinary TLS for browsers and chargers. The tunnels' restricted TLS is in `credentials`."""

import ssl
from pathlib import Path

from ...base.errors import InputError


def server_context(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        cause = "they are not a matching pair of PEM files" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"{certificate} and {key} cannot be used: {cause}") from error
    return context
