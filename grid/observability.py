"""Whether a set of measurements fixes the network's state, judged on the topology alone."""

import numpy as np

from ..base.errors import InputError
from .network import Network
from .numerics import Floats, null_space, sparse
from .readings import Measurement

_NAMES_SHOWN = 8


class UnobservableError(InputError):
    """The measurements leave a part of the network's state open."""


def require_observable(network: Network, measurements: list[Measurement]) -> None:
    """Active power has to fix the angles, and reactive power with the voltages has to fix the magnitudes."""
    if not any(each.quantity == "v" for each in measurements):
        raise UnobservableError(
            "the network is unobservable: no voltage is known, live or from yesterday at this time; "
            "add one, best at the transformer"
        )
    # Unequal weights avoid the chance symmetries of equal ones, and keep real impedances' spread out of the rank.
    pattern = sparse.triu(abs(network.admittances), k=1).tocsr()
    pattern.data = np.random.default_rng(0).uniform(1, 2, pattern.nnz)
    weights = pattern + pattern.T
    balance = (sparse.diags(np.asarray(weights.sum(axis=1)).ravel()) - weights).tocsr()
    voltage_nodes = [node_of(network, each) for each in measurements if each.quantity == "v"]
    for quantity, name, anchors in (("p", "active", list(network.slacks)), ("q", "reactive", voltage_nodes)):
        powers = [each for each in measurements if each.quantity == quantity]
        known = {each.place for each in powers if each.where == "node"}
        if len(network.slacks) == 1 and known | set(network.slacks) == set(range(network.size)):
            continue
        identity = sparse.identity(network.size, format="csr")
        ends = [network.terminals[each.place] for each in powers if each.where == "terminal"]
        flows = identity[[end.node for end in ends]] - identity[[end.far_node for end in ends]]
        freedom: Floats = null_space(sparse.vstack([balance[sorted(known)], flows, identity[anchors]]).toarray())
        if freedom.size:
            open_power = np.abs(balance @ freedom).max(axis=1) > 1e-9
            open_power[network.slacks] = False
            if open_power.any():
                advice = f"add {freedom.shape[1]} or more values of {name} power there, live or from yesterday"
                raise _unobservable(network, open_power.tolist(), f"the {name} power", advice)
            raise _unobservable(network, (np.abs(freedom).max(axis=1) > 1e-9).tolist(), "the voltage", "add one there")


def node_of(network: Network, measurement: Measurement) -> int:
    return measurement.place if measurement.where == "node" else network.terminals[measurement.place].node


def _unobservable(network: Network, is_open: list[bool], what: str, advice: str) -> UnobservableError:
    names = [str(bus) for bus in network.buses if is_open[network.nodes[bus]]]
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return UnobservableError(
        f"the network is unobservable: nothing fixes {what} at {', '.join(names[:_NAMES_SHOWN])}{more}; {advice}"
    )
