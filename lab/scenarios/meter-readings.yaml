# On 31 March 2024 the clocks went forward, and a billing month ended: that day had 23 hours, or 92 quarter-hours.
version: 1
description: Meters report to a passive EMP across a clock change, with marked gaps, an outage and a loss.
start: 2024-03-30T23:50:00+01:00
sites:
  - link: {keepalive_seconds: 10min}
    meters:
      - id: house
        protocol: M-Bus
        power_w: 1000
        evaluations:
          - {taf: 7, registration_period_seconds: 15min, dispatch: {every_seconds: 2h}}
          - taf: 2
            valid_from: 2024-03-31T00:00:00+01:00
            billing_period_months: 1
            switches: [{at: "06:00", tariff: 1}, {at: "22:00", tariff: 2}]
          - {taf: 6}
      - id: flat
        protocol: IEC-62056-21
        power_w: 400
        import_wh: 5000
        evaluations:
          - {taf: 7, registration_period_seconds: 15min, dispatch: {every_seconds: 2h}}
          - {taf: 1, valid_from: 2024-03-31T00:00:00+01:00, billing_period_months: 1}
          - {taf: 9, obis: ["1-0:16.7.0"], registration_period_seconds: 6h}
      - id: transformer
        feeds: [house, flat]
        evaluations:
          - {taf: 7, registration_period_seconds: 15min, dispatch: {every_seconds: 2h}}
          - {taf: 10, obis: ["1-0:32.7.0"], registration_period_seconds: 6h}
          - {taf: 14, obis: ["1-0:16.7.0"], registration_period_seconds: 6h}

timeline:
  - {at: 3h 15min, expect: series, meter: house, criterion: Series}

  # Each fault covers one reading, with its three attempts.
  - {at: 6h 15min, fault: bad-checksum, device: house, duration: 15min}
  - {expect: gap, meter: house, status: bad-checksum, within: 2h, criterion: Gaps}
  - {at: 7h 30min, fault: silent, device: flat, duration: 15min}
  - {expect: gap, meter: flat, status: silent, within: 2h, criterion: Gaps}
  - {at: 9h 15min, fault: torn-frame, device: house, duration: 15min}
  - {expect: gap, meter: house, status: torn-frame, within: 2h, criterion: Gaps}

  # What is read during an outage waits in the gateway.
  - {at: 13h, fault: wan-outage, duration: 15min}
  - {after: 15min, expect: series, meter: flat, gaps: 1, within: 20min, criterion: Delivery}

  # For an hour and a half someone draws 2 kW past the meters.
  - {at: 14h, expect: loss, meter: transformer, flagged: false, criterion: Losses}
  - {do: meter-power, meter: transformer, power_w: 2000}
  - {expect: loss, meter: transformer, within: 80min, criterion: Losses}
  - {at: 15h 30min, do: meter-power, meter: transformer, power_w: 0}
  - {at: 16h 5min, do: exchange-meter, meter: transformer}

  - {at: 23h 15min, expect: series, meter: house, day: 2024-03-31, readings: 92, gaps: 2, criterion: Series}
  - {expect: series, meter: flat, day: 2024-03-31, readings: 92, gaps: 1, criterion: Series}
  - {expect: series, meter: transformer, criterion: Series}
  # Tariff 1 had 16 hours. Tariff 2 had 8 on the wall clock, but only 7 passed.
  - {expect: reported, meter: house, taf: 2, obis: "1-0:1.8.1", value: 16000, criterion: Registers}
  - {expect: reported, meter: house, taf: 2, obis: "1-0:1.8.2", value: 7000, criterion: Registers}
  - {expect: reported, meter: flat, taf: 1, value: 9200, criterion: Registers}
  - {do: readout, meter: house, taf: 6, day: 2024-04-01}
  - {expect: reported, meter: house, taf: 6, obis: "1-0:1.8.1", value: 16000, within: 1min, criterion: Registers}
  - {expect: reported, meter: flat, taf: 9, obis: "1-0:16.7.0", value: 400, criterion: Present values}
  - {expect: reported, meter: transformer, taf: 10, obis: "1-0:32.7.0", value: 230, criterion: Present values}
  - {expect: reported, meter: transformer, taf: 14, obis: "1-0:16.7.0", value: 1400, criterion: Present values}
