"""The rules: what each site is ordered to do, and whether it obeys. No I/O, no clock."""
