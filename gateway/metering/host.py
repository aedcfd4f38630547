"""The parts of the gateway that its metering side works with."""

from collections.abc import Callable
from dataclasses import dataclass

from ...link.tunnel.credentials import Trust
from ...profiles.models.connections import ProfileSet
from ...profiles.models.schedule import GatewayEvent
from ..dialler import Dialler
from ..keys import Keys
from ..logbook import Logbook
from ..profile_store import ProfileStore


@dataclass(frozen=True)
class Host:
    profile_store: ProfileStore
    keys: Keys
    trust: Trust
    dialler: Dialler
    logbook: Logbook
    emit: Callable[[GatewayEvent], object]

    @property
    def profiles(self) -> ProfileSet:
        return self.profile_store.current
