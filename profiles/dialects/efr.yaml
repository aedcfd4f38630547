version: 1
dialect: efr
description: HKS3; the other scenarios are unknown
vendor: EFR
scenarios: [HKS3]
unknown_scenarios: [HKS4, HKS5, SNI]
sources:
  - title: Kroener et al., Applied Sciences 10(11), 3665, doi:10.3390/app10113665
    year: 2020
    states: Table 3 lists HKS3, from published product information, and marks HKS4 and HKS5 as uncertain.
