"""What a site's equipment adds to the configs and profiles of the lab's programs."""

from pathlib import Path
from typing import Any

from ...base.address import Address
from ...base.config import validate_document
from ...base.documents.reading import Document
from ...profiles.models.connections import ProfileSet
from ...profiles.models.pinned import PinnedCertificate
from ...wire.meters.reports import EXPORT_WH, IMPORT_WH
from ..devices.household import SIMULATORS
from ..spec.equipment import DeviceSpec, MeterSpec
from .plans import SitePlan

Data = dict[str, Any]

_EMP = "wan-emp"
_SLOW_POLL_S = 300


def actuator_numbers(site: SitePlan) -> dict[str, int]:
    switched = [device.id for device in site.spec.devices if device.via == "actuator"]
    return {name: number for number, name in enumerate(switched, start=1)}


def ems_equipment(site: SitePlan, *, seed: int, simulated: bool) -> Data:
    spec, addresses = site.spec, site.addresses
    config: Data = {"house": {"base_load_w": spec.load_w}} if spec.load_w else {}
    if spec.devices:
        config["devices"] = [_device(site, device, simulated) for device in spec.devices]
    if numbers := actuator_numbers(site):
        config["switching"] = {"address": addresses["actuators"], "actuators": numbers}
    if spec.grid_meter:
        interval = {"interval_seconds": 60} if simulated else {}
        config["grid_meter"] = {"connection": addresses["grid-meter"], **interval}
    if response := spec.frequency_response:
        coils = {load.id: {"coil": coil} for coil, load in enumerate(spec.relay_loads)}
        config["frequency_response"] = {
            "meter": {"connection": addresses["frequency"], "interval_seconds": response.interval},
            "relays": {"connection": addresses["frequency"]},
            "loads": [{"group": load.group, **coils.get(load.id, {"device": load.id})} for load in response.loads],
            "seed": seed + int(site.gateway_id[-8:]),
        }
    return config


def _device(site: SitePlan, device: DeviceSpec, simulated: bool) -> Data:
    simulator = SIMULATORS[device.kind]
    fields = {name: value for name, value in device.own_fields.items() if name not in simulator.readings}
    entry: Data = {"kind": device.kind, "id": device.id, "takes_part": device.takes_part, **fields}
    modbus: Data = {"connection": site.addresses[f"device/{device.id}"]}
    modbus |= {"poll_seconds": _SLOW_POLL_S} if simulated else {}
    if device.via == "modbus":
        return entry | {"modbus": modbus | simulator.register_map()}
    reading = {"modbus": modbus | {"read": simulator.register_map()["read"]}} if simulator.readings else {}
    return entry | {"actuator": device.id} | reading


def metering_profiles(site: SitePlan, emp_address: Address | None, emp_keys: Path) -> ProfileSet:
    if not site.spec.meters or emp_address is None:
        return ProfileSet()
    emp: Data = {"id": _EMP, "scenario": "INFO-REPORT", "role": "passive-emt"}
    emp["addresses"] = [f"https://{site.dialled(emp_address)}/emp"]
    for use in ("tls", "sig", "enc"):
        emp[f"{use}_certificate"] = PinnedCertificate.read(emp_keys / f"{use}.crt")
    evaluations = [
        {
            "id": f"{meter.id}-taf{each.taf}-{number}",
            "taf": each.taf,
            "channels": [{"meter": meter.id, "obis": obis} for obis in each.obis],
            "metering_point": meter.id,
            "consumer_id": "consumer",
            "wan_profiles": [_EMP],
            **(each.model_extra or {}),
        }
        for meter in site.spec.meters
        for number, each in enumerate(meter.evaluations, start=1)
    ]
    profiles = {"wan": [emp], "meter": [_meter(site, each) for each in site.spec.meters], "evaluation": evaluations}
    return validate_document(Document(f"the meters of {site.name}", profiles), ProfileSet)


def _meter(site: SitePlan, meter: MeterSpec) -> Data:
    codes = dict.fromkeys([IMPORT_WH, EXPORT_WH, *(obis for each in meter.evaluations for obis in each.obis)])
    return {
        "id": meter.id,
        "protocol": meter.protocol,
        "tcp": site.addresses[f"meter/{meter.id}"],
        **({"primary_address": 1} if meter.protocol == "M-Bus" else {}),
        "values": [{"obis": obis} for obis in codes],
        "consumer_id": "consumer",
        **meter.profile,
    }


def feeder_name(site: str, meter: str) -> str:
    return f"{site}/{meter}"


def report_receiver(all_sites: list[SitePlan], listen: Address | None, keys: Path, trust: Data, database: Path) -> Data:
    """The passive EMP, which has its own keys and port inside the first aEMP."""
    sites = [site for site in all_sites if site.spec.meters]
    feeders = [
        {
            "name": feeder_name(site.name, meter.id),
            "transformer": {"gateway": site.gateway_id, "metering_point": meter.id},
            "sites": [{"gateway": site.gateway_id, "metering_point": name} for name in meter.feeds],
        }
        for site in sites
        for meter in site.spec.meters
        if meter.feeds
    ]
    return {
        "listen": listen,
        "certificate": keys / "tls.crt",
        "key": keys / "tls.key",
        "enc_certificate": keys / "enc.crt",
        "enc_key": keys / "enc.key",
        **trust,
        "senders": [site.keys / "sig.crt" for site in sites],
        "database": database,
        "feeders": feeders,
    }
