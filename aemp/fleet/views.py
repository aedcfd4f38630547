"""The fleet's state as operators see it."""

from ...base.text import printable
from ...wire.messages import Acknowledgement, GridState, Held, Phase, Status
from .config import contractual_w
from .models import Begun, GroupView, PhaseRequest, Preview, Recovery, SiteView, moment
from .order import Order
from .requests import draft
from .site import Site
from .state import Fleet
from .timeline import Ruling, finished, ordered_at

# By default a site reports every quarter of an hour, and every minute under a limit.
READING_LASTS_S = 1800
_LIMITED_READING_LASTS_S = 300
# What begins this soon may have begun by the time that a command is carried out.
_ABOUT_TO_BEGIN_S = 1
# Without these a site cannot be steered, or not be seen to obey.
_STEERING_KINDS = (GridState.kind, Held.kind, Acknowledgement.kind, Status.kind)


def site_view(fleet: Fleet, site: Site, gateway_id: str, now_s: float) -> SiteView:
    order, report, coming = site.current, site.flexibility, next(site.coming(now_s), None)
    stale = _is_stale(fleet, site, now_s)
    return SiteView(
        name=site.name,
        gateway_id=gateway_id,
        transformer=site.config.transformer,
        substation=site.config.substation,
        yellow_w=contractual_w(fleet.terms, site.config, Phase.YELLOW),
        red_w=contractual_w(fleet.terms, site.config, Phase.RED),
        connected=site.connected,
        phase=site.ruling.phase,
        max_w=site.ruling.max_w,
        min_w=site.ruling.min_w,
        command=order.command if order else None,
        acknowledged=site.acknowledged,
        next_change=moment(coming[0]) if coming else None,
        power_w=site.power_w,
        power_at=moment(site.power_at_s),
        obeys=_obeys(site, stale),
        reducible_w=report.reducible_w if report else None,
        increasable_w=report.increasable_w if report else None,
        flexibility_at=moment(_flexibility_at_s(site)),
        estimated_w=site.estimated_w,
        problem=problem_of(fleet, site, now_s),
        in_doubt=site.in_doubt,
        stale=stale,
    )


def begun_views(site: Site, now_s: float) -> list[Begun]:
    return [
        Begun(
            command=order.command,
            phase=order.phase,
            max_w=order.max_w,
            min_w=order.min_w,
            end=moment(order.ordered_end_s),
            learnt=order.is_learnt,
        )
        for order in sorted(_begun(site, now_s), key=lambda order: order.sequence)
    ]


def unwanted_easing(fleet: Fleet, request: PhaseRequest, now_s: float) -> str | None:
    """What the request would ease against its `may_ease`."""
    if request.may_ease is None:
        return None
    _, sites, orders = draft(request, fleet.sites, fleet.terms, 0, fleet.memory.revision + 1, "", now_s)
    for site, new in zip(sites, orders, strict=True):
        if site.in_doubt:
            return f"site {site.name} is in doubt, so this might ease a limit that it holds"
        for old in _begun(site, now_s):
            min_w = None if old.min_w is None else min(old.min_w, new.allowed_w)
            if old.command not in request.may_ease and Ruling(new, new.min_w).is_looser_than(old.max_w, min_w):
                return f"this would ease command {old.command} at site {site.name}, which may_ease does not name"
    return None


def _begun(site: Site, now_s: float) -> list[Order]:
    over = finished(site.orders, now_s)
    return [each for each in site.orders if each.ordered_start_s <= now_s + _ABOUT_TO_BEGIN_S and each not in over]


def phase_of(site: Site) -> Phase | None:
    return None if site.in_doubt else site.ruling.phase


def problem_of(fleet: Fleet, site: Site, now_s: float) -> str | None:
    """Why commands do not take hold at a connected site."""
    if not site.connected:
        return None
    if site.troubles and (causes := [site.troubles[kind] for kind in _STEERING_KINDS if kind in site.troubles]):
        return printable(causes[0])
    overdue_s = now_s - fleet.terms.obey_within_seconds
    if fleet.withholds_state(site):
        is_overdue = max(site.revision, fleet.memory.doubted) / 1000 < overdue_s
        return "it is in doubt and has not said what it holds, so it gets no grid state" if is_overdue else None
    if site.acknowledged:
        return None
    for order in site.orders:
        if order.sent_s is None and order.revision / 1000 < overdue_s:  # A revision is a time in milliseconds.
            return f"command {order.command} could not be sent to it, although it is connected"
        if order.acknowledged_s is None and order.sent_s is not None and order.sent_s < overdue_s:
            return f"it has not acknowledged command {order.command}"
    if not site.orders or any(order.acknowledged_s is None for order in site.orders):
        return None
    # A cancellation or an end changes the state without a new command.
    if site.awaited_s is not None:
        cause, since_s = "it has not acknowledged its grid state", site.awaited_s
    else:
        cause, since_s = "its grid state could not be sent to it, although it is connected", site.revision / 1000
    return cause if since_s < overdue_s else None


