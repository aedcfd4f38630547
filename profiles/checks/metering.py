"""Checks on meter and evaluation profiles."""

import math
from collections.abc import Hashable, Iterator, Sequence

from .. import rules
from ..models.common import Profile
from ..models.connections import WanProfile, WanScenario
from ..models.metering import EvaluationProfile, MeterProfile, MeterProtocol
from .connections import why_not_dialable
from .review import Issue, Review, label, unused_fields

_DAY_SECONDS = 86400
_NEEDED_BY_TAF = {"billing_period_months": (1, 2), "switches": (2,), "registration_period_seconds": (7, 14)}
_USED_BY_TAF = {"billing_period_months": (1, 2, 7), "switches": (2,), "thresholds": (9, 10, 14), "pseudonym": (10,)}
_RESERVED_MBUS_ADDRESSES = (251, 252, 253)


def check(review: Review) -> Iterator[Issue]:
    yield from review.each(MeterProfile, _line, _bus_address, _distinct_values)
    for meter, other in review.clashes(MeterProfile, _places_on_line):
        yield Issue(rules.METER_ADDRESS_DUPLICATE, meter, (), f"{label(other)} has the same line and address")
    yield from review.each(
        EvaluationProfile, _meters, _granularity, _consumer, _recipients, _parameters, _switches, _thresholds
    )


def _line(meter: MeterProfile, _review: Review) -> Iterator[Issue]:
    if (meter.tcp is None) == (meter.serial is None):
        yield Issue(rules.METER_CONNECTION, meter, ("tcp",), "a meter needs exactly one of tcp and serial")
    elif meter.tcp and (cause := why_not_dialable(meter.tcp)):
        yield Issue(rules.ADDRESS_INVALID, meter, ("tcp",), cause)


def _bus_address(meter: MeterProfile, _review: Review) -> Iterator[Issue]:
    if meter.protocol is not MeterProtocol.MBUS:
        yield from unused_fields(meter, ("primary_address", "secondary_address"), f"in {meter.protocol}")
        return
    yield from unused_fields(meter, ("device_address",), f"in {meter.protocol}")
    if (meter.primary_address is None) == (meter.secondary_address is None):
        message = "an M-Bus meter needs exactly one of primary_address and secondary_address"
        yield Issue(rules.METER_CONNECTION, meter, ("primary_address",), message)
    elif meter.primary_address in _RESERVED_MBUS_ADDRESSES:
        message = f"the primary address {meter.primary_address} is reserved; use 0 to 250, or 254"
        yield Issue(rules.METER_CONNECTION, meter, ("primary_address",), message)


def _places_on_line(meter: MeterProfile) -> Iterator[Hashable]:
    if line := meter.tcp or (meter.serial and meter.serial.port):
        yield line, meter.protocol, meter.primary_address, meter.secondary_address, meter.device_address


def _repeated(profile: Profile, field: str, names: Sequence[str]) -> Iterator[Issue]:
    for index, name in enumerate(names):
        if name in names[:index]:
            yield Issue(rules.OBIS_DUPLICATE, profile, (field, index), f"{name} is listed twice")


def _distinct_values(meter: MeterProfile, _review: Review) -> Iterator[Issue]:
    return _repeated(meter, "values", [value.obis for value in meter.values])


def _meters(evaluation: EvaluationProfile, review: Review) -> Iterator[Issue]:
    yield from _repeated(evaluation, "channels", [f"{each.obis} of {each.meter!r}" for each in evaluation.channels])
    for index, channel in enumerate(evaluation.channels):
        place = ("channels", index, "meter")
        yield from review.check_reference(evaluation, place, MeterProfile, channel.meter)
        if meter := review.find(MeterProfile, channel.meter):
            if evaluation.active and not meter.active:
                yield Issue(rules.REFERENCE_INACTIVE, evaluation, place, f"{label(meter)} is inactive")
            if all(value.obis != channel.obis for value in meter.values):
                message = f"{label(meter)} does not read {channel.obis}"
                yield Issue(rules.OBIS_UNKNOWN, evaluation, ("channels", index, "obis"), message)


def _meters_of(evaluation: EvaluationProfile, review: Review) -> Iterator[MeterProfile]:
    for meter_id in dict.fromkeys(channel.meter for channel in evaluation.channels):
        if meter := review.find(MeterProfile, meter_id):
            yield meter


