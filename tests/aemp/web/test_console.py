"""The console in headless Chromium, which can reach nothing but the aEMP."""

import asyncio

import httpx
from selenium.webdriver.support.select import Select

from smgwkit.aemp import Aemp
from smgwkit.wire.messages import Flexibility
from support.browser import DESKTOP, PHONE, chromium, console_errors, find, resize, scrolls_sideways, wait_for_text
from support.fleets import PASSWORD, WEB
from support.pages import words
from support.wiring import START

MARKUP = '<img src=x onerror="document.title=1"><script>alert(1)</script>'


async def test_an_operator_logs_in_sets_red_and_sees_who_obeys(estate, clock, connect, tmp_path):
    loop = asyncio.get_running_loop()

    async def sites_react():
        await clock.advance(61)
        await obedient.report(0, details={MARKUP: MARKUP})
        await defiant.report(7400)
        await defiant.send(Flexibility(at=START, reducible_w=7400))

    def visit(url):
        with chromium(PHONE) as browser:
            browser.get(url)
            find(browser, "[name=password]").send_keys("not the password\n")
            wait_for_text(browser, "That password is wrong")
            find(browser, "[name=password]").send_keys(PASSWORD + "\n")
            wait_for_text(browser, "of 4 sites")
            find(browser, "a.button").click()
            find(browser, "label.red").click()
            Select(find(browser, "select")).select_by_visible_text("Transformer t1 (2)")
            find(browser, "main button").click()
            wait_for_text(browser, "Send Red to 2 sites?")
            assert not scrolls_sideways(browser, PHONE)
            find(browser, "#yes").click()
            wait_for_text(browser, "2 acknowledged")
            asyncio.run_coroutine_threadsafe(sites_react(), loop).result()
            wait_for_text(browser, "1 violated")  # The page refreshes itself.

            browser.get(f"{url}/?show=violating")
            assert find(browser, "#site-rows tbody").text.split()[:3] == ["b", "t1", "violates"]
            assert "7.4 kW" in find(browser, "#groups tr.substation").text
            browser.get(f"{url}/sites/a")
            assert [find(browser, f"#details {tag}").text for tag in ("dt", "dd")] == [MARKUP, MARKUP]
            assert all(word in find(browser, "figure").text for word in ("Price", "Power", "red phase", "generated"))
            for size in (PHONE, DESKTOP):
                resize(browser, size)
                for path in ("/", "/sites/a", "/commands", "/commands/1"):
                    browser.get(url + path)
                    assert not scrolls_sideways(browser, size), path
            find(browser, "a.danger").click()
            find(browser, "#yes").click()
            wait_for_text(browser, "Cancelled at")
            find(browser, "header button").click()
            wait_for_text(browser, "aEMP console")
            assert console_errors(browser) == []

    async with Aemp(estate.config(tmp_path, web=WEB), clock) as aemp:
        obedient, defiant = await connect(aemp, "a"), await connect(aemp, "b")
        await asyncio.to_thread(visit, f"http://{aemp.web_address}")
        assert [(each.phase, each.issuer) for each in await aemp.commands()] == [("red", "console")]


async def test_the_form_is_read_as_people_fill_it_in(estate, clock, tmp_path):
    async with Aemp(estate.config(tmp_path, web=WEB), clock) as aemp:
        http = httpx.AsyncClient(base_url=f"http://{aemp.web_address}", trust_env=False, follow_redirects=True)
        await http.post("/login", data={"password": PASSWORD})
        form = {"phase": "yellow", "target": "site:a", "max_kw": " 4,2", "start": "2025-05-10T20:00", "request_id": "r"}
        refused = await http.post("/phase", data=form | {"max_kw": "4.200"})
        assert (refused.status_code, 'value="4.200"' in refused.text) == (422, True)
        for _ in range(2):
            assert (await http.post("/phase", data=form)).url.path == "/commands/1"
        (delivery,) = (await aemp.command(1)).deliveries
        assert (delivery.max_w, delivery.start) == (4200, START.replace(hour=18))
        for path, status in [("/?substation=north&q=<b>&page=9", 200), ("/?transformer=t3", 200), ("/sites/<b>", 404)]:
            page = await http.get(path)
            assert (page.status_code, "<b>&" in page.text or "'<b>'" in page.text) == (status, False)
        await http.aclose()


async def test_a_suppliers_console_has_figures_but_no_phases(estate, clock, connect, tmp_path, client_of):
    async with Aemp(estate.config(tmp_path, web=WEB, role="supplier"), clock) as aemp:
        console = await client_of(aemp, logs_in=True)
        await (await connect(aemp, "a")).report(1500)
        for path in ("/", "/sites/a"):
            shown = words(await console.get(path))
            assert "1.5 kW 0 s ago" in shown and "Quota" not in shown
        assert "is a supplier" in words(await console.post("/recovery"))
