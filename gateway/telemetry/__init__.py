"""What the gateway knows: frames, events, the catalogues and device state. Pure."""
