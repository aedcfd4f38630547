# smgwkit aemp run aemp.yaml. Paths are relative to this file. All keys: docs/aemp.md
version: 1
state: state/aemp
tunnel:
  listen: 127.0.0.1:8883
  certificate: pki/aemp/tls.crt
  key: pki/aemp/tls.key
  trust: pki/trust.crt
  crl: pki/crl.pem
sites:
  house: {certificate: pki/gateway/tls.crt, transformer: lindenweg}
broker: # leave this out for the embedded broker
  urls: [mqtt://127.0.0.1:11883]
protection: # authenticates phases from end to end
  token: {file: aemp.token, pin_file: token.pin}
web: # the console and the API. Choose your own secrets
  listen: 127.0.0.1:8080
  password: example-password
  tokens: [example-token-for-the-api]
# Without `prices: {file: ...}` or `prices: {feed: ...}`, prices are generated.
