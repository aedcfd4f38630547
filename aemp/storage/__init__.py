"""The database, and the way from it to InfluxDB."""
