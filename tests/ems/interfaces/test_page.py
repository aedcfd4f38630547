import asyncio
import csv
from datetime import timedelta

import httpx
import pytest
from pytest import approx

from smgwkit.ems.interfaces.web.texts import TEXTS, Words, preferred_language
from support.browser import DESKTOP, PHONE, chromium, console_errors, find, resize, scrolls_sideways, wait_for_text
from support.house import FULL_W, START, at

CHARGE = "/api/v1/wallboxes/a/charge"
PASSWORD = "a long password"


@pytest.fixture
async def client(house):
    await house.start((20, 60, 10, 80, 40, 90), web={"listen": "127.0.0.1:0"})
    house.box.plug_in()
    await house.wait(20)
    async with httpx.AsyncClient(base_url=house.ems.web_url, trust_env=False) as client:
        yield client


async def test_the_api_starts_and_stops_a_charge(house, client):
    charge = (await client.post(CHARGE, json={"energy_kwh": 16.5, "departure": at(6).isoformat()})).json()["charge"]
    assert (charge["expected_cost_eur"], charge["saving_eur"]) == (approx(2.2, abs=0.01), approx(3.35, abs=0.06))
    await house.wait(60)
    house.limit(8000)
    status = (await client.get("/api/v1/status")).json()
    assert (status["phase"], status["max_w"], status["eur_per_kwh"]) == ("yellow", 8000, 0.2)
    assert (status["wallboxes"][0]["activity"], status["wallboxes"][0]["power_w"]) == ("charging", FULL_W)

    assert (await client.delete(CHARGE)).json()["charge"]["outcome"] == "stopped"
    await house.wait(20)
    assert house.box.power_w == 0
    export = (await client.get("/api/v1/records.csv?delimiter=semicolon")).content.decode("utf-8-sig")
    assert [row["max_w"] for row in csv.DictReader(export.splitlines(), delimiter=";")] == ["8000"]
    assert len((await client.get("/api/v1/prices")).json()["slots"]) == 6
    assert CHARGE.replace("/a/", "/{wallbox}/") in (await client.get("/api/openapi.json")).json()["paths"]


async def test_bad_requests_change_nothing(house, client):
    for wish in (
        {},
        {"energy_kwh": -1},
        {"energy_kwh": 5, "departure": "2025-05-11T07:00:00"},
        {"energy_kwh": 5, "departure": at(-1).isoformat()},
        {"energy_kwh": 5, "departure": "9999-12-31T23:59:59-12:00"},
        {"energy_kwh": 5, "departure": at(1).timestamp()},
        {"energy_kwh": 5, "depature": at(1).isoformat()},
    ):
        assert (await client.post(CHARGE, json=wish)).status_code == 422
    assert (await client.post("/api/v1/wallboxes/b/charge", json={"energy_kwh": 5})).status_code == 404
    foreign = {"origin": "http://other.test"}
    assert (
        await client.post("/wallboxes/a", data={"energy_kwh": 5, "action": "now"}, headers=foreign)
    ).status_code == 403
    for form in (
        {"energy_kwh": '"><b>x'},
        {"energy_kwh": "nan"},
        {"energy_kwh": "5", "day": "0001-01-01", "time": "00:00"},
    ):
        answer = await client.post("/wallboxes/a", data=form)
        assert answer.status_code == 422 and 'role="alert">' in answer.text and "<b>x" not in answer.text
    assert house.ems.charge_point().charge is None


async def test_the_form_offers_the_day_of_a_far_departure(house, client):
    house.ems.request_charge(5, at(12 * 24))
    assert '<option value="2025-05-22" selected>' in (await client.get("/")).text


async def test_a_household_uses_the_page_on_a_phone(house):
    ems = await house.start((20, 60, 10, 80, 40, 90), web={"listen": "127.0.0.1:0", "password": PASSWORD})
    house.box.plug_in()
    await house.wait(20)

    def log_in_and_request(browser):
        browser.get(ems.web_url)
        find(browser, "[name=password]").send_keys("wrong\n")
        wait_for_text(browser, "Das Passwort ist falsch")
        find(browser, "[name=password]").send_keys(f"{PASSWORD}\n")
        wait_for_text(browser, "Angesteckt und bereit")
        find(browser, "[name=energy_kwh]").clear()
        find(browser, "[name=energy_kwh]").send_keys("16,5")
        find(browser, "[value=plan]").click()
        wait_for_text(browser, "von 16,5")
        assert find(browser, ".cost").text == "2,20 €"
        assert find(browser, "#chart svg").is_displayed()

    def watch_and_stop(browser):
        browser.execute_script("refresh()")
        wait_for_text(browser, "Gelbe Phase")
        assert find(browser, ".activity").text == "Lädt mit 6,0 kW"
        find(browser, "#language").click()
        wait_for_text(browser, "Charging at 6.0")
        for size in ((320, 600), PHONE, DESKTOP):
            resize(browser, size)
            assert not scrolls_sideways(browser, size)
        find(browser, "[value=stop]").click()
        wait_for_text(browser, "Last charge")
        assert console_errors(browser) == []
        find(browser, "#log-out").click()
        wait_for_text(browser, "Password")

    with chromium(PHONE, "de") as browser:
        await asyncio.to_thread(log_in_and_request, browser)
        charge = ems.charge_point().charge
        assert (charge.energy_kwh, charge.departure) == (16.5, at(13))
        house.limit(6000)
        await house.wait(60)
        await asyncio.to_thread(watch_and_stop, browser)
    assert charge.outcome == "stopped"


def test_both_languages_take_the_same_values():
    assert [key for key, (english, german) in TEXTS.items() if english.count("{}") != german.count("{}")] == []
    assert Words("de", START).moment(START + timedelta(days=3)) == "Di 13.5. 18:00"
    assert Words("en", START).euros(-0.001) == "0.00\N{NO-BREAK SPACE}€"
    assert [preferred_language(text) for text in ("fr, de-AT;q=0.8, en", "")] == ["de", "en"]
