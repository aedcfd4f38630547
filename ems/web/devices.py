"""The household's choices for its devices, from the JSON API and from the page's forms."""

from datetime import time
from typing import TYPE_CHECKING

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, ConfigDict, StrictBool

from ...base.errors import InputError, RefusedError
from ...wire.messages import Moment
from ..charge import next_departure
from ..household.device import HouseholdDevice
from ..household.view import DeviceView, describe_device

if TYPE_CHECKING:
    from ..service import Ems


class DeviceChoice(BaseModel):
    model_config = ConfigDict(extra="forbid")

    takes_part: StrictBool


class RunRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    latest_end: Moment
    earliest_start: Moment | None = None


def find_device(ems: "Ems", device: str) -> HouseholdDevice:
    try:
        return ems.household.device(device)
    except InputError as error:
        raise HTTPException(404, str(error)) from None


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


def carry_out_for_device(ems: "Ems", device: HouseholdDevice, form: dict[str, str]) -> str | None:
    """Do what the form asks, or give the key of the text that says why not."""
    action = form.get("action")
    try:
        if action in ("join", "leave"):
            device.choose(takes_part=action == "join")
        elif action == "cancel":
            device.cancel_run()
        else:
            device.request_run(next_departure(time.fromisoformat(form.get("time", "")), ems.clock.now()))
    except RefusedError:
        return "is-running"
    except (ValueError, InputError):
        return "bad-end"
    return None
