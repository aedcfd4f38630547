"""Scenario files: reading them, running them against a lab, and reporting."""
