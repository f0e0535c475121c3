"""Making a command key."""

import os
import secrets
from pathlib import Path


def write_new_key(file: Path) -> None:
    """Only the owner can read it. Raises OSError, also if the file exists."""
    with open(file, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as out:
        out.write(secrets.token_hex(32) + "\n")
