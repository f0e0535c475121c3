"""Telemetry to InfluxDB, or to anything that takes its line protocol."""
