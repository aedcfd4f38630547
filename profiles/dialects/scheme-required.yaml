version: 1
dialect: scheme-required
description: Addresses need a URI scheme, as in https://host:port
uri_scheme: required
sources:
  - title: Kroener et al., Applied Sciences 10(11), 3665, doi:10.3390/app10113665
    year: 2020
    states: Section 5.1 says that some gateways need a scheme in an address. It names no vendor.
