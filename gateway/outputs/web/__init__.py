"""The read-only HTTP listener."""
