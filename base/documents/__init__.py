"""Reading YAML, JSON and TOML with their line numbers."""
