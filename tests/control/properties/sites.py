"""The installations, as plain data that the world, the adapter and the judge all read."""

from typing import NamedTuple

EXTENDED = 0x8000_0000
"""Marks a 29-bit id, as SocketCAN does."""
MAX_CURRENT_A, MAX_CELL_V, MIN_PACK_V = 20, 3.65, 56


class Pack(NamedTuple):
    name: str
    protocol: str
    bus: str = "can0"
    inverted: bool = False
    automatic: bool = False


class Charger(NamedTuple):
    name: str = "charger"
    order: str = ">"
    """As configured, in `struct`'s notation: big-endian is a `tc-charger`."""
    bus: str = "can0"
    address: int = 0xE5
    inverted: bool = False
    misconfigured: bool = False
    """It really uses the other order."""

    @property
    def command_id(self):
        return EXTENDED | 0x180600F4 | self.address << 8

    @property
    def status_id(self):
        return EXTENDED | 0x18FF5000 | self.address


class Site(NamedTuple):
    """Every pack guards every charger."""

    packs: tuple[Pack, ...]
    chargers: tuple[Charger, ...]
    in_series: bool = False
    echoes: bool = True

    @property
    def buses(self):
        return sorted({device.bus for device in self.packs + self.chargers})

    @property
    def packs_in_series(self):
        return len(self.packs) if self.in_series else 1

    @property
    def max_volts(self):
        return 84 * self.packs_in_series


XDY, PYLONTECH, GREENWAY = Pack("xdy", "xdy"), Pack("pylontech", "pylontech"), Pack("greenway", "greenway")
AUTOMATIC_XDY = XDY._replace(automatic=True)
SECOND_CHARGER = Charger("second", address=0xE7)

SITES = {
    "xdy": Site((XDY,), (Charger(),)),
    "automatic": Site((AUTOMATIC_XDY,), (Charger(order="<"),)),
    "second bus": Site((AUTOMATIC_XDY,), (Charger(order="<", bus="can1"),)),
    "pylontech": Site((PYLONTECH,), (Charger(),)),
    "greenway": Site((GREENWAY,), (Charger(order="<"),)),
    "parallel": Site((XDY, PYLONTECH), (Charger(),)),
    "series": Site((XDY, GREENWAY._replace(bus="can1")), (Charger(),), in_series=True),
    "two chargers": Site((PYLONTECH,), (Charger(), SECOND_CHARGER)),
    "two chargers apart": Site((PYLONTECH,), (Charger(order="<", bus="can1"), SECOND_CHARGER), echoes=False),
    "inverted": Site((PYLONTECH._replace(inverted=True),), (Charger(inverted=True),)),
    "inverted, no echo": Site((AUTOMATIC_XDY._replace(inverted=True),), (Charger(bus="can1"),), echoes=False),
    "wrongly big-endian": Site((AUTOMATIC_XDY,), (Charger(misconfigured=True),)),
    "wrongly little-endian": Site((PYLONTECH,), (Charger(order="<", misconfigured=True),)),
}
