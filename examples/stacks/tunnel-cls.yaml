# smgwkit's own TLS as a CLS for HKS4 and HKS5, in front of any plain TCP server on port 7000.
#
#   $ smgwkit tunnel cls tunnel-cls.yaml --forward 127.0.0.1:7000
hks: 5
listen: 127.0.0.1:8443
certificate: pki/cls/han.crt
key: pki/cls/han.key
gateway_certificate: pki/gateway/han.crt
