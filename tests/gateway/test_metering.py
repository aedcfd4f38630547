"""From simulated meters through the gateway to a passive EMP, over real sockets."""

import asyncio
import json
import os
import sqlite3
import tty
from datetime import UTC, date, datetime, timedelta

import pytest

from smgwkit.aemp import Aemp, AempConfig
from smgwkit.base.config import dump_config
from smgwkit.base.errors import RefusedError
from smgwkit.gateway.metering.reader import MeterReader
from smgwkit.lab.devices.meters import IecMeter, MbusMeter
from smgwkit.link.administration.gwa_api import request_tunnel
from smgwkit.link.administration.readout import ReadoutRequest
from smgwkit.link.clock import Clock, SimulatedClock, SkewedClock
from smgwkit.link.tunnel.credentials import Credentials, TlsConfig
from smgwkit.profiles.builder import Partner, tunnel_profiles
from smgwkit.profiles.models.connections import ProfileSet
from smgwkit.profiles.models.metering import MeterProfile
from smgwkit.wire.meters.mbus.telegram import encode_response
from support.metering import EXPORT, GATEWAY_ID, IMPORT, POWER, VOLTAGE, Rig, evaluation_profile, meter_profile

START = datetime(2025, 5, 31, 20, tzinfo=UTC)  # two hours before June begins in Berlin
SERIES = evaluation_profile("series", 7, registration_period_seconds=900)


@pytest.fixture
async def rig(tmp_path):
    async with Rig(tmp_path, START) as rig:
        yield rig


def received(emp, taf=7):
    return [each.value for each in emp.store.values() if each.taf == taf]


@pytest.mark.parametrize("kind", [MbusMeter, IecMeter])
async def test_each_fault_is_a_marked_gap_and_a_passing_one_is_none(rig, kind):
    meter, emp = await rig.start(kind(rig.clock, import_wh=5000, power_w=400)), await rig.start(rig.receiver())
    gateway = await rig.start(
        rig.gateway(meter=[meter_profile("house", meter, device_id=meter.serial)], evaluation=[SERIES])
    )
    await rig.clock.advance(60)
    for spoil in (
        lambda: meter.fail("bad-checksum"),
        lambda: meter.fail("torn"),
        lambda: meter.fail("silent"),
        lambda: meter.fail("bad-checksum", times=2),
        lambda: setattr(meter, "broken", True),
        lambda: meter.exchange("99999999"),
    ):
        spoil()
        await rig.clock.advance(900)
    assert [(each.at - START, each.status, each.value) for each in received(emp)] == [
        (timedelta(minutes=15 * slot), *rest)
        for slot, rest in enumerate(
            [
                ("ok", 5000),
                ("bad-checksum", None),
                ("torn-frame", None),
                ("silent", None),
                ("ok", 5400),
                ("meter-error", None),
                ("wrong-meter", None),
            ]
        )
    ]
    events = [each.event_type for each in await gateway.logbook.read("calibration", "gwa")]
    assert [each for each in events if each.startswith("meter")] == ["meter-fault", "meter-recovered", "meter-fault"]


async def test_reports_outlast_an_absent_emp_and_a_restart_and_are_encrypted(rig):
    meter = await rig.start(MbusMeter(rig.clock, power_w=1000))
    profiles = {"meter": [meter_profile("house", meter)], "evaluation": [SERIES]}
    async with rig.gateway(**profiles) as gateway:
        await rig.clock.advance(1900)
        assert gateway.metering.store.waiting() == {"emp": 3}
    await rig.clock.advance(1800)
    gateway, emp = await rig.start(rig.gateway(**profiles)), await rig.start(rig.receiver())
    await rig.clock.advance(900)
    assert [each.value for each in received(emp)] == [0, 250, 500, None, None, 1250]
    assert (received(emp)[3].status, gateway.metering.store.waiting()) == ("missed", {})
    with sqlite3.connect(rig.folder / "readings.db") as database:
        assert not any(b"point-house" in cms for (cms,) in database.execute("SELECT cms FROM reports"))


