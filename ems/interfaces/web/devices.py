"""The JSON API of the household's devices."""

from collections.abc import Mapping

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict, StrictBool

from ....link.clock import Clock
from ...devices.household.device import HouseholdDevice
from ..device_view import DeviceView, describe_device
from .api import Settle, Time, find


class DeviceChoice(BaseModel):
    model_config = ConfigDict(extra="forbid")

    takes_part: StrictBool


class RunRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    latest_end: Time
    earliest_start: Time | None = None


def find_device(devices: Mapping[str, HouseholdDevice], name: str) -> HouseholdDevice:
    return find(devices, name, "device")


def device_routes(devices: Mapping[str, HouseholdDevice], settle: Settle, clock: Clock) -> APIRouter:
    async def show_device(device: str) -> DeviceView:
        found = find_device(devices, device)
        await settle()
        return describe_device(found, clock.now(), clock.monotonic_s())

    async def choose(device: str, choice: DeviceChoice) -> DeviceView:
        find_device(devices, device).choose(takes_part=choice.takes_part)
        return await show_device(device)

    async def request_run(device: str, wish: RunRequest) -> DeviceView:
        find_device(devices, device).request_run(wish.latest_end, wish.earliest_start)
        return await show_device(device)

    async def cancel_run(device: str) -> DeviceView:
        find_device(devices, device).cancel_run()
        return await show_device(device)

    router = APIRouter()
    router.get("/devices/{device}")(show_device)
    router.patch("/devices/{device}")(choose)
    router.post("/devices/{device}/run")(request_run)
    router.delete("/devices/{device}/run")(cancel_run)
    return router
