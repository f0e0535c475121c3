"""From frames to events, for any protocol. It knows no device. Pure: time is an argument."""