async def test_a_report_under_another_signature_is_refused_and_kept(rig):
    meter = await rig.start(MbusMeter(rig.clock))
    gateway = await rig.start(rig.gateway(meter=[meter_profile("house", meter)], evaluation=[SERIES]))
    pinned = rig.folder / "sender.crt"
    pinned.write_bytes(rig.file("gateway/seal/sig.crt").read_bytes())
    emp = await rig.start(rig.receiver(senders=[pinned]))
    await rig.clock.advance(100)
    assert (received(emp), gateway.metering.store.waiting()) == ([], {"emp": 1})
    pinned.write_bytes(rig.file("gateway/sig.crt").read_bytes())
    await rig.clock.advance(900)
    assert len(received(emp)) == 2


async def test_all_seven_tafs_side_by_side(rig):
    meter, emp = await rig.start(MbusMeter(rig.clock, import_wh=100, power_w=1200)), await rig.start(rig.receiver())
    values = [{"obis": IMPORT, "factor": 10}, *({"obis": obis} for obis in (EXPORT, POWER, VOLTAGE))]
    switches = [{"at": "06:00", "tariff": 1}, {"at": "23:00", "tariff": 2}]
    evaluations = [
        evaluation_profile("monthly", 1, billing_period_months=1),
        evaluation_profile("tariffs", 2, billing_period_months=1, switches=switches),
        evaluation_profile("daily", 6),
        {**SERIES, "dispatch": {"times": ["00:00"]}},
        evaluation_profile("feed-in", 9, obis=[POWER]),
        evaluation_profile("grid", 10, obis=[VOLTAGE], thresholds=[{"obis": VOLTAGE, "above": 253}], pseudonym="p7"),
        evaluation_profile("fast", 14, obis=[POWER], registration_period_seconds=300, dispatch={"every_seconds": 3600}),
    ]
    operator = await rig.operator()
    await rig.start(
        rig.gateway(meter=[meter_profile("house", meter, values=values, interval_seconds=300)], evaluation=evaluations)
    )
    await rig.clock.advance(7100)
    assert [each.at for each in received(emp, 7)] == []
    meter.voltage_v = 255
    await rig.clock.advance(110)
    meter.power_w = -3000
    for request in (
        ReadoutRequest(profile="daily", reason="moving out", day=date(2025, 6, 1)),
        ReadoutRequest(profile="feed-in", reason="congestion"),
    ):
        await operator.command(GATEWAY_ID, "POST", "readout", request)
    await rig.clock.advance(1)
    assert [(each.kind, each.value) for each in received(emp, 1)[3:]] == [
        ("reading", 25_000),
        ("sum", 25_000),
        ("register", 24_000),
    ]
    assert {each.obis: each.value for each in received(emp, 2)[-4:]} == {
        IMPORT: 24_000,
        "1-0:1.8.1": 12_000,
        "1-0:1.8.2": 12_000,
        "1-0:1.8.63": 0,
    }
    assert [each.value for each in received(emp, 6)] == [25_000, 24_000, 24_000, 12_000, 12_000, 0]
    assert [each.value for each in received(emp, 7)] == [1000 + 3000 * slot for slot in range(9)]
    assert [each.value for each in received(emp, 9)] == [-3000]
    assert [each.value for each in received(emp, 14)] == [1200] * 25
    (state,) = [each for each in emp.store.values() if each.taf == 10]
    assert (state.metering_point, state.value.meter, state.value.serial, state.value.value) == ("p7", "p7-1", None, 255)
    for profile, day in (
        ("daily", date(2025, 5, 20)),
        ("daily", date.max),
        ("daily", None),
        ("series", None),
        ("none", None),
    ):
        with pytest.raises(RefusedError):
            await operator.command(
                GATEWAY_ID, "POST", "readout", ReadoutRequest(profile=profile, reason="why", day=day)
            )


