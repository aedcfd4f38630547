"""Version 1 of the HTTP API."""

# pyright: reportUnusedFunction=false

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel

from ...wire.messages import Moment
from ...wire.prices.slots import PriceSlot
from ..desk import MAX_READINGS, Desk
from ..fleet.models import CommandView, GroupView, KeysRequest, PhaseRequest, Reading, Recovery, SiteView
from ..metering.losses import Balance
from ..metering.receiver import ReportReceiver
from ..prices.sender import PriceSender


class Sites(BaseModel):
    sites: list[SiteView]


class Groups(BaseModel):
    groups: list[GroupView]


class Commands(BaseModel):
    commands: list[CommandView]


class Readings(BaseModel):
    readings: list[Reading]


class Losses(BaseModel):
    flagged: list[Balance]


class CurrentPrices(BaseModel):
    generated: bool
    slots: tuple[PriceSlot, ...]


def api_routes(desk: Desk, sender: PriceSender | None, reports: ReportReceiver | None) -> APIRouter:
    routes = APIRouter()

    @routes.get("/sites")
    async def list_sites(transformer: str | None = None, substation: str | None = None, begun: bool = False) -> Sites:
        views = desk.sites(transformer, substation)
        return Sites(sites=[desk.with_begun(view) for view in views] if begun else views)

    @routes.get("/sites/{name}")
    async def show_site(name: str) -> SiteView:
        return desk.site(name)

    @routes.get("/sites/{name}/readings")
    async def list_readings(
        name: str,
        since: Annotated[Moment | None, Query(alias="from")] = None,
        until: Moment | None = None,
        limit: Annotated[int, Query(ge=1, le=MAX_READINGS)] = 1000,
    ) -> Readings:
        return Readings(readings=await desk.readings(name, since, until, limit))

    @routes.post("/sites/{name}/keys", status_code=202)
    async def rotate_keys(name: str, request: KeysRequest) -> SiteView:
        return await desk.rotate_keys(name, request.layer, request.compromised)

    @routes.get("/groups")
    async def list_groups() -> Groups:
        return Groups(groups=desk.groups())

    @routes.post("/commands", status_code=201)
    async def set_phase(request: PhaseRequest) -> CommandView:
        return await desk.issue(request, "api")

    @routes.get("/commands")
    async def list_commands(
        limit: Annotated[int, Query(ge=1, le=1000)] = 100, before: Annotated[int | None, Query(ge=1, lt=2**63)] = None
    ) -> Commands:
        return Commands(commands=await desk.commands(limit, before))

    @routes.get("/commands/{number}")
    async def show_command(number: int) -> CommandView:
        return await desk.command(number)

    @routes.delete("/commands/{number}")
    async def cancel_command(number: int) -> CommandView:
        return await desk.cancel(number)

    @routes.get("/recovery")
    async def show_recovery() -> Recovery:
        return desk.recovery()

    @routes.post("/recovery/confirm")
    async def confirm_recovery() -> Recovery:
        """Keep the learnt commands, and send the sites in doubt what the database has. That may lift their limits."""
        return await desk.confirm_recovery()

    @routes.get("/losses")
    async def list_losses() -> Losses:
        return Losses(flagged=list(reports.flagged.values()) if reports else [])

    @routes.get("/prices")
    async def show_prices() -> CurrentPrices:
        return CurrentPrices(generated=bool(sender and sender.generated), slots=sender.current() if sender else ())

    return routes
