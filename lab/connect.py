"""Asking a running lab's GWA for an HKS4 tunnel, as its aEMP would."""

from pathlib import Path

from ..base.config import load_config
from ..base.errors import InputError
from ..link.administration.gwa_api import request_tunnel
from ..link.administration.management import TunnelGrant
from ..link.clock import Clock
from ..link.com_handler import AempHandlerConfig
from ..link.tunnel.credentials import Credentials, Trust
from .layout.folder import MANIFEST


async def request_lab_tunnel(folder: Path, clock: Clock) -> TunnelGrant:
    if not (folder / MANIFEST).exists():
        raise InputError(f"{folder / MANIFEST}: no such file; start the lab with: smgwkit lab up {folder} --hks 4")
    config = load_config(folder / "aemp-tunnel.yaml", AempHandlerConfig)
    if config.gwa is None:
        raise InputError(f"{folder}: only an HKS4 tunnel opens on request, and this lab was not started with --hks 4")
    credentials = Credentials(config.certificate, config.key, config)
    return await request_tunnel(config.gwa, credentials, Trust(config, clock), clock, config.gateways[0])
