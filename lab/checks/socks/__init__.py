"""Checks of SOCKS-TLS, which HKS3 runs on."""
