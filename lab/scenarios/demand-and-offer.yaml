version: 1
description: In yellow, neighbours pass unused quota to each other, and together never draw more than the group's quota.
sites:
  - {name: c, hks: 3}
  - {name: p1, hks: 4}
  - {name: p2, hks: 5}
  - {name: p3, hks: 3}
aemps: [{role: grid-operator}]
# Figure 4 of Veith, Steinbach and Windeln (EMERGING 2013): a ring with two transformers.
trading:
  links: [[c, north], [north, p1], [north, p2], [p1, south], [p2, south], [south, p3]]
  junctions: [north, south]

timeline:
  - {expect: tunnel, within: 5min}

  # The figure: C lacks 6 kW. P1 and P2 have half of that each, and win over P3, which is further away.
  - {at: 1min, do: phase, phase: yellow, quotas_w: {c: 5100, p1: 3000, p2: 3000, p3: 6000}}
  - {do: plug-in, site: c}
  - {do: charge, site: c, energy_kwh: 40}
  - {expect: bought, site: c, sellers: {p1: 3000, p2: 3000}, within: 1min}
  - {expect: power, site: c, min_w: 11000, within: 30s}

  # P3's own car takes the rest. A seller and the aEMP restart, and neither forgets the trade.
  - {do: plug-in, site: p3}
  - {do: charge, site: p3, energy_kwh: 40}
  - {after: 1min, fault: restart, part: ems, site: p1, duration: 10s}
  - {after: 1min, fault: restart, part: aemp, duration: 10s}
  - {after: 3min, expect: power, site: p3, min_w: 5900, max_w: 6000}
  - {expect: bought, site: c, sellers: {p1: 3000, p2: 3000}}
  - {expect: command, state: obeyed}
  - {expect: group-quota}

  # A new command ends the trades. Cars come to the sellers, who need their quota themselves.
  - {do: phase, phase: yellow, max_w: 6000}
  - {after: 2min, do: plug-in, site: p1}
  - {do: charge, site: p1, energy_kwh: 40}
  - {expect: power, site: p1, min_w: 5900, within: 3min}

  # While C is cut off it cannot hand quota back, so its seller waits.
  - {after: 1min, fault: wan-outage, site: c, duration: 3min}
  - {do: plug-in, site: p2}
  - {do: charge, site: p2, energy_kwh: 40}
  - {after: 3min, expect: power, min_w: 5900, max_w: 6000, within: 10min}
  - {after: 1min, expect: bought, sellers: {}}
  - {expect: group-quota}
