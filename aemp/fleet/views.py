"""The fleet's state as operators see it."""

from ...wire.messages import Acknowledgement, GridState, Held, Phase, Status
from .config import contractual_w
from .models import GroupView, Recovery, SiteView, moment
from .site import Site
from .state import Fleet

# Without these a site cannot be steered, or not be seen to obey.
_STEERING_KINDS = (GridState.kind, Held.kind, Acknowledgement.kind, Status.kind)


def site_view(fleet: Fleet, site: Site, gateway_id: str, now_s: float) -> SiteView:
    order, report, coming = site.current, site.flexibility, next(site.coming(now_s), None)
    return SiteView(
        name=site.name,
        gateway_id=gateway_id,
        transformer=site.config.transformer,
        substation=site.config.substation,
        yellow_w=contractual_w(fleet.terms, site.config, Phase.YELLOW),
        red_w=contractual_w(fleet.terms, site.config, Phase.RED),
        connected=site.connected,
        phase=phase_of(site),
        max_w=site.ruling.max_w,
        min_w=site.ruling.min_w,
        command=order.command if order else None,
        acknowledged=site.acknowledged,
        next_change=moment(coming[0]) if coming else None,
        power_w=site.power_w,
        power_at=moment(site.power_at_s),
        obeys=site.obeys,
        reducible_w=report.reducible_w if report else None,
        increasable_w=report.increasable_w if report else None,
        flexibility_at=report.at if report else None,
        estimated_w=site.estimated_w,
        problem=problem_of(fleet, site, now_s),
        in_doubt=site.in_doubt,
    )


def phase_of(site: Site) -> Phase:
    return site.ruling.phase


def problem_of(fleet: Fleet, site: Site, now_s: float) -> str | None:
    """Why commands do not take hold at a connected site."""
    if not site.connected:
        return None
    if site.troubles and (causes := [site.troubles[kind] for kind in _STEERING_KINDS if kind in site.troubles]):
        return causes[0]
    if site.acknowledged:
        return None
    overdue_s = now_s - fleet.terms.obey_within_seconds
    owed = [each for each in site.orders if each.acknowledged_s is None and (each.sent_s or now_s) < overdue_s]
    return f"it has not acknowledged command {owed[0].command}" if owed else None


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
    totals, troubled = fleet.totals, {site for site in fleet.sites.values() if problem_of(fleet, site, now_s)}
    views = [_summed(GroupView(kind="fleet", name="all sites"), list(fleet.sites.values()), troubled)]
    sums = [totals.total]
    for key in sorted(members, key=lambda key: (key[0] or "", key[1] or "")):
        substation, transformer = key
        kind, name = ("transformer", transformer) if transformer else ("substation", str(substation))
        views.append(_summed(GroupView(kind=kind, name=name, substation=substation), members[key], troubled))
        sums.append((totals.transformers if transformer else totals.substations)[name])
    for view, flexible in zip(views, sums, strict=True):
        view.reducible_w, view.increasable_w = flexible.reducible_w, flexible.increasable_w
    return views


def _summed(view: GroupView, sites: list[Site], troubled: set[Site]) -> GroupView:
    connected = [site for site in sites if site.connected]
    view.sites, view.connected = len(sites), len(connected)
    view.obeying = sum(site.obeys is True for site in connected)
    view.violating = sum(site.obeys is False for site in sites)
    view.troubled = sum(site in troubled for site in connected)
    readings = [(site.power_at_s, site.power_w) for site in connected if site.power_w is not None]
    view.power_w, view.unmeasured = sum(power_w for _, power_w in readings), len(connected) - len(readings)
    view.oldest_power_at = moment(min((at_s for at_s, _ in readings if at_s is not None), default=None))
    for site in sites:
        view.phases[phase_of(site)] += 1
    return view
