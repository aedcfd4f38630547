"""Gateways' meter reports, and the losses that they show."""
