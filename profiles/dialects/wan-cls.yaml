version: 1
dialect: wan-cls
description: A tunnel's WAN profile has the scenario WAN-CLS
tunnel_wan_scenario: WAN-CLS
sources:
  - title: Kroener et al., Applied Sciences 10(11), 3665, doi:10.3390/app10113665
    year: 2020
    states: Section 4.3 says that some makers want a custom WAN-CLS scenario in place of INFO-REPORT. It names no vendor.
