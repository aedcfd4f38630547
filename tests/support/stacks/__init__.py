"""Real TLS stacks from Debian: their recipes, the truth about them, and a clock to check them by."""
