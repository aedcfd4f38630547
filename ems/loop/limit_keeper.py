"""The one door through which every source sets its limit: obey it, plan for it, and keep it over a restart."""

import logging

from ...link.clock import Clock
from ...wire.messages import Phase
from ..control.config import Scope
from ..control.limits import Limits, Order
from ..records.store import Store
from .controller import Controller
from .replanning import Replanner

log = logging.getLogger(__name__)


class LimitKeeper:
    def __init__(
        self, limits: Limits, controller: Controller, replanner: Replanner, store: Store, clock: Clock
    ) -> None:
        self.limits = limits
        self._controller = controller
        self._replanner = replanner
        self._store = store
        self._clock = clock

    def set(self, source: str, order: Order | None) -> None:
        """Set or lift what one source demands. The devices' commands have left before anything else is done."""
        self.limits.set(source, order)
        if order and order.id is not None:
            self.limits.set(_until_heard(source), None)
        self._controller.update()
        self._replanner.replan()
        self._store.put(f"limit/{source}", order)
        self._log(source)

    def restore(self, source: str) -> None:
        """Take up what `source` demanded before the restart. Each source asks for this as it starts."""
        if not self._store.was_read:
            log.warning("%s: the stored limit cannot be read, so red holds until a new one comes", source)
            self.limits.set(source, Order(phase=Phase.RED, received_at=self._clock.now()))
        elif order := self._store.get(f"limit/{source}", Order):
            self.limits.set(source, order)
            self._log(source)

    def limit_until_heard(self, source: str, max_w: float, scope: Scope) -> None:
        """Call it after `restore`. Without a stored order, this limit holds until the source's first one comes."""
        if self._store.get(f"limit/{source}", Order) is None:
            log.warning("%s: nothing from it is stored, so %g W hold until it is heard", source, max_w)
            phase, now = Phase.YELLOW if max_w else Phase.RED, self._clock.now()
            self.limits.set(_until_heard(source), Order(phase=phase, max_w=max_w, scope=scope, received_at=now))

    def _log(self, source: str) -> None:
        if source not in self.limits.orders:
            log.info("%s: lifted", source)
            return
        demand, minimum_w = self.limits.demand_of(source, self._clock.now()), self.limits.minimum_w
        log.info("%s: %s, %s", source, demand.phase, "no limit" if demand.max_w is None else f"{demand.max_w:g} W")
        if demand.min_w is not None:
            log.info("%s: Pmin is %g W", source, demand.min_w)
        if minimum_w and demand.max_w is not None and demand.max_w < minimum_w:
            log.warning("%s: this is below the %g W that section 14a guarantees; it is obeyed", source, minimum_w)


def _until_heard(source: str) -> str:
    """A source of its own, so that it never passes for something that the aEMP has said."""
    return f"{source} first contact"
