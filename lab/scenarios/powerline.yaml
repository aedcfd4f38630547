version: 1
description: The WAN leg runs over powerline. How long does a tunnel take to open, and red to arrive?
sites:
  # The two rates that the REMPLI field trial measured.
  - {name: bridged, powerline: {bits_per_second: 1328}}
  - {name: repeated, powerline: {bits_per_second: 2368}}
# Without prices: three days of them fill such a link for minutes, and red would wait for the piece under way.
aemps: [{role: grid-operator}]

timeline:
  # At the start, the gateway's channel to the GWA shares the cable.
  - {expect: tunnel-time, site: repeated, at_least: 5s, at_most: 20s, within: 2min}
  - {expect: tunnel-time, site: bridged, at_least: 10s, at_most: 35s, within: 2min}

  - {at: 2min, do: plug-in}
  - {do: charge, energy_kwh: 40}
  - {expect: power, min_w: 11000, within: 30s}

  - {at: 5min, do: phase, phase: red}
  - {expect: phase-time, phase: red, site: repeated, at_least: 0.5s, at_most: 2s, within: 1min}
  - {expect: phase-time, phase: red, site: bridged, at_least: 1s, at_most: 3s, within: 1min}
  - {expect: power, max_w: 0, within: 15s}
  - {expect: command, state: obeyed, within: 2min}
