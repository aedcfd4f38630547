version: 1
dialect: no-renegotiation-info
description: Alert 47 for a ClientHello with renegotiation_info
renegotiation_info: false
sources:
  - title: A user's report, github.com/jannickfahlbusch/ha-ppc-smgw/issues/162
    year: 2026
    states: >-
      The HAN web interface of a Sagemcom SMARTY IQ answers the extension, or its SCSV, with illegal_parameter.
      The report is not about a port for a CLS.
