# smgwkit gateway run gateway.yaml. Paths are relative to this file. All keys: docs/gateway.md
version: 1
keys: pki/gateway
trust: pki/trust.crt
crl: pki/crl.pem
profiles: profiles.yaml
state: state/gateway
socks: 127.0.0.1:1080 # where the CLS asks for an HKS3 tunnel
wakeup: 127.0.0.1:1081 # UDP, for the GWA
