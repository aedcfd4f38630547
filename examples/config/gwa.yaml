# smgwkit gwa run gwa.yaml. Paths are relative to this file. All keys: docs/gateway.md
version: 1
keys: pki/gwa
trust: pki/trust.crt
crl: pki/crl.pem
crl_memory: state/gwa/newest-crl.pem # so that a restart takes no older CRL
pki: pki # only for commissioning
management: 127.0.0.1:8441 # where gateways dial
api: 127.0.0.1:8443 # for aEMPs, and for the `smgwkit gwa` commands
gateways:
  EKIT0000000001: 127.0.0.1:1081 # its wake-up address
