"""A feeder to try the commands on: Kerber's village network, on an evening when many cars charge."""

from datetime import datetime, timedelta
from importlib import import_module
from pathlib import Path

from ..base.documents.reading import dump_yaml
from ..base.errors import InputError
from ..base.files import require_writable, write_atomically
from .network_file import pandapower, quietly

_CAR_MW = 0.011


def write_example(folder: Path, now: datetime) -> list[Path]:
    """Write a network, generated meter values for `now` and the day before, and a config for the control loop."""
    paths = [folder / name for name in ("network.json", "measurements.csv", "control.yaml")]
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]} exists already; choose another folder")
    require_writable(paths[0])
    today, yesterday = (moment.isoformat(timespec="minutes") for moment in (now, now - timedelta(days=1)))
    with quietly():
        net = import_module("pandapower.networks").create_kerber_dorfnetz()
        net.load["p_mw"], net.load["q_mvar"] = 0.0015, 0.0005
        network_json = pandapower.to_json(net)
        lines = ["time,element,id,side,quantity,value"]
        for index in net.load.index:
            lines += [f"{yesterday},load,{index},,p_kw,1.5", f"{yesterday},load,{index},,q_kvar,0.5"]
        with_car = net.load.index[::2]
        net.load.loc[with_car, "p_mw"] += _CAR_MW
        pandapower.runpp(net, numba=False)
    station, lowest = net.res_trafo.iloc[0], net.res_bus.vm_pu.idxmin()
    lines += [
        f"{today},trafo,0,lv,p_kw,{1000 * station.p_lv_mw:.1f}",
        f"{today},trafo,0,lv,q_kvar,{1000 * station.q_lv_mvar:.1f}",
        f"{today},trafo,0,lv,v_pu,{station.vm_lv_pu:.4f}",
        f"{today},bus,{lowest},,v_pu,{net.res_bus.vm_pu[lowest]:.4f}",
    ]
    config = {
        "version": 1,
        "network": paths[0].name,
        "measurements": paths[1].name,
        "aemp": {"url": "http://127.0.0.1:8080", "token": "one of the web.tokens of your aEMP"},
        "sites": {f"house-{index}": {"bus": net.bus.name[net.load.bus[index]]} for index in with_car},
    }
    for path, content in zip(paths, (network_json, "\n".join(lines) + "\n", dump_yaml(config)), strict=True):
        write_atomically(path, content, private=path.suffix == ".yaml")
    return paths
