"""From an operator's request to a command and its orders. Nothing is changed here."""

from collections.abc import Iterable, Mapping

from ...base.config_faults import suggest
from ...base.errors import InputError
from ...wire.messages import Phase
from .commands import Command, Group
from .config import Terms, contractual_w
from .models import FAR_ABOVE_CONTRACT, PhaseRequest, Preview
from .order import Order
from .site import Site
from .timeline import ordered_at

MAX_ORDERS_A_SITE = 200  # Each makes at most two announcements.
_MAX_AHEAD_S = 366 * 86_400


class NotFoundError(InputError):
    """No such site, group or command."""


def not_found(kind: str, name: str, known: Iterable[str]) -> NotFoundError:
    meant = suggest(name, known)
    return NotFoundError(f"there is no {kind} {name[:100]!r}" + (f"; did you mean {meant!r}?" if meant else ""))


def members(enrolled: Mapping[str, Site], transformer: str | None, substation: str | None) -> list[Site]:
    sites = list(enrolled.values())
    for kind, name in (("substation", substation), ("transformer", transformer)):
        if name is not None:
            known = {each for site in sites if (each := getattr(site.config, kind))}
            if name not in known:
                raise not_found(kind, name, known)
            sites = [site for site in sites if getattr(site.config, kind) == name]
    return sites


def draft(
    request: PhaseRequest,
    enrolled: Mapping[str, Site],
    terms: Terms,
    number: int,
    sequence: int,
    issuer: str,
    now_s: float,
) -> tuple[Command, list[Site], list[Order]]:
    target, group, sites = _resolve(request, enrolled)
    start_s = max(now_s, request.start.timestamp()) if request.start else now_s
    end_s = request.end.timestamp() if request.end else None
    if end_s is not None and end_s <= now_s:
        raise InputError(f"the end, {request.end}, has passed")
    if (end_s or start_s) > now_s + _MAX_AHEAD_S:
        raise InputError("a command begins and ends within a year, or has no end")
    quota = (request.max_w, request.min_w, request.quotas_w)
    command = Command(
        number, request.phase, target, issuer, now_s, start_s, end_s, request.request_id, sequence, group, *quota
    )
    if request.substation:
        command.transformers = sorted({name for site in sites if (name := site.config.transformer)})
    if request.transformer:
        command.substations = sorted({name for site in sites if (name := site.config.substation)})
    orders = command.orders_for(sites, terms)
    if request.min_w is not None and (low := min(orders, key=lambda order: order.allowed_w)).allowed_w < request.min_w:
        raise InputError(f"min_w is above the quota of site {low.site}, {low.max_w:g} W")
    # A plain command for now is never refused for the sake of those for later.
    if (end_s or start_s > now_s) and len(
        (full := max(sites, key=lambda site: len(site.orders))).orders
    ) >= MAX_ORDERS_A_SITE:
        raise InputError(f"site {full.name} has {len(full.orders)} open commands; cancel some first")
    return command, sites, orders


def preview(request: PhaseRequest, enrolled: Mapping[str, Site], terms: Terms, sequence: int, now_s: float) -> Preview:
    command, sites, orders = draft(request, enrolled, terms, 0, sequence, "", now_s)
    loosened = far_above = 0
    for site, order in zip(sites, orders, strict=True):
        before, after = (ordered_at(each, command.start_s) for each in (site.orders, [*site.orders, order]))
        loosened += site.in_doubt or after.is_looser_than(before.max_w, before.min_w)
        contract_w = max(contractual_w(terms, site.config, phase) for phase in (Phase.YELLOW, Phase.RED))
        far_above += order.max_w is not None and order.max_w > FAR_ABOVE_CONTRACT * contract_w
    highest_w = max((order.max_w for order in orders if order.max_w is not None), default=None)
    return Preview(sites=len(sites), loosened_sites=loosened, highest_w=highest_w, sites_far_above_contract=far_above)


def _resolve(request: PhaseRequest, enrolled: Mapping[str, Site]) -> tuple[str, Group | None, list[Site]]:
    if request.all or request.transformer is not None or request.substation is not None:
        sites = members(enrolled, request.transformer, request.substation)
        kind = "all" if request.all else "transformer" if request.transformer else "substation"
        group = Group(kind, request.transformer or request.substation)
        target = "all sites" if request.all else f"{kind} {group.name}"
    else:
        names = dict.fromkeys(request.sites or request.quotas_w)
        if unknown := [name for name in names if name not in enrolled]:
            raise not_found("site", unknown[0], enrolled)
        group, sites = None, [enrolled[name] for name in names]
        target = ", ".join(names) if len(sites) <= 3 else f"{len(sites)} sites"
    if not sites:
        raise InputError("no site is enrolled")
    if request.quotas_w and (outside := request.quotas_w.keys() - {site.name for site in sites}):
        raise InputError(f"quotas_w names {min(outside)!r}, which is not among the command's sites")
    return target, group, sites
