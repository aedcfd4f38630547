"""Joins the relay of trades to the fleet and to the sites' messages."""

from ...link.clock import Clock
from ...wire.messages import Phase
from ..fleet.models import moment
from ..fleet.state import Fleet
from ..sites.exchange import Exchange
from .relay import TradeRelay, TradeRelayConfig


def relay_trades(config: TradeRelayConfig, fleet: Fleet, exchange: Exchange, clock: Clock) -> TradeRelay:
    sites = fleet.sites

    def quota_of(name: str) -> tuple[str, float] | None:
        order = sites[name].current if name in sites else None
        if order and order.phase is Phase.YELLOW and order.max_w is not None:
            return str(order.command), order.max_w
        return None

    def forward(sender: str, payload: bytes) -> None:
        for name, message in relay.receive(sender, payload, clock.now()):
            exchange.send(name, "trade", message)

    relay = TradeRelay(config, lambda name: name in sites and sites[name].connected, quota_of)
    exchange.on("trade", forward)
    fleet.judge.shift_w = lambda name, at_s: relay.shift_w(name, moment(at_s))
    fleet.judge.has_trades = True
    return relay
