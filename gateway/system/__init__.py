"""What the gateway needs of the machine: clock, threads, logging, systemd, the state folder, text files."""
