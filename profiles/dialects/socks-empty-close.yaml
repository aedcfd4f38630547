version: 1
dialect: socks-empty-close
description: SOCKS that closes with an empty frame, for testing a CLS; attributed to no gateway
socks:
  empty_closing_frame: true
