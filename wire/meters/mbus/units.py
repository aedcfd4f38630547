"""What M-Bus value codes mean. Every energy is given in Wh and every power in W."""

from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction


@dataclass(frozen=True)
class Meaning:
    quantity: str
    unit: str = ""
    factor: Fraction = Fraction(1)

    def scale(self, number: Decimal) -> Decimal:
        return number * self.factor.numerator / self.factor.denominator


UNKNOWN = Meaning("unknown")
_WH_PER_JOULE = Fraction(1, 3600)
_SPANS_S = (1, 60, 3600, 86400)


def _decades(
    first: int, count: int, quantity: str, unit: str, exponent: int, factor: Fraction = Fraction(1)
) -> dict[int, Meaning]:
    """Codes in a row, each worth ten times the one before."""
    return {first + step: Meaning(quantity, unit, factor * Fraction(10) ** (exponent + step)) for step in range(count)}


def _durations(first: int, quantity: str, spans_s: tuple[int, ...] = _SPANS_S) -> dict[int, Meaning]:
    return {first + step: Meaning(quantity, "s", Fraction(span_s)) for step, span_s in enumerate(spans_s)}


def _plain(first: int, *quantities: str) -> dict[int, Meaning]:
    return {first + step: Meaning(quantity) for step, quantity in enumerate(quantities)}


PRIMARY = {
    **_decades(0x00, 8, "energy", "Wh", -3),
    **_decades(0x08, 8, "energy", "Wh", 0, _WH_PER_JOULE),
    **_decades(0x10, 8, "volume", "m^3", -6),
    **_decades(0x18, 8, "mass", "kg", -3),
    **_durations(0x20, "on time"),
    **_durations(0x24, "operating time"),
    **_decades(0x28, 8, "power", "W", -3),
    **_decades(0x30, 8, "power", "W", 0, _WH_PER_JOULE),
    **_decades(0x38, 8, "volume flow", "m^3/h", -6),
    **_decades(0x40, 8, "volume flow", "m^3/min", -7),
    **_decades(0x48, 8, "volume flow", "m^3/s", -9),
    **_decades(0x50, 8, "mass flow", "kg/h", -3),
    **_decades(0x58, 4, "flow temperature", "°C", -3),
    **_decades(0x5C, 4, "return temperature", "°C", -3),
    **_decades(0x60, 4, "temperature difference", "K", -3),
    **_decades(0x64, 4, "external temperature", "°C", -3),
    **_decades(0x68, 4, "pressure", "bar", -3),
    **_plain(0x6C, "time point", "time point", "heat cost allocation"),
    **_durations(0x70, "averaging duration"),
    **_durations(0x74, "actuality duration"),
    **_plain(0x78, "fabrication number", "identification", "bus address"),
    **_plain(0x7F, "manufacturer specific"),
}

AFTER_FD = {
    **_decades(0x00, 4, "credit", "", -3),
    **_decades(0x04, 4, "debit", "", -3),
    **_plain(0x08, "access number", "medium", "manufacturer", "parameter set", "model"),
    **_plain(0x0D, "hardware version", "firmware version", "software version", "customer location", "customer"),
    **_plain(0x17, "error flags", "error mask"),
    **_plain(0x1A, "digital output", "digital input", "baud rate", "response delay", "retry"),
    **_plain(0x20, "first storage number", "last storage number", "storage block size"),
    **_durations(0x24, "storage interval"),
    **_plain(0x28, "storage interval in months", "storage interval in years"),
    **_durations(0x2C, "time since last readout"),
    **_plain(0x30, "time point"),
    **_durations(0x31, "tariff duration", _SPANS_S[1:]),
    **_durations(0x34, "tariff period"),
    **_plain(0x3A, "dimensionless"),
    **_decades(0x40, 16, "voltage", "V", -9),
    **_decades(0x50, 16, "current", "A", -12),
    **_plain(0x60, "reset counter", "cumulation counter", "control signal", "day of week", "week number"),
    **_plain(0x65, "time of day change", "parameter activation", "supplier information"),
    **_durations(0x68, "time since last cumulation", _SPANS_S[2:]),
    **_durations(0x6C, "battery operating time", _SPANS_S[2:]),
    **_plain(0x70, "time point"),
}

AFTER_FB = {
    **_decades(0x00, 2, "energy", "Wh", 5),
    **_decades(0x08, 2, "energy", "Wh", 8, _WH_PER_JOULE),
    **_decades(0x10, 2, "volume", "m^3", 2),
    **_decades(0x18, 2, "mass", "kg", 5),
    **_decades(0x28, 2, "power", "W", 5),
    **_decades(0x2C, 4, "frequency", "Hz", -3),
    **_decades(0x30, 2, "power", "W", 8, _WH_PER_JOULE),
    **_decades(0x58, 4, "flow temperature", "°F", -3),
    **_decades(0x5C, 4, "return temperature", "°F", -3),
    **_decades(0x60, 4, "temperature difference", "°F", -3),
    **_decades(0x64, 4, "external temperature", "°F", -3),
    **_decades(0x70, 4, "temperature limit", "°F", -3),
    **_decades(0x74, 4, "temperature limit", "°C", -3),
    **_decades(0x78, 8, "cumulated maximum power", "W", -3),
}

FIXED = {
    **_decades(0x02, 9, "energy", "Wh", 0),
    **_decades(0x0B, 9, "energy", "Wh", 3, _WH_PER_JOULE),
    **_decades(0x14, 9, "power", "W", 0),
    **_decades(0x1D, 9, "power", "W", 3, _WH_PER_JOULE),
    **_decades(0x26, 9, "volume", "m^3", -6),
    **_decades(0x2F, 9, "volume flow", "m^3/h", -6),
    **_decades(0x38, 1, "temperature", "°C", -3),
    **_plain(0x39, "heat cost allocation"),
    **_plain(0x3F, "dimensionless"),
}
