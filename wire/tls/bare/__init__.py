"""A TLS 1.2 client for servers that refuse renegotiation_info, which OpenSSL cannot leave out of its hello."""
