"""Targets for what devices in the house say."""

import asyncio
import json
from contextlib import suppress

from fuzz_table import NOW, Target, as_text, in_any_split, target

from smgwkit.base.errors import ProtocolError
from smgwkit.ems.devices.wallboxes.config import WallboxConfig
from smgwkit.ems.devices.wallboxes.interface import Setpoint, WallboxState
from smgwkit.ems.devices.wallboxes.keba.dialogue import KebaDialogue
from smgwkit.ems.devices.wallboxes.ocpp.driver import OcppWallbox
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.field.ocpp import OcppPeer
from smgwkit.wire.devices import actuators, keba
from smgwkit.wire.meters import iec62056
from smgwkit.wire.meters.data import describe_readout, describe_telegram
from smgwkit.wire.meters.mbus import frames, grid_state, telegram

GRID_TELEGRAM = grid_state.encode_grid_telegram(grid_state.GridTelegram("red", 4200))
# Energy as an integer, power as BCD, a date, a float, text, and a value with extensions.
RECORDS = bytes.fromhex("0403e8030000 0c2b00100000 046d0010aa25 052b0000803f 0dfd0c026162 8410fdc8ff0101000000")
READING = telegram.encode_response(1, "00421337", "ABC", RECORDS)


@target
def mbus_frame():
    def new_feed():
        buffer = bytearray()

        def feed(data):
            buffer.extend(data)
            while frame := frames.take_frame(buffer):
                yield frame

        return feed

    seed = frames.Ack().encode() + frames.ShortFrame(0x5B, 1).encode() + READING.encode()
    return Target([seed], in_any_split(new_feed))


@target
def mbus_telegram():
    """The input is framed first, since the checksum would keep damage from the records."""

    def parse(data):
        decoded = telegram.decode_telegram(frames.LongFrame(8, 1, data[0] if data else 0, data[1:253]))
        json.dumps(describe_telegram(decoded), allow_nan=False)
        with suppress(ProtocolError):
            grid_state.decode_grid_telegram(decoded)

    return Target([bytes([each.control_information]) + each.data for each in (READING, GRID_TELEGRAM)], parse)


@target
def mbus_hex_file():
    return Target(
        [b"# cellar\n" + READING.encode().hex(" ").encode()],
        lambda data: telegram.decode_capture(telegram.parse_hex(as_text(data), "file")),
    )


DATA_SETS = [iec62056.DataSet("0.0.0", "4711"), iec62056.DataSet("1-1:1.8.0*255", "001234.5", "kWh")]
IDENTIFICATION = iec62056.Identification("ABC", "5", "Model 1")


@target
def iec62056_dialogue():
    def new_feed():
        buffer, events = bytearray(), []

        def feed(data):
            buffer.extend(data)
            for take in (iec62056.take_identification, iec62056.take_data_block)[len(events) :]:
                if (event := take(buffer)) is None:
                    return
                events.append(event)
                yield event

        return feed

    return Target([IDENTIFICATION.encode() + iec62056.encode_data_block(DATA_SETS)], in_any_split(new_feed))


@target
def iec62056_values():
    """The input gets its block check character first."""

    def parse(data):
        check = 3
        for byte in data:
            check ^= byte & 0x7F
        if data_sets := iec62056.take_data_block(bytearray(b"\2" + data + bytes([3, check]))):
            readout = iec62056.Readout(IDENTIFICATION, data_sets)
            json.dumps(describe_readout(readout), allow_nan=False)
            readout.find((1, 0, 1, 8, 0))

    return Target([iec62056.encode_data_block(DATA_SETS)[1:-2]], parse)


@target
def actuator_telegram():
    samples = [actuators.Status(2, True), actuators.Measurement(1, actuators.Quantity.POWER_W, 15)]
    seed = b"".join(map(actuators.encode, [*samples, actuators.Overload(), actuators.SwitchCommand(1, True)]))
    return Target([seed], in_any_split(lambda: actuators.Decoder().feed))


@target
def keba_reply():
    config = WallboxConfig(address="127.0.0.1", switches_phases=True)

    def parse(data):
        dialogue = KebaDialogue(config, WallboxState(offered_a=config.max_a), 0)
        dialogue.set(Setpoint(16, 3, limited=True))
        for now_s, datagram in enumerate(data.split(b"|")):
            dialogue.take_command(5 * now_s)
            dialogue.receive(keba.parse_reply(datagram), 5 * now_s)
        assert 0 <= dialogue.state.offered_a <= config.max_a

    status = {"ID": "2", "State": 3, "Plug": 7, "Enable user": 1, "Curr user": 16000, "Tmo FS": 300, "Curr FS": 0}
    meter = {"ID": "3", "U1": 230, "I1": 16000, "P": 3680000, "E pres": 120}
    return Target([f'TCH-OK :done|{json.dumps(status)}|{json.dumps(meter)}|"Firmware":"P30"'.encode()], parse)


class _Socket:
    def __init__(self, texts):
        self._texts = texts

    async def __aiter__(self):
        for text in self._texts:
            yield text

    async def send(self, text):
        assert json.loads(text)[0] in (3, 4)


@target
def ocpp_call():
    config = WallboxConfig(kind="ocpp", password="x" * 16)

    async def listen(data):
        clock = SimulatedClock(NOW)
        wallbox = OcppWallbox(config, clock)
        await OcppPeer(_Socket(as_text(data).split("\n")[:9]), wallbox.handlers, clock).listen()
        assert 0 <= (wallbox.state.reading.or_else(0)) < 1e13

    at = NOW.isoformat()
    sample = {"value": "3.6", "measurand": "Power.Active.Import", "unit": "kW", "phase": "L1"}
    calls = {
        "BootNotification": {"chargePointVendor": "v", "chargePointModel": "m"},
        "StatusNotification": {"connectorId": 1, "errorCode": "NoError", "status": "Charging"},
        "MeterValues": {"connectorId": 1, "meterValue": [{"timestamp": at, "sampledValue": [sample]}]},
        "StartTransaction": {"connectorId": 1, "idTag": "t", "meterStart": 5, "timestamp": at},
    }
    seeds = [json.dumps([2, "1", action, payload]).encode() for action, payload in calls.items()]
    return Target([*seeds, b'[3,"1",{}]\n[4,"1","GenericError","",{}]'], lambda data: asyncio.run(listen(data)))
