"""The local MQTT interface: state and commands on the household's own broker, with Home Assistant's discovery."""

import asyncio
import json
import logging
from collections.abc import Callable
from datetime import time

from pydantic import BaseModel, Field, ValidationError

from ...base.errors import InputError, SmgwkitError
from ...base.times import TimeOfDay
from ...link.clock import Clock
from ...link.rate import TokenBucket
from ...link.service import Service
from ...link.tunnel.channel import dial
from ...link.tunnel.mqtt import Delivery, MqttSession
from ...wire.engine import Engine
from ..control.reading import Quality
from ..devices.wallboxes.charge import MAX_ENERGY_KWH, next_departure
from ..devices.wallboxes.service import Wallboxes
from ..records.store import Store
from .config import HomeAssistantConfig
from .view import SiteView

log = logging.getLogger(__name__)

_RETRY_S = 15.0
_SHORTEST_PAUSE_S = 2.0
_LONGEST_PAUSE_S = 60.0

Fields = dict[str, object]

_POWER: Fields = {"device_class": "power", "unit_of_measurement": "W", "state_class": "measurement"}
_ENERGY: Fields = {"device_class": "energy", "unit_of_measurement": "kWh", "state_class": "total_increasing"}
_MONEY: Fields = {"device_class": "monetary", "unit_of_measurement": "EUR"}
# Each is the key in the state message, the component, the name, and further discovery fields.
_SITE_ENTITIES: list[tuple[str, str, str, Fields]] = [
    ("phase", "sensor", "Grid phase", {"device_class": "enum", "options": ["green", "yellow", "red"]}),
    ("max_w", "sensor", "Limit", _POWER),
    ("eur_per_kwh", "sensor", "Price", {"unit_of_measurement": "EUR/kWh"}),
    ("connected", "binary_sensor", "Tunnel", {"device_class": "connectivity"}),
]
_WALLBOX_ENTITIES: list[tuple[str, str, str, Fields]] = [
    ("activity", "sensor", "activity", {}),
    ("plugged", "binary_sensor", "plug", {"device_class": "plug"}),
    ("power_w", "sensor", "power", _POWER),
    ("power_quality", "sensor", "power quality", {"device_class": "enum", "options": list(Quality)}),
    ("power_age_seconds", "sensor", "power age", {"device_class": "duration", "unit_of_measurement": "s"}),
    ("delivered_kwh", "sensor", "delivered", _ENERGY),
    ("expected_cost_eur", "sensor", "cost", _MONEY),
    ("saving_eur", "sensor", "saving", _MONEY),
]
_CONTROLS: list[tuple[str, str, str, Fields]] = [
    ("energy_kwh", "number", "energy", {"min": 1, "max": MAX_ENERGY_KWH, "mode": "box", "unit_of_measurement": "kWh"}),
    ("departure", "text", "departure", {"pattern": "^([01]?[0-9]|2[0-3]):[0-5][0-9]$"}),
    ("plan", "button", "charge cheaply", {}),
    ("now", "button", "charge now", {}),
    ("stop", "button", "stop", {}),
]


class _Wish(BaseModel):
    """What the buttons ask for."""

    energy_kwh: float = Field(default=20, gt=0, le=MAX_ENERGY_KWH)
    departure: TimeOfDay = time(7)


