"""What meters say, and the reports in which a gateway passes it on."""