async def test_a_passive_emp_gets_no_tunnel(rig):
    operator, gateway = await rig.operator(), await rig.start(rig.gateway())
    emp = Partner(rig.emp_address, rig.file("aemp/tls.crt"))
    tunnel = tunnel_profiles(4, cls_certificate=rig.file("cls/han.crt"), emt=emp, cls_address="127.0.0.1:9")
    proxy = tunnel.proxy[0].model_copy(update={"wan_profile": "emp"})
    with pytest.raises(RefusedError, match="passive"):
        await operator.change_profiles(GATEWAY_ID, ProfileSet(han=tunnel.han, proxy=[proxy]))
    credentials = Credentials(rig.file("aemp/tls.crt"), rig.file("aemp/tls.key"), TlsConfig())
    with pytest.raises(RefusedError, match="active EMT"):
        await request_tunnel(rig.gwa_config.api, credentials, gateway.trust, rig.clock, GATEWAY_ID)


async def test_profiles_from_the_gwa_take_effect_at_once(rig):
    meter, emp = await rig.start(IecMeter(rig.clock, power_w=1000)), await rig.start(rig.receiver())
    operator, _ = await rig.operator(), await rig.start(rig.gateway())
    await rig.clock.advance(100)
    await operator.change_profiles(GATEWAY_ID, ProfileSet(meter=[meter_profile("house", meter)], evaluation=[SERIES]))
    await rig.clock.advance(1800)
    await operator.change_profiles(GATEWAY_ID, delete=["series"])
    await rig.clock.advance(1800)
    assert [each.value for each in received(emp)] == [250, 500]


@pytest.mark.parametrize("is_deleted", [True, False])
async def test_a_profile_that_ends_while_the_gateway_is_off_still_delivers(rig, is_deleted):
    meter, emp = await rig.start(MbusMeter(rig.clock, power_w=1000)), await rig.start(rig.receiver())
    series = {**SERIES, "dispatch": {"times": ["06:00"]}, "valid_until": START + timedelta(minutes=45)}
    async with rig.gateway(meter=[meter_profile("house", meter)], evaluation=[series]):
        await rig.clock.advance(1000)
    await rig.clock.advance(3600)
    await rig.start(rig.gateway(meter=[meter_profile("house", meter)], evaluation=[] if is_deleted else [series]))
    await rig.clock.advance(1)
    assert [each.value for each in received(emp)] == [0, 250] + ([] if is_deleted else [None, None])


async def test_a_clock_that_is_set_gives_gaps_and_no_value_twice(rig):
    meter, emp = await rig.start(MbusMeter(rig.clock, power_w=1000)), await rig.start(rig.receiver())
    gateway = rig.gateway(meter=[meter_profile("house", meter)], evaluation=[SERIES])
    gateway.clock = clock = SkewedClock(rig.clock)
    await rig.start(gateway)
    for skew_s in (0, 1800, 0, 0, 0):
        clock.skew_s = skew_s
        await rig.clock.advance(1000)
    assert [(each.at - START) / timedelta(minutes=15) for each in received(emp)] == [0, 1, 2, 3, 4, 5]
    assert [each.value for each in received(emp)] == [0, 250, None, None, 500, 1250]


