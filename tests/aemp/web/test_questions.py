"""What the console asks before it acts, answered as a browser without scripts would."""

import asyncio

import pytest

from smgwkit.aemp import Aemp
from support.fleets import WEB
from support.pages import hidden_fields, words

ALL = "fleet:all sites"


def form(phase, target, **more):
    return {"phase": phase, "target": target, "request_id": "r"} | more


async def test_watts_typed_into_the_field_for_kilowatts_are_questioned(aemp, console):
    await aemp.set_phase("red")
    question = await console.post("/phase", data=form("red", ALL, max_kw="4200", end="2025-05-10T22:00"))
    for said in (
        "Send red to 4 sites?",
        "The quota of 4.2 MW is more than 5 times the contract of 4 sites.",
        "Each site may draw 4200 kW.",
        "loosens the limit of 4 sites",
        "From now until 22:00.",
    ):
        assert said in words(question)
    again = await console.post("/phase", data=hidden_fields(question) | {"change": "true"})
    for kept in ('value="4200"', 'value="red" required checked', f'value="{ALL}" selected', 'value="2025-05-10T22:00"'):
        assert kept in again.text
    assert [site.max_w for site in aemp.sites()] == [0, 0, 0, 0]


@pytest.mark.parametrize(
    ("typed", "is_asked"),
    [
        (form("red", "transformer:t1"), True),
        (form("green", "substation:north"), True),
        (form("red", "transformer:t2"), False),
        (form("yellow", "site:a", max_kw="30"), False),
        (form("yellow", "site:a", max_kw="30.01"), True),
    ],
)
async def test_which_commands_are_asked_about(aemp, console, typed, is_asked):
    page = await console.post("/phase", data=typed)
    assert ('id="question"' in page.text, len(await aemp.commands())) == (is_asked, 0 if is_asked else 1)


async def test_a_command_for_all_is_asked_about_with_one_site_too(estate, clock, tmp_path, client_of):
    async with Aemp(estate.config(tmp_path, web=WEB, sites={"a": estate.sites["a"]}), clock) as aemp:
        console = await client_of(aemp, logs_in=True)
        assert "Send red to 1 site?" in words(await console.post("/phase", data=form("red", ALL)))


async def test_a_yes_counts_once_and_a_changed_form_counts_anew(aemp, console):
    await aemp.set_phase("red")
    yes = hidden_fields(await console.post("/phase", data=form("yellow", ALL)))
    pages = [*await asyncio.gather(*(console.post("/phase", data=yes) for _ in range(2)))]
    pages.append(await console.post("/phase", data=yes))
    assert [page.url.path for page in pages] == ["/commands/2"] * 3
    yes = hidden_fields(await console.post("/phase", data=form("red", ALL)))
    assert (await console.post("/phase", data=yes)).url.path == "/commands/3"


async def test_a_yes_does_not_lift_a_red_that_came_after_the_question(aemp, console):
    question = await console.post("/phase", data=form("yellow", ALL))
    assert "at most 6 kW. At its start it loosens no site's limit." in words(question)
    await aemp.set_phase("red", transformer="t1")
    question = await console.post("/phase", data=hidden_fields(question))
    assert "Nothing was sent" in words(question) and "loosens the limit of 2 sites" in words(question)
    assert len(await aemp.commands()) == 1
    assert (await console.post("/phase", data=hidden_fields(question))).url.path == "/commands/2"


async def test_cancelling_says_how_many_sites_it_loosens(aemp, console):
    await aemp.set_phase("yellow")
    await aemp.set_phase("red", sites=["a"], end=aemp.clock.now().replace(hour=20))
    question = words(await console.get("/commands/1/cancel"))
    assert "Cancel yellow at 4 sites?" in question and "loosens the limit of 3 sites now" in question
    assert (await aemp.command(1)).cancelled_at is None
    for _ in range(2):
        page = await console.post("/commands/1/cancel")
        assert (page.status_code, "Cancelled at 18:00:00" in words(page)) == (200, True)
    assert [site.phase for site in aemp.sites()] == ["red", "green", "green", "green"]
    for number in (3, -1, 10**30):
        assert (await console.get(f"/commands/{number}/cancel")).status_code == 404


async def test_a_command_that_binds_only_newcomers_can_be_cancelled(aemp, console, cli):
    await aemp.set_phase("yellow", transformer="t2")
    await aemp.set_phase("green", sites=["c"])
    assert "binds newcomers" in (await cli("commands")).out.splitlines()[2]
    assert "#1 yellow at no site" in words(await console.get("/commands"))
    assert "binds any site that joins later. Cancel command" in words(await console.get("/commands/1"))
    assert "no longer bind sites that join" in words(await console.get("/commands/1/cancel"))
    await console.post("/commands/1/cancel")
    assert not (await aemp.command(1)).binds_newcomers
