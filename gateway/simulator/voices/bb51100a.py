"""A BB51100A BMS."""

import struct
from statistics import fmean

from gateway.protocols import bb51100a
from gateway.simulator.voices.base import Frames, Schedule, Voice, extremes, milli

_START_BITS = {
    "cell_overvoltage": 0,
    "cell_undervoltage": 2,
    "cell_imbalance": 8,
    "overtemperature": 14,
    "soc_low": 20,
}


class Bb51100aVoice(Voice):
    def schedule(self) -> Schedule:
        return {20: self._status, 100: self._extremes_and_alarms}

    def _status(self) -> Frames:
        pack = self.pack
        fields = round(pack.voltage_v * 10), round((400 - pack.current_a) * 10), round(pack.soc * 100)
        yield bb51100a.STATUS_ID, struct.pack("<HHB3x", *fields)

    def _extremes_and_alarms(self) -> Frames:
        low, low_at, high, high_at = extremes(self.pack.cell_voltages)
        yield (
            bb51100a.CELL_VOLTAGE_ID,
            struct.pack("<HBHB2x", milli(high), high_at + 1, milli(low), low_at + 1),
        )
        sensors = self.pack.temperatures(4)
        low, low_at, high, high_at = extremes(sensors)
        fields = round(high) + 50, high_at + 1, round(low) + 50, low_at + 1, round(fmean(sensors)) + 50
        yield bb51100a.TEMPERATURE_ID, struct.pack("<5B3x", *fields)
        if alarms := self.pack.alarms():
            word = sum(4 - level << _START_BITS[name] for name, level in alarms.items())
            yield bb51100a.ALARM_ID, struct.pack("<I4x", word)
