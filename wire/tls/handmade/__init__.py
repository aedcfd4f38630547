"""TLS messages built and read byte by byte, for what no TLS library will send."""
