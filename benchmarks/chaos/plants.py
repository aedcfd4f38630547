"""Bugs to plant in the programs, which show that each judgement of the chaos run can fail."""

import asyncio
import os
import resource
import shutil
from dataclasses import replace

from smgwkit.aemp.sites.traffic_light import TrafficLight
from smgwkit.aemp.storage.store import Store as AempStore
from smgwkit.base.errors import RefusedError
from smgwkit.ems.control.limits import Limits
from smgwkit.ems.devices.wallboxes.keba.driver import KebaWallbox
from smgwkit.ems.loop.limit_keeper import LimitKeeper
from smgwkit.ems.records.store import Store as EmsStore
from smgwkit.gateway.profile_store import ProfileStore
from smgwkit.link.protection import SiteProtection

_leaked = []


def _overshoot(real, limits, *arguments):
    demand = real(limits, *arguments)
    return replace(demand, max_w=demand.max_w * 1.05) if demand.max_w else demand


def _lose(what):
    def write(real, store, batch):
        real(store, replace(batch, **{what: []}))

    return write


def _leak(make):
    def acknowledged(real, *arguments):
        _leaked.append(make())
        real(*arguments)

    return TrafficLight, "_acknowledged", acknowledged


def _refuse(*_):
    raise RefusedError("planted")


def _crash(real, *arguments):
    asyncio.get_running_loop().call_soon(lambda: 1 / 0)
    real(*arguments)


def _ignore_red(real, keeper, source, order):
    is_full = resource.getrlimit(resource.RLIMIT_FSIZE)[0] == 0 or not shutil.disk_usage(keeper._store._folder).free
    if not (is_full and order.max_w == 0):
        real(keeper, source, order)


def _keep_quiet(_real, store, error):
    store.problem = str(error)


# For each: the class, its method, and what is called in its place with the real method as first argument.
PLANTS = {
    "overshoot": (Limits, "demand_of", _overshoot),
    "box-unguarded": (KebaWallbox, "set", lambda real, box, new: real(box, replace(new, limited=False, cut_s=None))),
    "limit-not-resumed": (LimitKeeper, "restore", lambda *_: None),
    "ems-stores-nothing": (EmsStore, "put", lambda *_: None),
    "readings-lost": (AempStore, "write", _lose("readings")),
    "commands-lost": (AempStore, "write", _lose("orders")),
    "profiles-lost": (ProfileStore, "_store", lambda real, store, new, first: first and real(store, new, first)),
    "task-leak": _leak(lambda: asyncio.create_task(asyncio.Event().wait())),
    "descriptor-leak": _leak(lambda: os.open(os.devnull, os.O_RDONLY)),
    "object-leak": _leak(lambda: [object() for _ in range(5000)]),
    "buffer-leak": _leak(lambda: b"x" * (4 << 20)),
    "deaf-when-full": (LimitKeeper, "set", _ignore_red),
    "quiet-when-full": (EmsStore, "_report", _keep_quiet),
    "keys-stuck": (SiteProtection, "handle_update", _refuse),
    "crash": (TrafficLight, "welcome", _crash),
}


def plant(name):
    owner, method, bug = PLANTS[name]
    real = getattr(owner, method)
    setattr(owner, method, lambda *arguments: bug(real, *arguments))