def _granularity(evaluation: EvaluationProfile, review: Review) -> Iterator[Issue]:
    """A value is needed in every registration period, at every tariff switch, and at least once a day."""
    switch_seconds = [each.at.hour * 3600 + each.at.minute * 60 + each.at.second for each in evaluation.switches]
    needed_seconds = min(evaluation.registration_period_seconds or math.inf, math.gcd(_DAY_SECONDS, *switch_seconds))
    for meter in _meters_of(evaluation, review):
        if meter.interval_seconds > needed_seconds:
            message = f"it needs a value every {needed_seconds:g} s, but {label(meter)} is read every "
            message += f"{meter.interval_seconds:.15g} s"
            yield Issue(rules.METER_TOO_COARSE, evaluation, ("registration_period_seconds",), message)


def _consumer(evaluation: EvaluationProfile, review: Review) -> Iterator[Issue]:
    for meter in _meters_of(evaluation, review):
        if meter.consumer_id not in (None, evaluation.consumer_id):
            message = f"{label(meter)} belongs to {meter.consumer_id!r}, not to {evaluation.consumer_id!r}"
            yield Issue(rules.METER_OF_ANOTHER, evaluation, ("consumer_id",), message)


def _recipients(evaluation: EvaluationProfile, review: Review) -> Iterator[Issue]:
    for index, wan_id in enumerate(evaluation.wan_profiles):
        place = ("wan_profiles", index)
        yield from review.check_reference(evaluation, place, WanProfile, wan_id)
        if (wan := review.find(WanProfile, wan_id)) is None:
            continue
        if not wan.active:
            yield Issue(rules.EVALUATION_WAN_INACTIVE, evaluation, place, f"{label(wan)} is inactive")
        if wan.scenario is not WanScenario.INFO_REPORT:
            yield Issue(rules.EVALUATION_WAN_SCENARIO, evaluation, place, f"{label(wan)} has {wan.scenario}")
        elif wan.enc_certificate is None:
            message = f"values are encrypted for their recipient, but {label(wan)} has no enc_certificate"
            yield Issue(rules.WAN_CERTIFICATE_MISSING, evaluation, place, message)


def _parameters(evaluation: EvaluationProfile, _review: Review) -> Iterator[Issue]:
    taf = evaluation.taf
    for field, numbers in _NEEDED_BY_TAF.items():
        if taf in numbers and not getattr(evaluation, field):
            yield Issue(rules.TAF_PARAMETER, evaluation, (field,), f"TAF {taf} needs {field}")
    unused = [field for field, numbers in _USED_BY_TAF.items() if taf not in numbers]
    yield from unused_fields(evaluation, unused, f"in TAF {taf}")
    if evaluation.dispatch and not (evaluation.dispatch.times or evaluation.dispatch.every_seconds):
        yield Issue(rules.TAF_PARAMETER, evaluation, ("dispatch",), "dispatch needs times or every_seconds")
    if (period := evaluation.registration_period_seconds) and (period % 1 or _DAY_SECONDS % period):
        message = f"a day is no whole number of registration periods of {period:.15g} s"
        yield Issue(rules.TAF_PARAMETER, evaluation, ("registration_period_seconds",), message)


def _switches(evaluation: EvaluationProfile, _review: Review) -> Iterator[Issue]:
    tariffs: dict[Hashable, int] = {}
    for index, switch in enumerate(evaluation.switches):
        moments = [(switch.at, day, month) for day in switch.days for month in switch.months]
        if {tariffs.setdefault(moment, switch.tariff) for moment in moments} != {switch.tariff}:
            message = f"an earlier switch at {switch.at} chooses another tariff on the same day"
            yield Issue(rules.TAF_PARAMETER, evaluation, ("switches", index), message)


def _thresholds(evaluation: EvaluationProfile, _review: Review) -> Iterator[Issue]:
    for index, threshold in enumerate(evaluation.thresholds):
        if threshold.above is None and threshold.below is None:
            yield Issue(rules.TAF_PARAMETER, evaluation, ("thresholds", index), "a threshold needs above or below")
        if all(channel.obis != threshold.obis for channel in evaluation.channels):
            message = f"the threshold watches {threshold.obis}, which is none of the channels"
            yield Issue(rules.TAF_PARAMETER, evaluation, ("thresholds", index), message)