async def test_the_aemp_flags_a_loss_among_meters_on_one_bus(rig, smgwkit):
    powers_w = {"transformer": 3060, "a": 1000, "b": 2000}
    meters = {
        name: MbusMeter(rig.clock, f"3000000{n}", power_w=w, bus_address=n)
        for n, (name, w) in enumerate(powers_w.items())
    }
    bus = await rig.start(meters["transformer"])
    bus.neighbours = [meters["a"], meters["b"]]
    transformer, *sites = ({"gateway": GATEWAY_ID, "metering_point": f"point-{name}"} for name in meters)
    reports = rig.receiver_config(feeders=[{"name": "north", "transformer": transformer, "sites": sites}])
    tunnel = {"listen": "127.0.0.1:0", "certificate": reports.certificate, "key": reports.key, **rig.trust}
    config = AempConfig(
        tunnel=tunnel, state=rig.folder / "aemp", reports=reports, protection={"levels": {"grid": "none"}}
    )
    emp = (await rig.start(Aemp(config, rig.clock))).reports
    await rig.start(
        rig.gateway(
            meter=[
                meter_profile(name, meter, tcp=bus.address, primary_address=None, secondary_address=meter.serial)
                for name, meter in meters.items()
            ],
            evaluation=[evaluation_profile(f"of-{name}", 7, name, registration_period_seconds=900) for name in meters],
        )
    )
    await rig.clock.advance(1000)
    meters["b"].fail("silent", times=3)
    await rig.clock.advance(1800)
    assert emp.flagged == {}
    bus.power_w += 1800
    await rig.clock.advance(900)
    assert emp.flagged["north"].loss_wh == 415
    (rig.folder / "emp.yaml").write_text(dump_config(config))
    outcome = smgwkit("meter", "losses", rig.folder / "emp.yaml", "--format", "json")
    balances = [(each["verdict"], each["loss_wh"]) for each in json.loads(outcome.out)["balances"]]
    assert (outcome.status, balances) == (1, [("balanced", 15), ("balanced", 30), ("loss", 415)])
    assert smgwkit("meter", "values", rig.folder / "emp.yaml").out.count("silent") == 1


@pytest.mark.parametrize(
    ("records", "wanted", "expected"),
    [
        ("01 03 05  41 03 04  81 10 03 03", {"obis": IMPORT}, 5),
        ("01 03 05  41 03 04  81 10 03 03", {"obis": "1-0:1.8.1"}, 3),
        ("01 03 05", {"obis": EXPORT}, None),
        ("01 03 05  01 03 06", {"obis": IMPORT}, None),
        ("01 03 05  01 03 06", {"obis": IMPORT, "record": 1}, 6),
        ("01 03 05", {"obis": IMPORT, "record": 1}, None),
        ("09 03 DD", {"obis": IMPORT}, None),
    ],
)
async def test_only_a_certain_record_gives_a_value(records, wanted, expected):
    clock = SimulatedClock(START)
    async with MbusMeter(clock) as meter:
        meter.response = lambda: encode_response(1, meter.serial, "ABC", bytes.fromhex(records))
        capture = await MeterReader(clock).capture(MeterProfile(**meter_profile("m", meter, values=[wanted])), START)
    assert capture.values[0].value == expected


async def test_an_answer_in_several_frames_through_a_converter_that_echoes():
    clock, parts = SimulatedClock(START), iter(["01 2B 07 1F", "01 03 09 0F"])
    async with MbusMeter(clock) as meter:
        meter.response = lambda: encode_response(1, meter.serial, "ABC", bytes.fromhex(next(parts)))
        respond = meter.respond
        meter.respond = lambda received: bytes(received) + respond(received)
        capture = await MeterReader(clock).capture(MeterProfile(**meter_profile("m", meter)), START)
    assert [each.value for each in capture.values] == [9, None, 7, None]


@pytest.mark.parametrize("kind", [MbusMeter, IecMeter])
async def test_reading_over_a_serial_port(kind):
    clock, (far_end, port) = Clock(), os.openpty()
    tty.setraw(port)
    meter, heard = kind(clock, import_wh=1234), bytearray()

    def answer():
        heard.extend(os.read(far_end, 100))
        os.write(far_end, meter.respond(heard))

    asyncio.get_running_loop().add_reader(far_end, answer)
    try:
        profile = MeterProfile(**meter_profile("m", meter, tcp=None, serial={"port": os.ttyname(port)}))
        capture = await MeterReader(clock).capture(profile, clock.now())
    finally:
        asyncio.get_running_loop().remove_reader(far_end)
        os.close(far_end)
        os.close(port)
    assert (capture.fault, capture.values[0].value) == (None, 1234)
