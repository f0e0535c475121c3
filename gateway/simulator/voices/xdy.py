"""An XDY BMS."""

import struct

from gateway.protocols import xdy
from gateway.simulator.voices.base import Frames, Schedule, Voice, bits, extremes, milli
from gateway.telemetry.alarms import Level

_STATIC, _DISCHARGING, _CHARGING = 0, 1, 3


class XdyVoice(Voice):
    max_cells = 28

    def schedule(self) -> Schedule:
        return {100: self._status_and_cells, 1000: self._temperatures}

    def hear(self, can_id: int, data: bytes) -> Frames:
        if can_id == xdy.RELAY_ID and data[:1] == b"\xa5":
            self.pack.contactor_closed = False
        return ()

    def _sensors(self) -> list[float]:
        return self.pack.temperatures(self.options.temperature_sensors or 12)

    def _state(self) -> int:
        if self.pack.on_charger:
            return _CHARGING
        return _DISCHARGING if self.pack.current_a < 0 else _STATIC

    def _status_and_cells(self) -> Frames:
        pack, alarms = self.pack, self.pack.alarms()
        critical = {name for name, level in alarms.items() if level == Level.CRITICAL}
        switches = bits(pack.on_charger, pack.key_on, pack.contactor_closed, pack.key_on, pack.on_charger)
        status1 = self._state() | bits("overtemperature" in alarms, "soc_low" in alarms) << 4
        status2 = bits(*(name in alarms for name in ("cell_undervoltage", "cell_imbalance", "cell_overvoltage")))
        status2 |= (
            bits(*(name in critical for name in ("cell_overvoltage", "overtemperature", "cell_undervoltage"))) << 4
        )
        volts, amperes, soc = round(pack.voltage_v), round((pack.current_a + 350) * 10), round(pack.soc * 100)
        yield xdy.STATUS_ID, struct.pack("<HHBBBB", volts, amperes, switches, soc, status1, status2)
        low, low_at, high, high_at = extremes(pack.cell_voltages)
        _, _, hottest, hottest_at = extremes(self._sensors())
        fields = milli(high), high_at + 1, milli(low), low_at + 1, round(hottest) + 40, hottest_at + 1
        yield xdy.EXTREMES_ID, struct.pack("<HBHBBB", *fields)
        for index, can_id in enumerate(xdy.CELL_IDS):
            cells = pack.cell_voltages[7 * index : 7 * index + 7]
            yield (
                can_id,
                sum(round(cell * 100) << 9 * k for k, cell in enumerate(cells)).to_bytes(8, "little"),
            )

    def _temperatures(self) -> Frames:
        sensors = bytes(round(degrees) + 40 for degrees in self._sensors()).ljust(16, b"\0")
        return zip(xdy.TEMPERATURE_IDS, (sensors[:8], sensors[8:]), strict=True)
