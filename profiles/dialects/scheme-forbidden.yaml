version: 1
dialect: scheme-forbidden
description: Addresses are a bare host:port
uri_scheme: forbidden
sources:
  - title: Kroener et al., Applied Sciences 10(11), 3665, doi:10.3390/app10113665
    year: 2020
    states: Section 5.1 says that gateways differ on the scheme, and so on which profiles they refuse. It names no vendor.
