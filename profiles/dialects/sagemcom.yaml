version: 1
dialect: sagemcom
description: No HKS3
vendor: Sagemcom Dr. Neuhaus
scenarios: [HKS4, HKS5]
unknown_scenarios: [SNI]
sources:
  - title: Kroener et al., Applied Sciences 10(11), 3665, doi:10.3390/app10113665
    year: 2020
    states: Table 3 and section 5.1 give HKS4 and HKS5 only, from published product information.