class HomeAssistant(Service):
    def __init__(
        self,
        config: HomeAssistantConfig,
        site: str,
        describe: Callable[[], SiteView],
        wallboxes: Wallboxes,
        store: Store,
        clock: Clock,
    ) -> None:
        super().__init__()
        self._describe = describe
        self._site = site
        self._wallboxes = wallboxes
        self._store = store
        self._config = config
        self._clock = clock
        self._root = f"smgwkit/{self._site}"
        self._has_news = asyncio.Event()
        self._must_announce = True
        self._commands = TokenBucket(per_second=2, burst=20)
        self._wishes: dict[str, _Wish] = {}

    async def start(self) -> None:
        for name, point in self._wallboxes.points.items():
            usual = _Wish(**point.config.usual_charge.model_dump()) if point.config.usual_charge else _Wish()
            self._wishes[name] = self._store.get(f"home-assistant/{name}", _Wish) or usual
        self.spawn(self._stay_connected())

    def take_news(self) -> None:
        self._has_news.set()

    async def _stay_connected(self) -> None:
        reported = None
        while True:
            try:
                await self._converse()
                reported = None
            except SmgwkitError as error:
                if str(error) != reported:
                    log.warning("Home Assistant's broker: %s; trying again every %g s", error, _RETRY_S)
                reported = str(error)
            await self._clock.sleep(_RETRY_S)

    async def _converse(self) -> None:
        config, availability = self._config, f"{self._root}/availability"
        channel = await dial(config.broker, Engine(), self._clock)
        session = await MqttSession.open(
            channel,
            self._clock,
            f"smgwkit-{self._site}",
            self._receive,
            username=config.username,
            password=config.password.get_secret_value() if config.password else None,
            will=(availability, b"offline"),
        )
        channel.on_close(self._has_news.set)
        try:
            await session.subscribe(f"{config.discovery_prefix}/status", f"{self._root}/wallbox/+/+/set")
            self._must_announce = True
            while not channel.closing:
                self._has_news.clear()
                if self._must_announce:
                    self._must_announce = False
                    self._announce(session)
                    self._has_news.set()  # Home Assistant subscribes only after it has read the announcement.
                session.publish(availability, b"online", qos=0)
                for topic, state in self._states(self._describe()).items():
                    session.publish(topic, json.dumps(state).encode(), qos=0)
                await self._clock.sleep(_SHORTEST_PAUSE_S)
                await self._clock.wait(self._has_news, _LONGEST_PAUSE_S)
        finally:
            session.publish(availability, b"offline", qos=0)
            session.close()

    def _announce(self, session: MqttSession) -> None:
        site = self._site
        node = f"smgwkit_{_identifier(site)}"
        entities = [(self._root, "", entity) for entity in _SITE_ENTITIES]
        for name in self._wallboxes.points:
            entities += [(f"{self._root}/wallbox/{name}", name, entity) for entity in (*_WALLBOX_ENTITIES, *_CONTROLS)]
        for root, wallbox, entity in entities:
            key, component, label, more = entity
            object_id = f"{_identifier(wallbox)}_{key}" if wallbox else key
            fields: Fields = {
                "name": f"{wallbox} {label}".strip(),
                "unique_id": f"{node}_{object_id}",
                "availability_topic": f"{self._root}/availability",
                "device": {"identifiers": [node], "name": site, "manufacturer": "smgwkit", "model": "EMS"},
                **more,
            }
            if component != "button":
                fields |= {"state_topic": f"{root}/state", "value_template": f"{{{{ value_json.{key} }}}}"}
            if entity in _CONTROLS:
                fields["command_topic"] = f"{root}/{key}/set"
            # An empty message removes what an earlier configuration announced.
            payload = b"" if entity in _CONTROLS and not self._config.commands else json.dumps(fields).encode()
            session.publish(
                f"{self._config.discovery_prefix}/{component}/{node}/{object_id}/config", payload, retain=True
            )

    def _states(self, site: SiteView) -> dict[str, Fields]:
        state: Fields = site.model_dump(mode="json", include={"phase", "max_w", "eur_per_kwh"})
        states = {f"{self._root}/state": state | {"connected": _on_off(all(link.connected for link in site.links))}}
        for box in site.wallboxes:
            wish, charge = self._wishes[box.id], box.charge
            states[f"{self._root}/wallbox/{box.id}/state"] = {
                "activity": box.activity,
                "plugged": _on_off(box.plugged),
                "power_w": box.power_w,
                "power_quality": box.power.quality,
                "power_age_seconds": box.power.age_seconds,
                "delivered_kwh": charge.delivered_kwh if charge else 0,
                "expected_cost_eur": _cents(charge.expected_cost_eur if charge else None),
                "saving_eur": _cents(charge.saving_eur if charge else None),
                "energy_kwh": wish.energy_kwh,
                "departure": f"{wish.departure:%H:%M}",
            }
        return states

    def _receive(self, delivery: Delivery) -> None:
        self._has_news.set()
        if delivery.topic == f"{self._config.discovery_prefix}/status":
            self._must_announce |= delivery.payload == b"online"
        # A retained command would start a charge on every connection.
        elif self._config.commands and not delivery.retained and self._commands.take(self._clock.monotonic_s()):
            wallbox, _, rest = delivery.topic.removeprefix(f"{self._root}/wallbox/").partition("/")
            try:
                self._obey(wallbox, rest.removesuffix("/set"), delivery.payload[:40].decode(errors="replace").strip())
            except InputError as error:
                log.warning("refused a command on %s: %s", delivery.topic[:200], error)

    def _obey(self, wallbox: str, key: str, value: str) -> None:
        point = self._wallboxes.point(wallbox)
        wish = self._wishes[wallbox]
        if key == "stop":
            point.stop()
        elif key in ("plan", "now"):
            point.request(wish.energy_kwh, next_departure(wish.departure, self._clock.now()) if key == "plan" else None)
        elif key in _Wish.model_fields:
            value = value.replace(",", ".")
            try:
                self._wishes[wallbox] = _Wish.model_validate(wish.model_dump() | {key: value})
            except ValidationError as error:
                raise InputError(error.errors()[0]["msg"]) from None
            self._store.put(f"home-assistant/{wallbox}", self._wishes[wallbox])
        else:
            raise InputError("there is no such command")


def _identifier(name: str) -> str:
    """Discovery topics allow no dot."""
    return name.replace(".", "--")


def _on_off(value: bool) -> str:
    return "ON" if value else "OFF"


def _cents(amount_eur: float | None) -> float | None:
    return None if amount_eur is None else round(amount_eur, 2)
