version: 1
description: The last phase stands through an outage, and the site then gets the current one.
for_hks: [3, 4, 5]

timeline:
  - {expect: tunnel, within: 1min}
  - {at: 1min, do: plug-in}
  - {do: charge, energy_kwh: 60}
  - {do: phase, phase: yellow}
  - {expect: power, min_w: 5800, max_w: 6000, within: 30s}

  - {at: 10min, fault: wan-outage, duration: 10min}
  - {expect: tunnel, open: false, within: 5s}
  - {do: phase, phase: green} # The site must never see this one.
  - {after: 1min, do: phase, phase: red}
  - {expect: power, min_w: 5800, max_w: 6000, during: 8min}

  - {expect: power, max_w: 0, within: 10min, during: 5min}
  - {expect: command, state: obeyed}
  - {expect: readings, max_gap: 2min} # Those of the outage have come late.

  # Worse than an outage: the line goes silent, and nobody is told.
  - {fault: stall, duration: 10min}
  - {do: phase, phase: green}
  - {expect: log, part: ems, contains: did not answer a ping, within: 5min}
  - {expect: power, min_w: 11000, within: 20min}
