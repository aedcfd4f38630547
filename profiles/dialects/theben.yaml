version: 1
dialect: theben
description: HKS3 only, and one HAN curve
vendor: Theben
scenarios: [HKS3]
unknown_scenarios: [SNI]
han_curves: [secp384r1]
sources:
  - title: Kroener et al., Applied Sciences 10(11), 3665, doi:10.3390/app10113665
    year: 2020
    states: Table 3 lists one scenario, declared on request. We read it as HKS3; the columns are blurred in our copy.
  - title: Theben, CONEXA 3.0 consumer interface, version 1.4
    year: 2020
    states: The only HAN curve is secp384r1. The document is about the consumer interface; we apply it to a CLS too.
