# smgwkit ems run ems.yaml. Paths are relative to this file. All keys: docs/ems.md
version: 1
site: house
state: state/ems
aemps:
  - tunnel:
      hks: 3
      gateway: 127.0.0.1:1080
      server_name: aemp.lab
      certificate: pki/cls/han.crt
      key: pki/cls/han.key
      gateway_certificate: pki/gateway/han.crt
    protection:
      token: {file: house.token, pin_file: token.pin}
web:
  listen: 127.0.0.1:8081
# With a KEBA P30 in your network:
# keba_listen: 0.0.0.0:7090
# wallboxes:
#   - {id: garage, address: 192.168.1.50}
