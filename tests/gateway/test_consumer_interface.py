"""HKS1 and HKS2, with curl as the consumer and with the EMS's reader."""

import asyncio
import json
from datetime import UTC, datetime

import pytest

from smgwkit.ems.sources.house_meter import HouseMeter, HouseMeterConfig
from smgwkit.lab.devices.meters import IecMeter, MbusMeter
from smgwkit.profiles.models.connections import ProfileSet
from support.metering import Rig, evaluation_profile, meter_profile
from support.peers import program

PAGES = ("current", "readings", "values", "reports", "profiles", "log")


@pytest.fixture
async def rig(tmp_path, request):
    # curl checks certificates by the real date.
    async with Rig(tmp_path, datetime.now(UTC).replace(second=0, microsecond=0)) as rig:
        rig.meter = await rig.start(MbusMeter(rig.clock, "11111111", power_w=750))
        bens = await rig.start(IecMeter(rig.clock, "22222222", power_w=-20))
        rig.anna = rig.pki.issue("consumer", "anna", now=rig.clock.now())
        await rig.start(rig.receiver())
        rig.running = await rig.start(
            rig.gateway(
                dialect=getattr(request, "param", None),
                meter=[
                    meter_profile("of-anna", rig.meter, interval_seconds=10),
                    meter_profile("of-ben", bens, interval_seconds=10, consumer_id="ben"),
                ],
                evaluation=[
                    evaluation_profile(
                        f"fast-{name}", 14, f"of-{name}", consumer_id=name, registration_period_seconds=60
                    )
                    for name in ("anna", "ben")
                ],
                han=[
                    {
                        "id": "anna-1",
                        "scenario": "HKS1",
                        "role": "consumer",
                        "consumer_id": "anna",
                        "certificate": rig.anna.certificate,
                    },
                    *(
                        {
                            "id": f"{name}-2",
                            "scenario": "HKS2",
                            "role": "consumer",
                            "consumer_id": name,
                            "username": name,
                            "password": f"{name}-pässword-2025",
                        }
                        for name in ("anna", "ben")
                    ),
                ],
            )
        )
        rig.address = rig.running.metering.consumer_interface.listener.address
        await rig.clock.advance(5)
        yield rig


async def curl(rig, page, *options):
    name = f"ekit0000000001.sm:{rig.address.port}"
    process = await asyncio.create_subprocess_exec(
        *(program("curl"), "-qs", "--noproxy", "*", "-w", "%{http_code}", "--cacert", rig.file("gateway/han.crt")),
        *("--resolve", f"{name}:127.0.0.1", *options, f"https://{name}/smgw/con/v1/{page}"),
        stdout=asyncio.subprocess.PIPE,
    )
    output = (await process.communicate())[0].decode()
    return int(output[-3:]), output[:-3]


def digest(name, password=None):
    return "--digest", "-u", f"{name}:{password or name + '-pässword-2025'}"


def certificate(issued):
    return "--cert", issued.certificate_path, "--key", issued.key_path


async def test_each_consumer_sees_only_their_own(rig):
    for login, own, other in ((certificate(rig.anna), "anna", "ben"), (digest("ben"), "ben", "anna")):
        for page in PAGES:
            status, text = await curl(rig, page, *login)
            rows = json.loads(text)["readings" if page == "current" else page]
            assert status == 200 and own in json.dumps(rows) and other not in text, page


async def test_refusals(rig):
    assert (await curl(rig, "current"))[0] == 401
    assert (await curl(rig, "current", *digest("anna", "ben-pässword-2025")))[0] == 401
    assert (await curl(rig, "current", *certificate(rig.pki.identity("cls", "han"))))[0] == 0
    for page, status in (
        ("readings?consumer=ben", 400),
        ("readings?from=monday", 400),
        ("log?after=-1", 400),
        ("x", 404),
    ):
        assert (await curl(rig, page, *digest("anna")))[0] == status
    assert (await curl(rig, "log", "-X", "DELETE", *digest("anna")))[0] == 405
    _, text = await curl(rig, "readings?from=2020-01-01T00:00+01:00&until=2020-01-02T00:00Z", *digest("anna"))
    assert json.loads(text)["readings"] == []


async def test_wrong_passwords_lock_the_login_for_a_while(rig):
    assert [(await curl(rig, "", *digest("anna", "wrong")))[0] for _ in range(11)] == [401] * 10 + [429]
    await rig.clock.advance(301)
    assert (await curl(rig, "", *digest("anna")))[0] == 200


async def test_a_new_tenant_sees_nothing_of_the_last_one(rig):
    moved = ProfileSet(meter=[meter_profile("of-anna", rig.meter, consumer_id="ben")])
    await rig.running.profiles.change(moved, delete=["fast-anna"])
    for page in PAGES:
        assert "11111111" not in (await curl(rig, page, *digest("ben")))[1]


@pytest.mark.parametrize("scenario", ["HKS1", "HKS2"])
async def test_the_ems_reads_house_power_while_the_household_allows_it(rig, scenario):
    login = {"certificate": rig.anna.certificate_path, "key": rig.anna.key_path}
    login = login if scenario == "HKS1" else {"username": "anna", "password": "anna-pässword-2025"}
    config = HouseMeterConfig(
        allowed=False, address=rig.address, gateway_certificate=rig.file("gateway/han.crt"), **login
    )
    powers_w = []

    def note(reading):
        powers_w.append(reading.power_w)

    await HouseMeter(config, rig.clock, note).run()
    assert powers_w == []
    reading = asyncio.create_task(HouseMeter(config.model_copy(update={"allowed": True}), rig.clock, note).run())
    await rig.clock.advance(320)  # longer than a nonce lasts
    assert set(powers_w) == {750}
    rig.meter.fail("torn")
    assert await rig.clock.advance(40, until=lambda: powers_w[-1] is None)
    rig.meter.recover()
    rig.meter.power_w = -1200
    assert await rig.clock.advance(40, until=lambda: powers_w[-1] == -1200)
    await rig.running.profiles.change(ProfileSet(), delete=["anna-1", "anna-2"])
    assert await rig.clock.advance(15, until=lambda: powers_w[-1] is None)
    reading.cancel()


@pytest.mark.parametrize("rig", ["no-renegotiation-info"], indirect=True)
async def test_a_gateway_that_refuses_renegotiation_info_stops_curl_and_not_an_ems_that_is_told(rig):
    assert (await curl(rig, "current", *digest("anna")))[0] != 200
    fields = {"allowed": True, "address": rig.address, "gateway_certificate": rig.file("gateway/han.crt")}
    fields |= {"username": "anna", "password": "anna-pässword-2025"}
    usual, told = (HouseMeter(HouseMeterConfig(**fields, renegotiation_info=it), rig.clock, id) for it in (True, False))
    reading = asyncio.gather(usual.run(), told.run())
    assert await rig.clock.advance(60, until=lambda: usual.fault and told.reading.power_w == 750)
    assert "renegotiation_info: false" in usual.fault
    reading.cancel()
