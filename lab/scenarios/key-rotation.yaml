version: 1
description: Keys are replaced through the tunnel, also across cuts and restarts, and no command is lost.
for_hks: [3, 4, 5]

timeline:
  - {expect: tunnel, within: 1min}
  - {at: 1min, do: plug-in}
  - {do: charge, energy_kwh: 90}

  - {do: rotate-keys}
  - {do: phase, phase: yellow}
  - {expect: keys, within: 1min}
  - {expect: power, min_w: 5800, max_w: 6000, within: 30s}

  # On a slow line, the rotation is cut when the site has the new key and the aEMP does not know it yet.
  - {at: 10min, fault: delay, seconds: 2, duration: 10s}
  - {do: rotate-keys}
  - {do: phase, phase: red}
  - {after: 3s, fault: reset}
  - {fault: restart, part: ems}
  - {fault: restart, part: aemp}
  - {expect: keys, within: 10min}
  - {expect: power, max_w: 0, within: 30s}

  # A stolen management key is replaced through the layer above, and the working key with it.
  - {at: 30min, do: rotate-keys, layer: management, compromised: true}
  - {expect: keys, layer: management, within: 1min}
  - {expect: keys}
  - {do: phase, phase: green}
  - {expect: power, min_w: 11000, within: 30s}
