version: 1
description: No tunnel outlives 48 hours, and red holds across the cut.
for_hks: [3, 4, 5]
sites:
  - link: {keepalive_seconds: 10min}

timeline:
  - {expect: tunnel, within: 1min}
  - {at: 47h, do: plug-in}
  - {do: charge, energy_kwh: 60}
  - {expect: power, min_w: 11000, within: 30s}
  - {after: 10min, do: phase, phase: red}
  - {expect: power, max_w: 0, within: 15s, during: 2h}

  # In HKS4 the aEMP has asked for a new tunnel in time. In HKS3 and HKS5 the gateway has cut the old one.
  - {expect: tunnels, at_least: 2, max_age: 48h, max_gap: 1s}
  - {do: phase, phase: green}
  - {expect: power, min_w: 11000, within: 30s}
  - {expect: readings}
