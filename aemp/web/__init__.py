"""The HTTP API, the metrics and the operator's console."""
