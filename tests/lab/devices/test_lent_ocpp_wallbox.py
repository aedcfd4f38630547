"""The lab's OCPP wallbox, driven as other makers' central systems do it."""

import base64

import pytest
from websockets.asyncio.server import serve

from smgwkit.base.address import Address
from smgwkit.lab.runner.play import run_scenario
from smgwkit.lab.runner.scenario import load_scenario
from smgwkit.link.field.ocpp import SUBPROTOCOL, OcppPeer
from support.own_devices import DrivesKeba, bring

TIMELINE = """
sites: [{ems: {program: external}, wallbox: ocpp}]
timeline:
  - {at: 10s, do: plug-in}
  - {at: 30s, do: phase, phase: red}
  - {expect: command, within: 10s, during: 20s}
  - {at: 55s, expect: quota}
  - {do: phase, phase: green}
  - {expect: power, min_w: 11000, within: 6min}
"""


def profile(purpose, limit, unit="A", **more):
    schedule = {"charging_rate_unit": unit, "charging_schedule_period": [{"start_period": 0, "limit": limit}], **more}
    fields = {"charging_profile_id": 1, "stack_level": 0, "charging_profile_kind": "Relative"}
    fields |= {"charging_profile_purpose": purpose, "charging_schedule": schedule}
    return "SetChargingProfile", {"connector_id": 1, "cs_charging_profiles": fields}


START = "RemoteStartTransaction", {"id_tag": "mine"}
CLEAR = "ClearChargingProfile", {"id": 1}


def central_system(on_plug, on_red, on_green):
    class CentralSystem(DrivesKeba):
        peer = None

        def __init__(self, lab):
            super().__init__(lab)
            self.login = f"{self.manifest['wallbox']['identity']}:"
            self.login += (lab.folder / self.manifest["wallbox"]["password_file"]).read_text()

        async def start(self):
            address = Address.parse(self.manifest["wallbox"]["address"])
            server = serve(self.listen, address.host, address.port, subprotocols=[SUBPROTOCOL], ping_interval=None)
            await self.cleanup.enter_async_context(server)
            await super().start()

        async def listen(self, connection):
            assert (
                connection.request.headers["Authorization"] == f"Basic {base64.b64encode(self.login.encode()).decode()}"
            )
            now = self.clock.now().isoformat()
            handlers = {
                "BootNotification": lambda _: {"status": "Accepted", "current_time": now, "interval": 0},
                "StartTransaction": lambda _: {"transaction_id": 7, "id_tag_info": {"status": "Accepted"}},
                **{action: lambda _: {} for action in ("StatusNotification", "StopTransaction", "MeterValues")},
            }
            self.peer = OcppPeer(connection, handlers, self.clock)
            self.clock.call_later(10, lambda: self.order(on_plug))
            await self.peer.listen()

        def order(self, call):
            if self.peer:
                self.spawn(self.peer.call(call[0], **call[1]))

        def limit(self, max_w):
            self.order(on_red if max_w == 0 else on_green)

    return CentralSystem


@pytest.mark.parametrize(
    ("calls", "passes"),
    [
        ((START, profile("TxProfile", 0), CLEAR), [True] * 3),
        ((START, profile("TxDefaultProfile", 0, "W"), profile("TxDefaultProfile", 11040, "W")), [True] * 3),
        ((START, ("RemoteStopTransaction", {"transaction_id": 7}), START), [True] * 3),
        ((START, profile("TxProfile", 0, duration=8), CLEAR), [False, False, True]),
        ((START, profile("TxProfile", 4200, "W"), CLEAR), [False, False, True]),
        ((profile("TxDefaultProfile", 16),) * 3, [False] * 3),
    ],
)
async def test_a_central_system_is_judged_by_the_wallbox(tmp_path, monkeypatch, calls, passes):
    bring(monkeypatch, central_system(*calls))
    (tmp_path / "mine.yaml").write_text(TIMELINE)
    [result] = await run_scenario(load_scenario(tmp_path / "mine.yaml"))
    assert [each.passed for each in result.verdicts] == passes, result.verdicts


async def test_our_ems_drives_it_too(tmp_path):
    timeline = TIMELINE.replace("ems: {program: external}, ", "").replace("within: 10s", "within: 2min")
    (tmp_path / "mine.yaml").write_text(timeline.replace("plug-in}", "plug-in}\n  - {do: charge, energy_kwh: 40}"))
    [result] = await run_scenario(load_scenario(tmp_path / "mine.yaml"))
    assert [each.passed for each in result.verdicts] == [True] * 3, result.verdicts
