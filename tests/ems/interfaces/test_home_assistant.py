import json

import jinja2

from smgwkit.base.address import Address
from smgwkit.link.clock import Clock
from smgwkit.link.tunnel.channel import dial
from smgwkit.link.tunnel.mqtt import MqttSession
from smgwkit.wire.engine import Engine
from support.brokers import mosquitto
from support.house import at


async def test_a_charge_is_steered_through_what_discovery_announces(house, tmp_path, caplog):
    heard = {}

    def entity(component, name):
        return json.loads(heard[f"homeassistant/{component}/smgwkit_house-1/{name}/config"])

    def shown(component, name):
        fields = entity(component, name)
        return jinja2.Template(fields["value_template"]).render(value_json=json.loads(heard[fields["state_topic"]]))

    with mosquitto(tmp_path, login=("ha", "secret")) as node:
        broker, login = Address("127.0.0.1", node.port), {"username": "ha", "password": "secret"}
        channel = await dial(broker, Engine(), Clock())
        session = await MqttSession.open(channel, Clock(), "ha", lambda m: heard.update({m.topic: m.payload}), **login)
        await session.subscribe("#")
        await session.publish("smgwkit/house-1/wallbox/a/now/set", b"PRESS", retain=True)
        await house.add_box()
        house.configure(home_assistant={"broker": str(broker), **login})
        point = (await house.restart()).charge_point()
        await house.until(lambda: "smgwkit/house-1/wallbox/a/state" in heard)
        assert (shown("sensor", "phase"), heard[entity("sensor", "phase")["availability_topic"]]) == (
            "green",
            b"online",
        )
        assert point.charge is None

        for component, name, payload in (
            ("number", "a_energy_kwh", b"12.5"),
            ("number", "a_energy_kwh", b"lots"),
            ("text", "a_departure", b"6:30"),
            ("button", "a_plan", b"PRESS"),
        ):
            session.publish(entity(component, name)["command_topic"], payload)
        await house.until(lambda: point.charge)
        assert (point.charge.energy_kwh, point.charge.departure) == (12.5, at(12.5))
        assert "refused a command" in caplog.text

        house.limit(phase="red")
        await house.wait(5)
        await house.until(lambda: shown("sensor", "phase") == "red" and shown("text", "a_departure") == "06:30")
        await house.until(lambda: shown("sensor", "a_power_quality") == "measured")
        assert 0 <= float(shown("sensor", "a_power_age_seconds")) <= 5
        await house.stop_ems()
        await house.until(lambda: heard["smgwkit/house-1/availability"] == b"offline")
        session.close()
