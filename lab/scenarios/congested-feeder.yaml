version: 1
description: Eight cars pick the same cheap hour. That overloads the transformer, until grid control sends fair quotas.
start: 2026-01-14T23:45:00+01:00
sites:
  - {count: 8, hks: [3, 4, 5], link: {limited_status_seconds: 300, keepalive_seconds: 600}}
# Two streets of four houses. For your own, give `network` and `buses`. It needs the extra `grid`.
feeder: {transformer_kva: 63, streets: 2, household_w: 1500}

timeline:
  - {expect: prices, within: 5min}
  - {at: 1min, do: plug-in}

  # Without control, every EMS finds the same hour.
  - {do: charge, energy_kwh: 11, leaves_in: 2h 14min}
  - {at: 2h 20min, expect: feeder, overloaded: true}
  - {expect: energy, kwh: 11}

  # The same wish again, now with the loop of `smgwkit grid control`. Its operator expects a rush from 2 to 4.
  - do: grid-control
    interval: 5min
    rules:
      expected_peaks: [{start: "2026-01-15T02:00+01:00", end: "2026-01-15T04:00+01:00"}]
  - {after: 1min, do: charge, energy_kwh: 11, leaves_in: 2h 54min}
  - {at: 5h 15min, expect: feeder}
  - {expect: energy, kwh: 11}
  - {expect: quota}
