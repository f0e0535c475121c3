"""Live links: SocketCAN and python-can's other adapters."""
