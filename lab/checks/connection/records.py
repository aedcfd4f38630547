"""Checks of TLS records that are altered, wrongly padded, too long or too early."""

from dataclasses import replace

from ....wire.dissection import APPLICATION_DATA
from ....wire.socks.frames import State
from ....wire.tls.policy import SUITES
from ..examining.encounter import Encounter
from ..examining.examiner import TLS_1_2, Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from ..scripted.records import BLOCK_BYTES, CBC, record
from ..scripted.script import Moment, Script
from ..scripted.trials import (
    REACTION_S,
    SCRIPT_CONTROL,
    VERSION_CONTROL,
    Changes,
    by_script,
    in_each_version,
    require_refusal,
    script_control,
    script_of,
    speaks,
    tls_1_2_of,
    try_script,
    version_of,
)
from .transport import TLS_CLOSE_S, TOLERANCE_S, require_close

CHECKS = Catalogue()
SPOILT_RECORDS = VERSION_CONTROL | {"spoilt-records": 3}
CBC_CONTROL = VERSION_CONTROL | {"cbc-script": 1}
_SEND_ALERTS = "When TLS fails, send what your TLS library still has to say, and then close."
_MAX_FRAGMENT_BYTES = (1 << 14) + 2048  # RFC 5246, 6.2.3
_RECORD_OVERFLOW = 22


async def spoilt_meetings(examiner: Examiner) -> dict[str, Encounter]:
    """For each kind of record protection that the device takes, a tunnel into which we sent one flipped bit."""

    async def experiment() -> dict[str, Encounter]:
        examiner.require_open_tunnel()
        ways: dict[str, Changes] = {}
        for changes, control in await in_each_version(examiner):
            if changes["policy"].versions != TLS_1_2.versions:
                ways[version_of(control)] = changes
                continue
            for mode in ("GCM", "CBC") if changes["policy"].sends_renegotiation_info else ("GCM",):
                suites = tuple(each for each in SUITES if "ECDHE" in each and ("GCM" in each) == (mode == "GCM"))
                ways[f"TLS 1.2 with {mode}"] = changes | {"policy": replace(changes["policy"], suites=suites)}
        meetings: dict[str, Encounter] = {}
        for way, changes in ways.items():
            async with examiner.meet(**changes) as met:
                if not (met.problem or met.ended):
                    await _spoil(met)
                    meetings[way] = met
        if not meetings:
            raise Blocked("this time there was no tunnel")
        return meetings

    return await examiner.once("spoilt-records", experiment)


async def _spoil(met: Encounter) -> None:
    sound = met.tls.send(b"altered on the way")
    met.deeds.append("sent a record with one bit flipped")
    met.send_records(sound[:-1] + bytes([sound[-1] ^ 1]), State.DATA)
    if await met.until(lambda: met.got_fatal_alert, REACTION_S):
        await met.closes_within(TLS_CLOSE_S + TOLERANCE_S)


@CHECKS.add("spoilt-record", "REQ.TA.TLS.Close.30", Role.ANY, fix=_SEND_ALERTS, shares=SPOILT_RECORDS)
async def spoilt_record(examiner: Examiner) -> str:
    """It answers a record that was altered on the way with a fatal alert, and closes"""
    meetings = await spoilt_meetings(examiner)
    for way, met in meetings.items():
        if not met.got_fatal_alert:
            raise Failed(f"no fatal alert came in {way}")
        if met.closed_s is None:
            raise Failed(f"the connection was still open {TLS_CLOSE_S} s after its fatal alert in {way}")
    return f"a fatal alert came in {', '.join(meetings)}"


