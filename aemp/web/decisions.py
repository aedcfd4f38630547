"""The console's pages that change something: setting a phase, cancelling, and confirming a recovery."""

import hashlib
import re
import secrets
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Form
from fastapi.responses import RedirectResponse, Response
from pydantic import BaseModel

from ...base.errors import InputError, SmgwkitError, StorageError
from ...wire.messages import Phase
from ..desk import Desk
from ..fleet.local_time import parse_moment
from ..fleet.models import FAR_ABOVE_CONTRACT, PhaseRequest, Preview, checked
from .formats import can_be_cancelled
from .pages import ROWS_A_PAGE, Pages, natural, page_of

_TYPED = {"phase", "target", "max_kw", "start", "end", "request_id"}


class PhaseForm(BaseModel):
    """As it was typed, so that it can be shown again beside a complaint or a question."""

    phase: str = ""
    target: str = ""
    max_kw: str = ""
    start: str = ""
    end: str = ""
    request_id: str = ""
    # The answer to the question: back to the form, or yes to the figures that it gave.
    change: bool = False
    agreed_sites: int = 0
    agreed_loosened_sites: int = 0
    agreed_far_above_sites: int = 0

    def request(self, now: datetime) -> PhaseRequest:
        kind, _, name = self.target.partition(":")
        targets: dict[str, dict[str, object]] = {"fleet": {"all": True}, "site": {"sites": [name]}}
        # A form that is sent twice counts once, but one that is brought back and changed is a new command.
        digest = hashlib.sha256(self.model_dump_json(include=_TYPED).encode()).hexdigest()
        values: dict[str, object] = {"phase": self.phase, "request_id": digest if self.request_id else None}
        values |= {kind: name} if kind in ("substation", "transformer") else targets.get(kind, {})
        for field, text in (("start", self.start), ("end", self.end)):
            values[field] = parse_moment(text, now) if text.strip() else None
        if (quota := self.max_kw.strip()) and self.phase != Phase.GREEN:
            if not re.fullmatch(r"[0-9]{1,6}([.,][0-9]{1,2})?", quota):
                raise InputError(f"the quota {quota[:20]!r} is no figure in kW with up to two decimals, such as 4.2")
            values["max_w"] = round(float(quota.replace(",", ".")) * 1000)
        return checked(PhaseRequest, values)

    def agrees_to(self, preview: Preview) -> bool:
        """A yes does not cover what another command or an enrolment has added since the question."""
        return (
            preview.sites <= self.agreed_sites
            and preview.loosened_sites <= self.agreed_loosened_sites
            and preview.sites_far_above_contract <= self.agreed_far_above_sites
        )


class Decisions:
    def __init__(self, desk: Desk, pages: Pages) -> None:
        self._desk = desk
        self._render = pages.render

    def routes(self) -> APIRouter:
        routes = APIRouter()
        routes.get("/phase")(self._phase_form)
        routes.post("/phase")(self._set_phase)
        routes.get("/commands/{number}/cancel")(self._ask_to_cancel)
        routes.post("/commands/{number}/cancel")(self._cancel)
        routes.get("/recovery")(self._recovery)
        routes.post("/recovery")(self._confirm_recovery)
        return routes

    async def _phase_form(self, target: str = "") -> Response:
        return self._show_form(PhaseForm(target=target))

    def _show_form(self, form: PhaseForm, problem: str | None = None) -> Response:
        groups = self._desk.groups()
        return self._render("phase.html", 422 if problem else 200, form=_with_id(form), problem=problem, groups=groups)

    async def _set_phase(self, form: Annotated[PhaseForm, Form()]) -> Response:
        if form.change:
            return self._show_form(form)
        try:
            request = form.request(self._desk.clock.now())
            preview = self._desk.preview(request)
            if (request.all or preview.sites > 1 or preview.sites_far_above_contract) and not form.agrees_to(preview):
                return self._ask(form, request, preview)
            command = await self._desk.issue(request, "console")
        except SmgwkitError as error:
            return self._show_form(form, str(error))
        return RedirectResponse(f"/commands/{command.id}", 303)

    def _ask(self, form: PhaseForm, request: PhaseRequest, preview: Preview) -> Response:
        return self._render(
            "question.html",
            form=form,
            typed=_with_id(form).model_dump(include=_TYPED),
            order=request,
            preview=preview,
            far_above=FAR_ABOVE_CONTRACT,
        )

    async def _ask_to_cancel(self, number: int) -> Response:
        found = await self._desk.summaries([number])
        if not (found and can_be_cancelled(found[0])):
            return RedirectResponse(f"/commands/{number}", 303)
        return self._render("cancel.html", command=found[0], preview=self._desk.preview_cancellation(number))

    async def _cancel(self, number: int) -> Response:
        try:
            command = await self._desk.cancel(number)
        except SmgwkitError as error:
            command = await self._desk.command(number)
            if isinstance(error, StorageError) or command.cancelled_at is None:  # A second click is no fault.
                return self._render("problem.html", 409, title=f"Command {number}", problem=str(error))
        is_recovering = command.learnt and self._desk.recovery().needed
        return RedirectResponse("/recovery" if is_recovering else f"/commands/{number}", 303)

    async def _recovery(self, page: int = 1) -> Response:
        recovery = self._desk.recovery()
        numbers, page, pages = page_of(recovery.learnt_commands, page)
        doubted = sorted(recovery.sites_in_doubt, key=natural)[:ROWS_A_PAGE]
        sites = [self._desk.view(self._desk.fleet.site(name)) for name in doubted]
        commands = await self._desk.summaries(numbers)
        return self._render("recovery.html", recovery=recovery, commands=commands, sites=sites, page=page, pages=pages)

    async def _confirm_recovery(self) -> Response:
        try:
            await self._desk.confirm_recovery()
        except SmgwkitError as error:
            return self._render("problem.html", 409, title="Recovery", problem=str(error))
        return RedirectResponse("/recovery", 303)


def _with_id(form: PhaseForm) -> PhaseForm:
    return form if form.request_id else form.model_copy(update={"request_id": secrets.token_hex(16)})
