"""What gateways and market participants say to the GWA."""
