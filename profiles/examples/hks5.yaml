# HKS5: the gateway opens the tunnel, on a start event.
# The certificates are samples whose keys were thrown away. For a set that runs, use: smgwkit profiles new
# Gateway profiles in smgwkit's own format. Check them with: smgwkit profiles validate FILE
# A duration is a number of seconds, or has a unit: 90s, 15min, 48h. Any profile may have valid_from and valid_until.
version: 1

# The peers in the house.
han:
  - id: han-heat-pump
    scenario: HKS5
    role: cls
    active: true
    # Keep the channel up after the action that opened it is over.
    keepalive: true
    # How often the gateway dials before it gives up: a number, or unlimited. It always dials once.
    attempts: 3
    retry_wait_seconds: 10
    # 0 switches the time-out off.
    idle_timeout_seconds: 0
    # At most 172800, which is 48 hours. 0 stands for that limit.
    max_session_seconds: 172800
    # Where the gateway dials the peer, in order: host:port, or scheme://host:port as the dialect wants.
    addresses:
      - 192.0.2.5:8883
    # The consumer or technician who logs in with this profile, or the consumer to whom the CLS belongs.
    consumer_id: consumer
    # The gateway's key, and with it the certificate that the gateway shows.
    key_id: han
    # The peer's certificate: a path relative to this file, or PEM. Every scenario but HKS2 needs it.
    certificate: certificates/heat-pump.crt

# The partners outside.
wan:
  - id: wan-aemp-hks5
    scenario: INFO-REPORT
    role: active-emt
    active: true
    keepalive: true
    attempts: 3
    retry_wait_seconds: 10
    idle_timeout_seconds: 0
    max_session_seconds: 172800
    addresses:
      - aemp.example:8883
    tls_sni: aemp.example
    tls_key_id: tls
    sig_key_id: sig
    enc_key_id: enc
    # The partner's certificate, then its sub-CA's: a path relative to this file, or PEM.
    tls_certificate: certificates/aemp-tls.crt
    sig_certificate: certificates/aemp-sig.crt
    enc_certificate: certificates/aemp-enc.crt

# The tunnels. Each joins one HAN and one WAN profile, and the strictest of their time limits holds.
proxy:
  - id: proxy-heat-pump-aemp
    scenario: HKS5
    active: true
    keepalive: true
    attempts: unlimited
    retry_wait_seconds: 1
    idle_timeout_seconds: 0
    max_session_seconds: 172800
    han_profile: han-heat-pump
    wan_profile: wan-aemp-hks5
    cls_id: heat-pump
    emt_id: aemp
    # Where tunnels compete, the higher number wins.
    priority: 0
    # HKS5 only.
    start:
      times: []
      time_zone: Europe/Berlin
      always: true
      on_activation: false
      events: []
