version: 1
dialect: ppc
description: All three scenarios
vendor: Power Plus Communications
scenarios: [HKS3, HKS4, HKS5]
unknown_scenarios: [SNI]
sources:
  - title: Kroener et al., Applied Sciences 10(11), 3665, doi:10.3390/app10113665
    year: 2020
    states: Table 3 lists HKS3, HKS4 and HKS5, and the authors ran all three.
