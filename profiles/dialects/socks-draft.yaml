version: 1
dialect: socks-draft
description: SOCKS with the IETF draft's method id, 0x86
socks:
  method: 0x86
sources:
  - title: BSI TR-03109-1, version 1.0, page 62, footnote 9
    year: 2013
    states: The BSI's method id, 0x06, differs from the draft's. No source attributes 0x86 to a gateway.
