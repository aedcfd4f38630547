"""The JSON API of the household's devices."""

from typing import TYPE_CHECKING

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict, StrictBool

from ...devices.household.device import HouseholdDevice
from ..device_view import DeviceView, describe_device
from .api import Time, find

if TYPE_CHECKING:
    from ...service import Ems


class DeviceChoice(BaseModel):
    model_config = ConfigDict(extra="forbid")

    takes_part: StrictBool


class RunRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    latest_end: Time
    earliest_start: Time | None = None


def find_device(ems: "Ems", name: str) -> HouseholdDevice:
    return find(ems.household.devices, name, "device")


def device_routes(ems: "Ems") -> APIRouter:
    async def show_device(device: str) -> DeviceView:
        found = find_device(ems, device)
        await ems.settle()
        return describe_device(ems, found)

    async def choose(device: str, choice: DeviceChoice) -> DeviceView:
        find_device(ems, device).choose(takes_part=choice.takes_part)
        return await show_device(device)

    async def request_run(device: str, wish: RunRequest) -> DeviceView:
        find_device(ems, device).request_run(wish.latest_end, wish.earliest_start)
        return await show_device(device)

    async def cancel_run(device: str) -> DeviceView:
        find_device(ems, device).cancel_run()
        return await show_device(device)

    router = APIRouter()
    router.get("/devices/{device}")(show_device)
    router.patch("/devices/{device}")(choose)
    router.post("/devices/{device}/run")(request_run)
    router.delete("/devices/{device}/run")(cancel_run)
    return router
