version: 1
description: A supplier sends prices and a grid operator limits, and neither can do the other's job.
for_hks: [3, 4, 5]
sites:
  - link: {keepalive_seconds: 10min}
aemps:
  - {name: grid, role: grid-operator}
  - {name: supplier, role: supplier}

timeline:
  - {expect: tunnel, within: 1min}
  - {expect: prices, within: 1min}
  - {at: 1min, do: plug-in}
  - {do: charge, energy_kwh: 40}
  - {expect: power, min_w: 11000, within: 30s}

  - {do: overstep, aemp: supplier}
  - {expect: log, part: ems, contains: may send only, within: 10s}
  - {expect: power, min_w: 11000, during: 5min}
  - {do: overstep, aemp: grid}
  - {expect: log, part: ems, contains: may send only, within: 10s}

  # The supplier's prices choose the hours, and the grid operator's quota the power.
  - {do: phase, phase: yellow}
  - {expect: command, state: obeyed, within: 2min}
  - {do: charge, energy_kwh: 12, leaves_in: 6h}
  - {after: 6h, expect: energy, kwh: 12}
  - {expect: least-cost}
  - {expect: quota}
