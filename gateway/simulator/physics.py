"""A LiFePO4 pack and a charger, modelled far enough to look and fail like real ones."""

from bisect import bisect_right
from dataclasses import dataclass
from math import inf
from random import Random

from gateway.telemetry.alarms import Level

# Open-circuit voltage against state of charge.
_SOC = (0.0, 0.03, 0.1, 0.3, 0.6, 0.9, 0.97, 1.0, 1.02)
_VOLTS = (2.5, 2.95, 3.18, 3.26, 3.3, 3.35, 3.42, 3.62, 4.0)

# Alarm: (warning, critical). The limits that XDY's document suggests, where it has them.
CEILINGS = {"cell_overvoltage": (3.65, 3.7), "overtemperature": (60, 65), "cell_imbalance": (0.3, inf)}
FLOORS = {"cell_undervoltage": (2.95, 2.9), "soc_low": (0.1, -inf)}


@dataclass(slots=True)
class Cell:
    capacity_ah: float
    resistance_ohm: float
    soc: float

    def open_circuit_v(self) -> float:
        soc = min(max(self.soc, _SOC[0]), _SOC[-1])
        upper = min(bisect_right(_SOC, soc), len(_SOC) - 1)
        share = (soc - _SOC[upper - 1]) / (_SOC[upper] - _SOC[upper - 1])
        return _VOLTS[upper - 1] + share * (_VOLTS[upper] - _VOLTS[upper - 1])


class Pack:
    CAPACITY_AH = 40.0
    CHARGE_LIMIT_A = 30.0
    AMBIENT_C = 22.0
    CELL_HEAT_CAPACITY_J_PER_K = 400.0
    COOLING_TIME_S = 900.0

    def __init__(self, cell_count: int, soc: float, random: Random) -> None:
        self._random = random
        self.cells = [
            Cell(
                self.CAPACITY_AH * random.uniform(0.98, 1.02),
                random.uniform(0.0012, 0.0016),
                random.gauss(soc, 0.004),
            )
            for _ in range(cell_count)
        ]
        self._sensor_offsets = [random.uniform(-1.5, 1.5) for _ in range(max(12, cell_count // 8 + 1))]
        self.temperature_c = self.AMBIENT_C
        self.outside_heat_k_per_s = 0.0
        self.contactor_closed = True
        self.key_on = False
        self.on_charger = False
        self.current_a = 0.0
        self.cell_voltages: list[float] = []
        self.step(0, 0)

    def step(self, current_a: float, seconds: float) -> None:
        """Positive current charges."""
        current_a = current_a if self.contactor_closed else 0.0
        for cell in self.cells:
            cell.soc += current_a * seconds / 3600 / cell.capacity_ah
        heating = current_a**2 * self.resistance_ohm / len(self.cells) / self.CELL_HEAT_CAPACITY_J_PER_K
        cooling = (self.temperature_c - self.AMBIENT_C) / self.COOLING_TIME_S
        self.temperature_c = min(self.temperature_c + (heating + self.outside_heat_k_per_s - cooling) * seconds, 120)
        noise = self._random.gauss
        self.current_a = current_a + noise(0, 0.02) if current_a else 0.0
        self.cell_voltages = [
            cell.open_circuit_v() + current_a * cell.resistance_ohm + noise(0, 0.0003) for cell in self.cells
        ]

    @property
    def voltage_v(self) -> float:
        return sum(self.cell_voltages)

    @property
    def resistance_ohm(self) -> float:
        return sum(cell.resistance_ohm for cell in self.cells)

    @property
    def soc(self) -> float:
        return min(max(sum(cell.soc for cell in self.cells) / len(self.cells), 0.0), 1.0)

    def temperatures(self, count: int) -> list[float]:
        return [self.temperature_c + offset for offset in self._sensor_offsets[:count]]

    def alarms(self) -> dict[str, Level]:
        low, high = min(self.cell_voltages), max(self.cell_voltages)
        measured = {
            "cell_overvoltage": high,
            "cell_undervoltage": low,
            "cell_imbalance": high - low,
            "overtemperature": self.temperature_c,
            "soc_low": self.soc,
        }
        passed = {name: sum(measured[name] > limit for limit in limits) for name, limits in CEILINGS.items()}
        passed |= {name: sum(measured[name] < limit for limit in limits) for name, limits in FLOORS.items()}
        return {name: Level.CRITICAL if count == 2 else Level.WARNING for name, count in passed.items() if count}


class Charger:
    """Constant current, then constant voltage. It stops by itself when its commands stop."""

    TIMEOUT_S = 5.0
    MAX_CURRENT_A = 32.0
    RAMP_A_PER_S = 10.0
    DECAY_S = 3.0

    def __init__(self, pack: Pack) -> None:
        self.pack = pack
        self.voltage_v = pack.voltage_v
        self.current_a = 0.0
        self._setpoint_v = self._setpoint_a = 0.0
        self._uncommanded_s = inf

    @property
    def timed_out(self) -> bool:
        return self._uncommanded_s > self.TIMEOUT_S

    def command(self, volts: float, amperes: float, run: bool) -> None:
        self._setpoint_v, self._setpoint_a = (volts, amperes) if run else (0.0, 0.0)
        self._uncommanded_s = 0.0

    def step(self, seconds: float) -> None:
        self._uncommanded_s += seconds
        pack = self.pack
        if not pack.contactor_closed:
            self.current_a = 0.0
            self.voltage_v *= 1 - seconds / self.DECAY_S
            return
        at_setpoint_v = self.current_a + (self._setpoint_v - pack.voltage_v) / pack.resistance_ohm / 2
        wanted = min(self._setpoint_a, self.MAX_CURRENT_A, at_setpoint_v, self.current_a + self.RAMP_A_PER_S * seconds)
        self.current_a = 0.0 if self.timed_out else max(wanted, 0.0)
        self.voltage_v = pack.voltage_v
