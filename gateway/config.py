"""The gateway's config file."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, ValidationInfo

from ..base.address import Address
from ..base.config import ConfigPath, config_folder
from ..base.documents.reading import SYNTAXES
from ..link.tunnel.credentials import TlsConfig, TrustConfig
from ..link.tunnel.listener import ListenerLimits
from .metering.config import ConsumerInterfaceConfig


def _file_beside_config(dialect: str, info: ValidationInfo) -> str:
    folder = config_folder(info)
    return str(folder / dialect) if folder and Path(dialect).suffix.lower() in SYNTAXES else dialect


DialectName = Annotated[str, AfterValidator(_file_beside_config)]


class GatewayConfig(TlsConfig, TrustConfig):
    version: Literal[1] = 1
    keys: ConfigPath
    """A folder with tls, sig and enc, each as .crt and .key. Commissioning puts new ones into `state`."""
    han_keys: ConfigPath | None = None
    """A folder with han.crt and han.key, if that is not `keys`."""
    profiles: ConfigPath
    """A file or folder of profiles. It is applied at the first start, and again at a start after it has changed."""
    state: ConfigPath = Field(default=Path("gateway-state"), validate_default=True)
    dialect: DialectName | None = None
    """The vendor dialect to emulate: a name from `smgwkit profiles dialects`, or a file."""
    socks: Address | None = Address("127.0.0.1", 1080)
    """Where a CLS asks for an HKS3 tunnel."""
    sni: Address | None = None
    """Where a CLS asks for one with TLS's server name indication instead."""
    wakeup: Address = Address("127.0.0.1", 1081)
    """Where the GWA's wake-up packets come, by UDP."""
    consumer_interface: ConsumerInterfaceConfig | None = None
    """Where consumers read their own values and log, over HKS1 and HKS2."""
    max_tunnels: int = Field(default=1000, ge=1)
    """When this many are open, a new tunnel displaces one of a lower priority, or is refused."""
    limits: ListenerLimits = ListenerLimits()
