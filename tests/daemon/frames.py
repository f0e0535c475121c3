"""A BB51100A pack, in the document's own frames."""

PACK = {"name": "pack", "protocol": "bb51100a"}
STATUS = "18FFA2F4#1301D71133000000"
CELLS = "18FFA4F4#8C0A059209080000"
SOC_LOW = "18FFAFF4#0000200000000000"
NO_ALARM = "18FFAFF4#0000000000000000"


def numbered(number):
    """A status frame whose voltage is its number, in tenths of a volt."""
    return f"18FFA2F4#{number.to_bytes(2, 'little').hex()}D71133"
