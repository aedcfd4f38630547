"""The KEBA P30, over UDP."""
