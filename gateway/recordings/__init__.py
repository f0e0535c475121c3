"""Recorded CAN traffic, in the formats that people have."""
