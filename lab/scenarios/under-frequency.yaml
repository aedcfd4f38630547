# The times are those of the five load groups in docs/switching.md. The WAN is down from the start.
version: 1
description: The frequency falls, and the EMS sheds its load groups within one reading, with no tunnel.
sites:
  - devices:
      - {kind: heat_pump, id: heating, max_w: 3000, heat_loss_w_per_k: 200, heat_capacity_kwh_per_k: 8, indoor_c: 19}
    frequency_response:
      interval: 200ms
      loads:
        - {group: I, id: heating}
        - {group: II, id: wallbox}
        - {group: III, id: oven, power_w: 2500}
        - {group: IV, id: water-heater, power_w: 6000}
        - {group: V, id: lights, power_w: 300}

timeline:
  - {fault: wan-outage}
  - {at: 10s, do: plug-in}
  - {do: charge, energy_kwh: 20}
  - {expect: house-power, min_w: 22000, within: 30s}
  - {do: frequency, hz: 49.75}
  - {expect: house-power, min_w: 22000, during: 10s, criterion: No false alarm}

  - {do: frequency, hz: 49.6}
  - {expect: house-power, device: heating, max_w: 0, within: 200ms, criterion: Within one reading}
  - {expect: house-power, min_w: 19000, during: 5s, criterion: No false alarm}

  - {do: frequency, hz: 48.8}
  - {after: 200ms, expect: house-power, device: oven, max_w: 0, criterion: Within one reading}
  - {expect: house-power, device: water-heater, max_w: 0, criterion: Within one reading}
  - {expect: house-power, device: lights, max_w: 0, during: 1.7s, criterion: Within one reading}
  - {expect: house-power, device: lights, min_w: 300, within: 2.5s, criterion: Back in order}
  - {expect: power, max_w: 0, within: 8s}

  - {do: frequency, hz: 50}
  - {expect: house-power, device: water-heater, min_w: 6000, within: 15s, criterion: Back in order}
  - {expect: house-power, device: oven, max_w: 0, during: 40s, criterion: Back in order}
  - {expect: house-power, device: oven, min_w: 2500, within: 50s, criterion: Back in order}
  - {expect: house-power, device: heating, max_w: 0, criterion: Back in order}
  - {expect: power, min_w: 11000, within: 90s, criterion: Back in order}
  - {expect: house-power, min_w: 22000, within: 60s, criterion: Back in order}
  - {expect: tunnel, open: false}