@CHECKS.add(
    "data-in-handshake",
    "REQ.TA.TLS.Close.60",
    Role.ANY,
    fix="Close the connection on any TLS error.",
    connections=len(Moment) + 1,
    shares=SCRIPT_CONTROL,
)
async def data_in_handshake(examiner: Examiner) -> str:
    """It closes when application data comes before the TLS 1.2 handshake is complete"""
    await script_control(examiner)
    for moment in Moment:
        what = f"application data {moment}"
        async with examiner.meet(**by_script(examiner, Script(data_at=moment), what)) as met:
            if not script_of(met).sent_early_data:
                raise Blocked(f"this time there was no handshake: {met.problem}")
            # A client has sent its Finished before it sees our ChangeCipherSpec.
            finished_anyway = met.tls.established and (examiner.role in Role.SERVER or moment is Moment.AFTER_HELLO)
            if not finished_anyway:
                await met.closes_within(TLS_CLOSE_S + TOLERANCE_S)
            if finished_anyway or met.unread or met.request:
                raise Failed(f"it went on in spite of {what}")
            if met.closed_s is None:
                raise Failed(f"the connection was still open {TLS_CLOSE_S} s after {what}")
    if examiner.role in Role.FRAMED:  # The script's records all travel in state 01.
        async with examiner.meet(policy=tls_1_2_of(examiner), data_in_handshake=True) as met:
            if not met.muted:
                raise Blocked(f"this time there was no handshake: {met.problem}")
            await require_close(examiner, met, TLS_CLOSE_S, "a frame of state 03 in the handshake")
    return f"it closed at each of {len(Moment)} points of the handshake"


async def cbc_ways(examiner: Examiner) -> dict[str, Script]:
    """The ways of using CBC that the device takes. A client, whose every connection takes long, gets one."""
    if not await speaks(examiner, "1.2"):
        raise NotTested("it does not speak TLS 1.2")
    scripts = [Script(CBC)]
    if examiner.role in Role.SERVER:
        scripts = [Script((suite,), encrypt_then_mac=first) for suite in CBC for first in (True, False)]
    ways: dict[str, Script] = {}
    for script in scripts:
        if (control := await try_script(examiner, "with a CBC suite", script)).accepted:
            order = "encrypt-then-MAC" if script_of(control.met).encrypts_first else "MAC-then-encrypt"
            ways[f"{control.met.tls.parameters.suite} and {order}"] = script
    if not ways:
        raise NotTested("it takes no CBC suite")
    return ways


@CHECKS.add(
    "bad-padding",
    "REQ.TA.TLS.Close.30; RFC 5246 6.2.3.2",
    Role.ANY,
    fix="Use a TLS library that checks every byte of the padding, and send its alert.",
    connections=1,
    shares=CBC_CONTROL,
)
async def bad_padding(examiner: Examiner) -> str:
    """It answers a CBC record with a right MAC and a wrong padding with a fatal alert"""
    ways = await cbc_ways(examiner)
    for way, script in ways.items():
        outcome = await try_script(examiner, "one wrong byte in the padding", script, bad_padding=True)
        require_refusal(examiner, outcome, await script_control(examiner, script), f"a wrong padding with {way}")
        if script_of(outcome.met).fatal_alert is None:
            raise Failed(f"no fatal alert came with {way}: {outcome.problem}")
    return f"a fatal alert came with {', '.join(ways)}"


@CHECKS.add("record-overflow", "REQ.TA.TLS.Close.70", Role.ANY, fix=_SEND_ALERTS, connections=1, shares=CBC_CONTROL)
async def record_overflow(examiner: Examiner) -> str:
    """It answers a CBC record that is too long with record_overflow, and closes"""
    way, script = next(iter((await cbc_ways(examiner)).items()))
    size_bytes = _MAX_FRAGMENT_BYTES + BLOCK_BYTES
    async with examiner.tunnel(**by_script(examiner, script, "with a CBC suite")) as met:
        met.deeds.append(f"sent a record of {size_bytes} bytes")
        met.send_records(record(APPLICATION_DATA, bytes(size_bytes)), State.DATA)
        await met.until(lambda: met.ended, REACTION_S)
        if (alert := script_of(met).fatal_alert) != _RECORD_OVERFLOW:
            came = "no fatal alert" if alert is None else f"the alert {alert}"
            raise Failed(f"{came} came for a record of {size_bytes} bytes, where record_overflow (22) is due")
        await require_close(examiner, met, TLS_CLOSE_S, "its alert")
    return f"record_overflow came with {way}"
