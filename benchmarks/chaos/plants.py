"""Bugs to plant in the programs, which show that each judgement of the chaos run can fail."""

import asyncio
import os
import resource
import shutil
from dataclasses import replace

from smgwkit.aemp import health
from smgwkit.aemp.fleet.commands import GroupCommands
from smgwkit.aemp.fleet.order import Order
from smgwkit.aemp.fleet.state import Fleet
from smgwkit.aemp.fleet.verdicts import Judge
from smgwkit.aemp.front.guard import receipt_for
from smgwkit.aemp.sites.exchange import Exchange
from smgwkit.aemp.sites.traffic_light import TrafficLight
from smgwkit.aemp.storage.store import Batch
from smgwkit.aemp.storage.store import Store as AempStore
from smgwkit.base.errors import RefusedError
from smgwkit.ems.control import sharing
from smgwkit.ems.control.limits import Limits
from smgwkit.ems.control.sharing import Sharing
from smgwkit.ems.devices.wallboxes.charge_point import ChargePoint
from smgwkit.ems.devices.wallboxes.keba.driver import KebaWallbox
from smgwkit.ems.loop.limit_keeper import LimitKeeper
from smgwkit.ems.records.store import Store as EmsStore
from smgwkit.gateway.profile_store import ProfileStore
from smgwkit.link.protection import SiteProtection
from smgwkit.wire.obedience import Sample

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


def _nothing(*_):
    return None


def _stagger_each_command(real, order, at_s):
    return real(replace(order, ordered_start_s=order.start_s, ordered_end_s=order.end_s), at_s)


def _obey_by_any_reading(real, judge, site, status, now_s):
    if (order := site.current) and status.power_w is not None and status.power_w <= order.allowed_w:
        order.obeyed, order.acknowledged_s = order.obeyed or Sample(now_s, status.power_w), now_s
        judge._changed(order)
    return real(judge, site, status, now_s)


def _obey_by_the_last_reading(real, judge, site, *arguments):
    real(judge, site, *arguments)
    if (order := site.current) and site.power_w is not None and site.power_w <= order.allowed_w:
        order.obeyed = order.obeyed or Sample(site.power_at_s, site.power_w)


def _count_from_sending(real, judge, site, status, now_s):
    if order := site.current:
        order.delivered_s = order.sent_s
    return real(judge, site, status.model_copy(update={"grid_id": None}), now_s)


def _end_orders_of_absent_sites(real, fleet, configs, now_s):
    changed = real(fleet, configs, now_s)
    for site in fleet.absent.values():
        site.orders.clear()
        site.settle(now_s)
    return changed


def _confirm_at_once(real, exchange, site, kind, data):
    if kind == "status" and not exchange._recorder.error:
        exchange._confirm(site, receipt_for(data), Batch())
    real(exchange, site, kind, data)


def _confirm_what_is_refused(_real, exchange, site, kind, data):
    if not exchange._recorder.error:
        exchange._handle(site, kind, data)
        exchange._recorder.save(lambda: exchange._confirm(site, receipt_for(data), Batch()))


def _take_turns_at_any_lead(_real, served, waiting, now):
    return sorted((*served, *waiting), key=lambda device: -device.urgency(now))


def _forget_unheard(real, point):
    return real(point) if point.reading.is_known else 0


# For each: a class or module, its method, and what is called in its place with the real method as first argument.
PLANTS = {
    "gap-after-red": (Order, "is_ordered_at", _stagger_each_command),
    "obeyed-unacknowledged": (Judge, "observe", _obey_by_any_reading),
    "obeyed-by-old-reading": (Judge, "acknowledge", _obey_by_the_last_reading),
    "late-is-violated": (Judge, "observe", _count_from_sending),
    "absence-ends-orders": (Fleet, "enrol", _end_orders_of_absent_sites),
    "nothing-learnt": (Fleet, "_learn", _nothing),
    "loss-unnoticed": (Fleet, "suspect_loss", _nothing),
    "newcomer-unbound": (GroupCommands, "of", lambda *_: []),
    "unheard-is-idle": (ChargePoint, "held_w", _forget_unheard),
    "restless-hand-overs": (sharing, "in_turn", _take_turns_at_any_lead),
    "rise-does-not-wait": (Sharing, "_hold_back_rises", _nothing),
    "confirmed-before-stored": (Exchange, "_handle_reading", _confirm_at_once),
    "stale-is-confirmed": (Exchange, "_handle_reading", _confirm_what_is_refused),
    "refusals-unreported": (health, "problem_of", _nothing),
    "overshoot": (Limits, "demand_of", _overshoot),
    "box-unguarded": (KebaWallbox, "set", lambda real, box, new: real(box, replace(new, limited=False, cut_s=None))),
    "limit-not-resumed": (LimitKeeper, "restore", _nothing),
    "ems-stores-nothing": (EmsStore, "put", _nothing),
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
    if isinstance(real, property):
        setattr(owner, method, property(lambda self: bug(real.fget, self)))
    else:
        setattr(owner, method, lambda *arguments: bug(real, *arguments))
