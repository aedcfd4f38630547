version: 1
dialect: socks-no-options
description: SOCKS without the option exchange, for testing a CLS; attributed to no gateway
socks:
  option_exchange: false
