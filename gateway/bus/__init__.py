"""Where frames come from: SocketCAN, other python-can adapters, and logs."""