def cancellation_preview(fleet: Fleet, command: int, now_s: float) -> Preview:
    """The sites that have the command, and those among them that would be allowed more without it."""
    sites = loosened = 0
    for site in (*fleet.sites.values(), *fleet.absent.values()):
        if order := next((each for each in site.orders if each.command == command), None):
            at_s = max(now_s, order.ordered_start_s)
            before = ordered_at(site.orders, at_s)
            after = ordered_at([each for each in site.orders if each is not order], at_s)
            sites += 1
            loosened += after.is_looser_than(before.max_w, before.min_w)
    return Preview(sites=sites, loosened_sites=loosened, highest_w=None, sites_far_above_contract=0)


def recovery_view(fleet: Fleet) -> Recovery:
    memory, sites = fleet.memory, fleet.sites.values()
    doubted = [site.name for site in sites if site.in_doubt]
    asked = sites if memory.asked_s is not None else ()
    learnt = sorted({order.command for site in asked for order in site.orders if order.is_learnt})
    if not (doubted or learnt or memory.doubts_newcomers):
        return Recovery()
    return Recovery(needed=True, since=moment(memory.asked_s), learnt_commands=learnt, sites_in_doubt=doubted)


def group_views(fleet: Fleet, now_s: float) -> list[GroupView]:
    """The whole fleet first, then each substation followed by its transformers."""
    members: dict[tuple[str | None, str | None], list[Site]] = {}
    for site in fleet.sites.values():
        substation, transformer = site.config.substation, site.config.transformer
        if substation:
            members.setdefault((substation, None), []).append(site)
        if transformer:
            members.setdefault((substation, transformer), []).append(site)
    totals, everyone = fleet.totals, list(fleet.sites.values())
    troubled = {site for site in everyone if problem_of(fleet, site, now_s)}
    stale = {site for site in everyone if _is_stale(fleet, site, now_s)}
    views = [_summed(GroupView(kind="fleet", name="all sites"), everyone, troubled, stale)]
    sums = [totals.total]
    for key in sorted(members, key=lambda key: (key[0] or "", key[1] or "")):
        substation, transformer = key
        kind, name = ("transformer", transformer) if transformer else ("substation", str(substation))
        views.append(_summed(GroupView(kind=kind, name=name, substation=substation), members[key], troubled, stale))
        sums.append((totals.transformers if transformer else totals.substations)[name])
    for view, flexible in zip(views, sums, strict=True):
        view.reducible_w, view.increasable_w = flexible.reducible_w, flexible.increasable_w
    return views


def _summed(view: GroupView, sites: list[Site], troubled: set[Site], stale: set[Site]) -> GroupView:
    connected = [site for site in sites if site.connected]
    view.sites, view.connected = len(sites), len(connected)
    view.obeying = sum(_obeys(site, site in stale) is True for site in connected)
    view.violating = sum(site.obeys is False for site in sites)
    view.troubled = len(troubled.intersection(connected))
    readings = [(site.power_at_s, site.power_w) for site in connected if site.power_w is not None and site not in stale]
    view.power_w, view.unmeasured = sum(power_w for _, power_w in readings), len(connected) - len(readings)
    view.oldest_power_at = moment(min((at_s for at_s, _ in readings if at_s is not None), default=None))
    reports_s = [at_s for site in connected if (at_s := _flexibility_at_s(site)) is not None]
    view.without_flexibility = len(connected) - len(reports_s)
    view.oldest_flexibility_at = moment(min(reports_s, default=None))
    phases = [phase_of(site) for site in sites]
    view.phases, view.in_doubt = {phase: phases.count(phase) for phase in Phase}, phases.count(None)
    return view


def _is_stale(fleet: Fleet, site: Site, now_s: float) -> bool:
    if site.power_at_s is None:
        return False
    if now_s - site.power_at_s > (READING_LASTS_S if site.ruling.max_w is None else _LIMITED_READING_LASTS_S):
        return True
    if site.power_w is None or site.flexibility is None:
        return False
    # Flexibility is reported at once. If the site can now shed more than it last drew, its power has changed.
    has_risen = site.flexibility.reducible_w > max(site.power_w, 0) + fleet.terms.tolerance_w
    return has_risen and (_flexibility_at_s(site) or 0) > site.power_at_s


def _obeys(site: Site, stale: bool) -> bool | None:
    """Age takes good news away, but not bad news."""
    return None if site.obeys and (stale or site.in_doubt) else site.obeys


def _flexibility_at_s(site: Site) -> float | None:
    """By our clock."""
    return site.flexibility.at.timestamp() - site.skew_s if site.flexibility else None
