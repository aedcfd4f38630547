"""The validator's checks, one file for each kind of profile."""
