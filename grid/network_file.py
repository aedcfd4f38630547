"""Where pandapower meets our own network: reading its JSON files, and taking over its admittance matrices."""

import copy
import json
import logging
import math
import warnings
from collections.abc import Generator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.text import decode_text, read_bytes
from .network import Element, Network, Terminal
from .numerics import sparse

pandapower: Any = import_module("pandapower")
pandas: Any = import_module("pandas")

MAX_NETWORK_BYTES = 50_000_000
MAX_BUSES = 2000

DEVICE_TABLES = ("load", "sgen", "gen", "storage", "motor", "asymmetric_load", "asymmetric_sgen")
_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
_UNSUPPORTED_TABLES = ("dcline", "line_dc", "ssc", "svc", "tcsc", "vsc", "ward", "xward")
_OTHER_TABLES = ("bus", "ext_grid", "shunt", "switch", "shunt_characteristic_table", "trafo_characteristic_table")


@contextmanager
def quietly() -> Generator[None]:
    """Hide pandapower's advice about numba and pandas' deprecations, on which no user of ours can act."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)


def empty_network() -> Any:
    """Copying one takes a tenth of the time that pandapower needs to make one."""
    return copy.deepcopy(_empty_network())


@cache
def _empty_network() -> Any:
    return pandapower.create_empty_network()


def read_network(path: Path | str) -> Network:
    """Read a file written by `pandapower.to_json`."""
    return network_from_pandapower(read_tables(Path(path)), str(path))


def read_tables(path: Path) -> Any:
    """The file as pandapower's own kind of network."""
    data = read_bytes(path, max_bytes=MAX_NETWORK_BYTES)
    if data.startswith((b"\x80", b"PK")) or path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise InputError(f"{path}: pickle and Excel files are not read; save the network with pandapower.to_json")
    try:
        document = json.loads(decode_text(data, str(path)))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not JSON ({error}); save the network with pandapower.to_json") from None
    try:
        with quietly():
            return _plain_tables(document)
    except Exception as error:  # pandas and pandapower raise every kind of error for a damaged table.
        raise InputError(f"{path}: not a network as pandapower.to_json writes it ({error!r:.200})") from None


def _plain_tables(document: Any) -> Any:
    """Take numbers and text only. pandapower's own reader imports the modules and opens the files that a file names."""
    content = document["_object"]
    content = json.loads(content) if isinstance(content, str) else content
    net = empty_network()
    for name in ("version", "format_version"):
        net[name] = str(content.get(name, content["version"]))
    for name in ("f_hz", "sn_mva"):
        number = content[name]
        net[name] = float(number if isinstance(number, int | float) else number["_object"])
    for name in (*_OTHER_TABLES, *DEVICE_TABLES, *_BRANCH_TABLES, *_UNSUPPORTED_TABLES):
        if name in content:
            table = json.loads(content[name]["_object"])
            frame = pandas.DataFrame(table["data"], pandas.Index(table["index"], dtype="int64"), table["columns"])
            if not frame.index.is_unique:
                raise ValueError(f"the table {name} has an index twice")
            types = {column: kind for column, kind in content[name].get("dtype", {}).items() if column in frame}
            net[name] = frame.astype(types, errors="ignore")
    pandapower.convert_format(net)
    return net


def network_from_pandapower(net: Any, source: str = "the network") -> Network:
    """Take over topology, tap positions and ratings. The powers in `net` are not used, and `net` is not changed."""
    if len(net.bus) > MAX_BUSES:
        raise InputError(f"{source}: {len(net.bus):,} buses are past the limit of {MAX_BUSES:,}; cut out one feeder")
    try:
        for table in _UNSUPPORTED_TABLES:
            if table in net and net[table].in_service.any():
                raise InputError(f"{source}: elements of the table {table} are not supported")
        if not net.ext_grid.in_service.any():
            raise InputError(f"{source}: no ext_grid is in service, so nothing feeds the network")
        with quietly():
            idle = copy.deepcopy(net)
            for table in DEVICE_TABLES:
                idle[table]["in_service"] = False
            pandapower.runpp(idle, numba=False, lightsim2grid=False, calculate_voltage_angles=True)
            network = _convert(net, idle)
    except InputError:
        raise
    except Exception as error:  # As above.
        raise InputError(f"{source}: pandapower cannot solve it even without load ({error!r:.200})") from None
    if not network.terminals:
        raise InputError(f"{source}: no line or transformer is energised")
    return network


