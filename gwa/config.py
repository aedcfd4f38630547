"""The GWA's config file."""

from typing import Annotated, Literal

from pydantic import AfterValidator

from ..base.address import Address
from ..base.config import ConfigPath
from ..base.errors import InputError
from ..link.tunnel.credentials import TlsConfig, TrustConfig
from ..link.tunnel.listener import ListenerLimits
from ..wire.wakeup import ByteOrder, encode_device_id


def _gateway_id(text: str) -> str:
    try:
        encode_device_id(text)
    except InputError as error:
        raise ValueError(str(error)) from None
    return text.upper()


class GwaConfig(TlsConfig, TrustConfig):
    version: Literal[1] = 1
    keys: ConfigPath
    """A folder with tls, sig and enc, each as .crt and .key."""
    pki: ConfigPath | None = None
    """The test PKI's folder. Only commissioning needs it."""
    management: Address
    """Where gateways dial the MANAGEMENT channel."""
    api: Address
    """Where aEMPs ask for HKS4 tunnels, and where the `smgwkit gwa` commands go."""
    gateways: dict[Annotated[str, AfterValidator(_gateway_id)], Address]
    """Each gateway's id, and where it takes wake-up packets."""
    wakeup_byte_order: ByteOrder = "little"
    """Of the timestamp. The standard's words say little, and its example shows big."""
    limits: ListenerLimits = ListenerLimits()
