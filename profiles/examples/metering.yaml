# A meter, three evaluations for a passive EMT, and the consumer's access to the readings.
# The certificates are samples whose keys were thrown away.
version: 1

han:
  - id: han-display
    scenario: HKS1  # HKS2 takes username and password in place of the certificate.
    role: consumer
    consumer_id: consumer
    certificate: certificates/display.crt

wan:
  - id: wan-supplier
    scenario: INFO-REPORT
    role: passive-emt
    addresses: [supplier.example:443]
    tls_certificate: certificates/supplier-tls.crt
    enc_certificate: certificates/supplier-enc.crt

meter:
  - id: house
    protocol: M-Bus
    tcp: 192.0.2.10:10001  # Or: serial: {port: /dev/ttyUSB0, baud: 2400}
    primary_address: 1
    interval_seconds: 1min
    consumer_id: consumer
    values:
      - obis: 1-0:1.8.0
      - obis: 1-0:16.7.0

evaluation:
  - id: day-and-night
    taf: 2
    channels: [{meter: house, obis: "1-0:1.8.0"}]
    metering_point: DE0000000000000000000000000000001
    consumer_id: consumer
    wan_profiles: [wan-supplier]
    billing_period_months: 1
    switches:
      - {at: "06:00", tariff: 1, days: [mon, tue, wed, thu, fri]}
      - {at: "22:00", tariff: 2}
  - id: quarter-hours
    taf: 7
    channels: [{meter: house, obis: "1-0:1.8.0"}]
    metering_point: DE0000000000000000000000000000001
    consumer_id: consumer
    wan_profiles: [wan-supplier]
    registration_period_seconds: 15min
    dispatch: {times: ["02:00"]}
  - id: grid-state
    taf: 10
    channels: [{meter: house, obis: "1-0:16.7.0"}]
    metering_point: DE0000000000000000000000000000001
    consumer_id: consumer
    wan_profiles: [wan-supplier]
    thresholds: [{obis: "1-0:16.7.0", above: 11000}]
    pseudonym: site-4711
