"""A TLS 1.2 end that follows a script, to send what no TLS library will. It guards no data, and is for checks only."""
