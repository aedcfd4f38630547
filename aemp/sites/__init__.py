"""The conversation with each site: grid states, readings, keys and tunnels."""
