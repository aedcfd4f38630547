"""Asking a meter for its data once, over M-Bus or IEC 62056-21."""

import re
from pathlib import Path

from ...base.errors import InputError, ProtocolError, RefusedError
from ...base.text import read_text
from ...wire.meters import iec62056
from ...wire.meters.mbus import frames
from ...wire.meters.mbus.frames import Ack, Frame, LongFrame, ShortFrame, TornFrameError
from ...wire.meters.mbus.telegram import Telegram, decode_capture, decode_telegram, join_telegrams, parse_hex
from ..clock import Clock
from .line import Line, SerialFormat, SilenceError, open_line, receive_within

MAX_FRAMES = 16
MAX_CAPTURE_BYTES = 1_000_000
PAUSE_S = 2.0  # The longest silence before or inside an answer.


async def read_mbus(
    connection: str,
    bus_address: str | None,
    clock: Clock,
    *,
    baud_rate: int | None = None,
    poll: int | None = None,
    pause_s: float = PAUSE_S,
) -> Telegram:
    """Read all frames of one meter. `bus_address` is a primary address, an 8-digit serial, or None for a lone meter.

    The link is reset first, so that the meter starts at its first frame. A caller that counts its requests
    in `poll` sends REQ_UD2 alone, with the frame count bit alternating.
    """
    address, opening = _addressing(bus_address)
    async with open_line(connection, SerialFormat(baud_rate or 2400, 8, "E"), clock) as line:
        if poll is None and not isinstance(await _exchange(line, opening, clock, pause_s), Ack):
            raise ProtocolError("the meter did not acknowledge the start of the readout")
        parts: list[Telegram] = []
        for number in range(MAX_FRAMES):
            control = frames.REQ_UD2 | (0 if (number + (poll or 0)) % 2 else frames.FRAME_COUNT_BIT)
            answer = await _exchange(line, ShortFrame(control, address), clock, pause_s)
            if not isinstance(answer, LongFrame):
                raise ProtocolError("the meter's answer holds no data")
            if address < frames.SELECTED_ADDRESS and answer.address != address:
                raise ProtocolError(f"asked address {address}, and address {answer.address} answered")
            parts.append(decode_telegram(answer))
            if not parts[-1].more_follows:
                break
        return join_telegrams(parts)


def _addressing(bus_address: str | None) -> tuple[int, Frame]:
    if bus_address is not None and re.fullmatch(r"[0-9A-Fa-f]{8}", bus_address):
        return frames.SELECTED_ADDRESS, frames.selection(bus_address)
    if bus_address is None or bus_address == str(frames.ANY_ADDRESS):
        address = frames.ANY_ADDRESS
    elif re.fullmatch(r"[0-9]{1,3}", bus_address) and int(bus_address) <= 250:
        address = int(bus_address)
    else:
        raise InputError(f"{bus_address!r} is no M-Bus address: write 0 to 250, or the meter's 8-digit serial number")
    return address, ShortFrame(frames.SND_NKE, address)


async def _exchange(line: Line, request: Frame, clock: Clock, pause_s: float) -> Frame:
    await line.send(request.encode())
    buffer = bytearray()
    has_echoed = False
    while True:
        frame = frames.take_frame(buffer)
        if frame == request and not has_echoed:  # Some level converters echo what they send.
            has_echoed = True
        elif frame:
            return frame
        else:
            await _receive_more(line, buffer, clock, pause_s)


async def _receive_more(line: Line, buffer: bytearray, clock: Clock, pause_s: float) -> None:
    data = await receive_within(line, clock, pause_s)
    if not data:
        if buffer:
            raise TornFrameError(f"the answer broke off after {len(buffer)} bytes")
        raise SilenceError("the meter did not answer")
    buffer += data


async def read_iec62056(
    connection: str, device_address: str | None, clock: Clock, *, baud_rate: int | None = None, pause_s: float = PAUSE_S
) -> iec62056.Readout:
    """Take a data readout in mode A, B or C. With `baud_rate` the meter is asked to stay at that speed.

    Without it the speed that the meter offers is accepted, and a serial port follows.
    """
    request = iec62056.encode_request(device_address or "")
    async with open_line(connection, SerialFormat(baud_rate or 300, 7, "E"), clock) as line:
        await line.send(request)
        buffer = bytearray()
        while not (identification := iec62056.take_identification(buffer)):
            await _receive_more(line, buffer, clock, pause_s)
        speeds_up = line.is_serial and baud_rate is None
        if identification.mode == "C":
            await line.send(iec62056.encode_readout_choice(baud_rate or identification.baud_rate))
        if speeds_up and identification.mode != "A":
            await line.change_speed(identification.baud_rate)
        while (data_sets := iec62056.take_data_block(buffer)) is None:
            await _receive_more(line, buffer, clock, pause_s)
        return iec62056.Readout(identification, data_sets)


def decode_hex_file(path: Path) -> Telegram:
    """InputError: the file is not hex. RefusedError: the frame in it is at fault."""
    data = parse_hex(read_text(path, max_bytes=MAX_CAPTURE_BYTES), str(path))
    try:
        return decode_capture(data)
    except ProtocolError as error:
        raise RefusedError(f"{path}: {error}") from None
