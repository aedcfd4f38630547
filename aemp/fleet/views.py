"""The fleet's state as operators see it."""

from ...wire.messages import Phase
from .models import GroupView, SiteView, moment
from .state import Fleet, Site
from .timeline import outlook


def site_view(fleet: Fleet, site: Site, gateway_id: str, now_s: float) -> SiteView:
    order, report = site.current, site.flexibility
    coming = next(outlook(site.orders, now_s), None) if site.next_change_s else None
    return SiteView(
        name=site.name,
        gateway_id=gateway_id,
        transformer=site.config.transformer,
        substation=site.config.substation,
        yellow_w=fleet.contractual_w(site, Phase.YELLOW),
        red_w=fleet.contractual_w(site, Phase.RED),
        connected=site.connected,
        phase=phase_of(site),
        max_w=order.max_w if order else None,
        min_w=order.min_w if order else None,
        command=order.command if order else None,
        acknowledged=site.acknowledged,
        next_change=moment(coming[0]) if coming else None,
        power_w=site.power_w,
        power_at=moment(site.power_at_s),
        obeys=site.obeys,
        reducible_w=report.reducible_w if report else None,
        increasable_w=report.increasable_w if report else None,
    )


def phase_of(site: Site) -> Phase:
    return site.current.phase if site.current else Phase.GREEN


def group_views(fleet: Fleet) -> list[GroupView]:
    """The whole fleet first, then each substation followed by its transformers."""
    members: dict[tuple[str | None, str | None], list[Site]] = {}
    for site in fleet.sites.values():
        substation, transformer = site.config.substation, site.config.transformer
        if substation:
            members.setdefault((substation, None), []).append(site)
        if transformer:
            members.setdefault((substation, transformer), []).append(site)
    totals = fleet.totals
    views = [_summed(GroupView(kind="fleet", name="all sites"), list(fleet.sites.values()))]
    sums = [totals.total]
    for key in sorted(members, key=lambda key: (key[0] or "", key[1] or "")):
        substation, transformer = key
        kind, name = ("transformer", transformer) if transformer else ("substation", str(substation))
        views.append(_summed(GroupView(kind=kind, name=name, substation=substation), members[key]))
        sums.append((totals.transformers if transformer else totals.substations)[name])
    for view, flexible in zip(views, sums, strict=True):
        view.reducible_w, view.increasable_w = flexible.reducible_w, flexible.increasable_w
    return views


def _summed(view: GroupView, sites: list[Site]) -> GroupView:
    connected = [site for site in sites if site.connected]
    view.sites, view.connected = len(sites), len(connected)
    view.obeying = sum(site.obeys is True for site in connected)
    view.violating = sum(site.obeys is False for site in sites)
    view.power_w = sum(site.power_w or 0 for site in connected)
    for site in sites:
        view.phases[phase_of(site)] += 1
    return view