def _elements(net: Any, table: str) -> list[Element]:
    names = net[table].name.items()
    return [Element(table, int(index), "" if pandas.isna(name) else str(name).strip()) for index, name in names]


def _convert(net: Any, solved: Any) -> Network:
    case, node_of = solved._ppc["internal"], solved._pd2ppc_lookups["bus"]
    size = len(case["bus"])
    nodes = {bus: int(node_of[bus.index]) for bus in _elements(net, "bus")}
    occupied: set[int] = set()
    for table in DEVICE_TABLES:
        for element, bus, in_service in zip(_elements(net, table), net[table].bus, net[table].in_service, strict=True):
            if in_service:
                nodes[element] = int(node_of[bus])
                occupied.add(int(bus))
    terminals, rows = _terminals(solved)
    return Network(
        base_kva=1000 * float(case["baseMVA"]),
        admittances=sparse.csr_matrix(case["Ybus"]),
        no_load_voltages=np.array(case["V"]),
        nominal_kv=np.array(case["bus"][:, 9].real),
        slacks=np.array(case["ref"], dtype=np.intp),
        terminals=terminals,
        terminal_admittances=sparse.vstack([case["Yf"], case["Yt"]]).tocsr()[rows],
        nodes={element: node for element, node in nodes.items() if 0 <= node < size},
        occupied_buses=occupied,
        elements=[each for table in ("bus", *DEVICE_TABLES, *_BRANCH_TABLES) for each in _elements(net, table)],
    )


def _terminals(net: Any) -> tuple[list[Terminal], list[int]]:
    """The ends of all energised branches, and their rows in the "from" matrix with the "to" matrix below it."""
    case = net._ppc["internal"]
    row_of = np.cumsum(case["branch_is"]) - 1
    terminals: list[Terminal] = []
    rows: list[int] = []
    for table in _BRANCH_TABLES:
        for place, (branch, values) in enumerate(zip(_elements(net, table), net[table].itertuples(), strict=True)):
            for block, end, side, rated_ka in _ends(table, values):
                position = net._pd2ppc_lookups["branch"][table][0] + block * len(net[table]) + place
                if case["branch_is"][position]:
                    row = int(row_of[position])
                    node, far_node = (int(case["branch"][row, column].real) for column in (end, 1 - end))
                    rated_pu = rated_ka * math.sqrt(3) * case["bus"][node, 9].real / case["baseMVA"]
                    terminals.append(Terminal(branch, side, node, far_node, rated_pu if rated_pu > 0 else math.inf))
                    rows.append(row + end * len(case["branch"]))
    return terminals, rows


def _ends(table: str, values: Any) -> list[tuple[int, int, str, float]]:
    """For each end: which of the element's branches, which end of that, the side's name, and the rated kA."""

    def winding_ka(side: str, rated_mva: float) -> float:
        return rated_mva / (math.sqrt(3) * getattr(values, f"vn_{side}_kv"))

    if table == "trafo3w":
        sides = enumerate(("hv", "mv", "lv"))
        return [(n, min(n, 1), side, winding_ka(side, getattr(values, f"sn_{side}_mva"))) for n, side in sides]
    if table == "trafo":
        rated_mva = values.sn_mva * values.parallel * values.df
        return [(0, end, side, winding_ka(side, rated_mva)) for end, side in enumerate(("hv", "lv"))]
    rated_ka = values.max_i_ka * values.parallel * values.df if table == "line" else math.inf
    return [(0, 0, "from", rated_ka), (0, 1, "to", rated_ka)]
