# The evaluation of Kroener et al., "State-of-the-Art Integration of Decentralized Energy Management Systems into the
# German Smart Meter Gateway Infrastructure" (2020), section 4.1. The criteria are those of its table 2.
version: 1
description: An aEMP steers a charging car with the traffic light and with prices.
for_hks: [3, 4, 5]
web: true

timeline:
  - {do: configure, criterion: Configuration}
  - {expect: profiles, criterion: Configuration}

  - {expect: tunnel, within: 5min, criterion: Communication}
  - {expect: message, to: aemp, within: 1min, criterion: Communication}
  - {expect: message, to: ems, within: 1min, criterion: Communication}
  - {expect: prices, hours: 12, within: 1min, criterion: Steering by aEMP}

  # The evening: the car is needed soon, and the grid gets tight.
  - {at: 10min, do: plug-in}
  - {do: charge, energy_kwh: 40, criterion: Control by EMS}
  - {expect: power, min_w: 11000, within: 30s, during: 20min, criterion: Control by EMS}

  - {do: phase, phase: yellow, criterion: Steering by aEMP}
  - {expect: phase, phase: yellow, within: 5s, criterion: Steering by aEMP}
  - {expect: power, min_w: 5800, max_w: 6000, within: 15s, during: 30min, criterion: Control by EMS}

  - {do: phase, phase: red, criterion: Steering by aEMP}
  - {expect: phase, phase: red, within: 5s, criterion: Steering by aEMP}
  - {expect: power, max_w: 0, within: 15s, during: 30min, criterion: Control by EMS}

  - {do: phase, phase: green, criterion: Steering by aEMP}
  - {expect: phase, phase: green, within: 5s, criterion: Steering by aEMP}
  - {expect: power, min_w: 11000, within: 30s, during: 10min, criterion: Control by EMS}
  - {do: stop-charge, criterion: Control by EMS}
  - {expect: power, max_w: 0, within: 15s, during: 5min, criterion: Control by EMS}

  # The night: 30 kWh by the morning, as cheaply as an announced yellow phase allows.
  - {at: 2h, do: phase, phase: yellow, starts_in: 6h, lasts: 2h, criterion: Steering by aEMP}
  - {do: charge, energy_kwh: 30, leaves_in: 11h, criterion: Control by EMS}
  - {at: 13h, expect: energy, kwh: 30, criterion: Control by EMS}
  - {expect: least-cost, criterion: Control by EMS}
  - {expect: quota, criterion: Control by EMS}
