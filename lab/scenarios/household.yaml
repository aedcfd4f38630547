# Power and temperature are judged by the simulators' own meters. The grid meter is read once a minute, and a wallbox
# takes some seconds to follow, so each new state gets 90 s.
version: 1
description: A heat pump, a battery, PV, two appliances and a car go through a day with yellow and red phases.
start: 2026-04-14T06:00:00+02:00
web: true
tariff: {grid_fee_ct_per_kwh: 8.5, levies_ct_per_kwh: 6.3}
sites:
  - load_w: 400
    grid_meter: true
    link: {keepalive_seconds: 10min}
    ems: {config: {house: {feed_in_eur_per_kwh: 0.08, replan_seconds: 2h}}}
    devices:
      - {kind: heat_pump, id: heating, max_w: 3000, heat_loss_w_per_k: 200, heat_capacity_kwh_per_k: 8, indoor_c: 21}
      - {kind: battery, id: battery, capacity_kwh: 8, stored_kwh: 4, max_charge_w: 4500, max_discharge_w: 4500}
      - {kind: pv, id: roof, peak_w: 10000}
      - kind: appliance
        id: washer
        programme: [{minutes: 15, power_w: 2000}, {minutes: 75, power_w: 250}]
      - kind: appliance
        id: dishwasher
        via: actuator
        programme: [{minutes: 30, power_w: 1800}, {minutes: 60, power_w: 100}, {minutes: 15, power_w: 1800}]

timeline:
  - {expect: prices, hours: 12, within: 5min}
  - {at: 1min, do: load-appliance, device: washer, ready_in: 10h}

  # Noon: the street has too much sun. First little may be fed in, and then the house must draw.
  - {at: 5h, do: grid-state, phase: yellow, min_w: -2000}
  - {expect: house-power, min_w: -2050, within: 90s, during: 2h, criterion: Pmin}
  - {do: grid-state, phase: red, min_w: 300}
  - {expect: house-power, min_w: 250, within: 90s, during: 1h, criterion: Pmin}

  # The household takes its PV out, so the EMS can only say that it cannot keep the limit.
  - {do: grid-state, phase: red, min_w: 3000}
  - {expect: house-power, min_w: 2950, within: 90s, during: 5min, criterion: Pmin}
  - {do: take-part, device: roof, takes_part: false}
  - {expect: house-power, device: roof, max_w: -5000, within: 30s, criterion: Choice}
  - {expect: unkept, bound: min, within: 5min, criterion: Saying so}
  - {expect: log, part: ems, contains: cannot be kept, criterion: Saying so}
  - {after: 10min, do: grid-state, phase: green}
  - {do: take-part, device: roof}
  - {at: 11h, expect: ran-once, device: washer, criterion: Wishes}

  # The evening: the car wants full power, and the grid gets tight. A Pmax below the base load needs the battery.
  - {at: 12h, do: plug-in}
  - {do: charge, energy_kwh: 30}
  - {expect: power, min_w: 11000, within: 1min}
  - {do: grid-state, phase: yellow, max_w: 5000}
  - {expect: house-power, max_w: 5050, within: 90s, during: 20min, criterion: Pmax}
  - {do: stop-charge}
  - {after: 1min, do: load-appliance, device: dishwasher, ready_in: 11h}
  - {do: charge, energy_kwh: 20, leaves_in: 11h}
  - {at: 14h, do: grid-state, phase: red, max_w: 200}
  - {expect: house-power, max_w: 250, within: 90s, during: 1h, criterion: Pmax}
  - {do: grid-state, phase: green}

  # The aEMP's red leaves nothing to the controllable devices.
  - {at: 20h, do: phase, phase: red}
  - {expect: house-power, device: heating, max_w: 0, within: 5s, during: 30min, criterion: Pmax}
  - {do: phase, phase: green}

  - {at: 23h 30min, expect: ran-once, device: dishwasher, criterion: Wishes}
  - {expect: energy, kwh: 20, criterion: Wishes}
  - {expect: comfort, device: heating, tolerance_k: 0.4, criterion: Wishes}
  - {expect: quota, criterion: Pmax}
