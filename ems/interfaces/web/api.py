"""The JSON API of the site and its wallboxes."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Annotated, Literal, TypeVar

from fastapi import APIRouter, HTTPException, Query
from fastapi.responses import Response
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from ....base.times import parse_instant
from ....wire.messages import Moment
from ....wire.prices.slots import PriceSlot
from ...devices.wallboxes.charge import MAX_ENERGY_KWH
from ...devices.wallboxes.charge_point import ChargePoint
from ...records.export import to_csv
from ...records.limit_record import LimitRecord
from ..view import SiteView, Viewer, WallboxView

T = TypeVar("T")
# Returns when a wish has its plan, and is on disk if the disk allows.
Settle = Callable[[], Awaitable[None]]
Time = Annotated[Moment, BeforeValidator(parse_instant)]
From = Annotated[Time | None, Query(alias="from")]


class ChargeRequest(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    energy_kwh: float = Field(gt=0, le=MAX_ENERGY_KWH)
    departure: Time | None = Field(default=None, description="Without it, the car is charged at once.")


class Prices(BaseModel):
    slots: list[PriceSlot]
    generated: bool


class Records(BaseModel):
    records: list[LimitRecord]


def find_wallbox(points: Mapping[str, ChargePoint], name: str) -> ChargePoint:
    return find(points, name, "wallbox")


def find(known: Mapping[str, T], name: str, kind: str) -> T:
    if name not in known:
        raise HTTPException(404, f"there is no such {kind}; this site has: {', '.join(known) or 'none'}")
    return known[name]


def api_routes(viewer: Viewer, settle: Settle) -> APIRouter:
    async def status() -> SiteView:
        return viewer.describe()

    async def prices() -> Prices:
        return Prices(slots=list(viewer.prices.slots), generated=viewer.prices.generated)

    async def start_charge(wallbox: str, wish: ChargeRequest) -> WallboxView:
        point = find_wallbox(viewer.charge_points, wallbox)
        point.request(wish.energy_kwh, wish.departure)
        await settle()
        return viewer.describe_wallbox(point)

    async def stop_charge(wallbox: str) -> WallboxView:
        point = find_wallbox(viewer.charge_points, wallbox)
        point.stop()
        await settle()
        return viewer.describe_wallbox(point)

    async def records(start: From = None, until: Time | None = None) -> Records:
        return Records(records=await viewer.recorder.read(start, until))

    async def records_csv(
        start: From = None, until: Time | None = None, delimiter: Literal["comma", "semicolon"] = "comma"
    ) -> Response:
        found = await viewer.recorder.read(start, until)
        text = await viewer.clock.in_thread(to_csv, found, delimiter="," if delimiter == "comma" else ";")
        headers = {"Content-Disposition": f'attachment; filename="limits-{viewer.site}.csv"'}
        return Response(text.encode("utf-8-sig"), media_type="text/csv", headers=headers)

    router = APIRouter()
    router.get("/status")(status)
    router.get("/prices")(prices)
    router.post("/wallboxes/{wallbox}/charge")(start_charge)
    router.delete("/wallboxes/{wallbox}/charge")(stop_charge)
    router.get("/records")(records)
    router.get("/records.csv")(records_csv)
    return router
