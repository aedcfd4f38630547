version: 1
description: The faults of the line, of SOCKS and of certificates, one after the other. The site obeys after each.
for_hks: [3]

timeline:
  - {expect: tunnel, within: 1min}
  - {at: 1min, do: plug-in}
  - {do: charge, energy_kwh: 100}

  - {fault: split-frames, duration: 2min}
  - {fault: reset, leg: han}
  - {do: phase, phase: yellow}
  - {expect: command, within: 5min}

  - {after: 2min, fault: join-frames, duration: 2min}
  - {fault: delay, seconds: 2, duration: 2min}
  - {fault: thin-bandwidth, bits_per_second: 2400, duration: 2min}
  - {fault: reset, leg: han}
  - {do: phase, phase: red}
  - {expect: power, max_w: 0, within: 5min}

  - {after: 2min, fault: session-cut}
  - {after: 2min, fault: idle-cut}
  - {after: 5min, fault: socks-reply, code: 2, count: 3}
  - {after: 5min, fault: socks-method-86, count: 1}
  - {after: 3min, fault: socks-no-options, count: 1}
  - {after: 3min, fault: socks-empty-close}
  - {after: 3min, fault: expired-certificate, duration: 2min}
  - {after: 5min, fault: gwa-down, duration: 1min}
  - {fault: clock-skew, part: ems, seconds: -300}
  - {expect: power, max_w: 0}
  - {do: phase, phase: green}
  - {expect: power, min_w: 11000, within: 2min}
