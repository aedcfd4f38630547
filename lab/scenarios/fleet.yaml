version: 1
description: One aEMP steers 50 sites on HKS3, HKS4 and HKS5, each behind its own gateway.
sites:
  - {name: north, count: 30, hks: [3, 4, 5], transformer: north, substation: town}
  - {name: south, count: 20, hks: [3, 4, 5], transformer: south, substation: town, yellow_w: 4200}

timeline:
  - {expect: tunnel, within: 5min}
  - {after: 10s, do: plug-in}
  - {do: charge, energy_kwh: 40}
  - {expect: power, min_w: 11000, within: 30s}

  # One transformer gets tight. Each site has the quota of its contract.
  - {do: phase, phase: yellow, transformer: south}
  - {expect: power, site: south-*, min_w: 4100, max_w: 4200, within: 15s}
  - {expect: power, site: north-*, min_w: 11000}
  - {expect: command, state: obeyed, within: 2min}

  # Red for the substation, while one site's gateway is away. It gets red when it returns.
  - {fault: restart, part: gateway, site: north-1, duration: 1min}
  - {do: phase, phase: red, substation: town}
  - {expect: power, site: south-*, max_w: 0, within: 15s}
  - {expect: power, site: north-1, min_w: 11000}
  - {expect: power, max_w: 0, within: 3min}
  - {expect: command, state: obeyed, within: 2min}

  # The release is staggered over five minutes.
  - {do: phase, phase: green}
  - {expect: staggered, min_spread: 4min, within: 6min}
  - {expect: power, min_w: 11000, within: 30s}
  - {expect: readings}
