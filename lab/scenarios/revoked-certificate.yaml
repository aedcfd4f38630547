version: 1
description: A revocation ends the live tunnel, and a new certificate brings it back without a restart.
for_hks: [3, 4, 5]
sites:
  - proxy: {retry_wait_seconds: 15}

timeline:
  - {expect: tunnel, within: 1min}
  - {at: 1min, do: plug-in}
  - {do: charge, energy_kwh: 60}
  - {do: phase, phase: yellow}
  - {expect: power, min_w: 5800, max_w: 6000, within: 30s}

  - {at: 10min, fault: revoked-certificate, party: aemp, duration: 10min}
  - {expect: log, part: gateway, contains: revoked, within: 3min}
  - {expect: tunnel, open: false, within: 5s, during: 5min}
  - {expect: power, min_w: 5800, max_w: 6000}
  - {expect: tunnel, within: 20min}

  - {at: 1h, fault: revoked-certificate, party: gateway, duration: 10min}
  - {expect: log, part: aemp, contains: revoked, within: 3min}
  - {do: phase, phase: red}
  - {expect: power, min_w: 5800, max_w: 6000, during: 5min} # Nothing reaches a revoked gateway.
  - {expect: power, max_w: 0, within: 20min}
  - {expect: command, state: obeyed, within: 2min}
