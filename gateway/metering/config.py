"""The metering side's section of the gateway's config. Meters and evaluations come as profiles."""

from ...base.address import Address
from ...base.config import ConfigModel
from ...link.tunnel.listener import ListenerLimits
from ...wire.digest import Algorithm


class ConsumerInterfaceConfig(ConfigModel):
    listen: Address = Address("127.0.0.1", 8443)
    """One port serves HKS1 and HKS2."""
    digest_algorithm: Algorithm = "SHA-256"
    """MD5 is for clients that know nothing better."""
    limits: ListenerLimits = ListenerLimits(max_connections=200)
