"""Telemetry to an MQTT broker."""
