"""The inverter protocol of Pylontech, SMA, Victron, BYD and their imitators. We only listen."""

from collections.abc import Iterator
from dataclasses import replace

from gateway.decoding.layout import Alarm, Choice, Layout, Number, alarm, flag, text
from gateway.decoding.protocol import EXTREMES, Guard, Message, Options, Protocol, every
from gateway.decoding.survey import Finding, Survey
from gateway.telemetry.alarms import Level
from gateway.telemetry.event import Reading

INVERTER_ID = 0x305


def _word(name: str, byte: int, scale: float, *, signed: bool = False) -> Number:
    """0x8000 and 0xFFFF mean invalid."""
    low, high = (-32767, 32767) if signed else (0, 65534)
    return Number(
        name, byte, bits=16, signed=signed, scale=scale, limits=(round(low * scale, 3), round(high * scale, 3))
    )


def _kelvin(name: str, byte: int) -> Number:
    return Number(name, byte, bits=16, offset=-273.15, limits=(-100, 250), absent=(0,))


LIMITS = Layout(
    _word("charge_limit_v", 0, 0.1),
    _word("charge_limit_a", 2, 0.1, signed=True),
    _word("discharge_limit_a", 4, 0.1, signed=True),
    _word("discharge_limit_v", 6, 0.1),
)
CHARGE = Layout(Number("soc_pct", 0, bits=16, limits=(0, 100)), Number("soh_pct", 2, bits=16, limits=(0, 100)))
STATUS = Layout(
    _word("voltage_v", 0, 0.01, signed=True),
    _word("current_a", 2, 0.1, signed=True),
    _word("temperature_avg_c", 4, 0.1, signed=True),
)

_PROTECTION_BITS = {
    1: "pack_overvoltage", 2: "pack_undervoltage", 3: "overtemperature", 4: "undertemperature",
    7: "discharge_overcurrent", 8: "charge_overcurrent", 11: "hardware_fault",
}  # fmt: skip
PROTECTION = Layout(
    *(
        alarm(name, byte, bit, level)
        for byte, level in ((0, Level.CRITICAL), (2, Level.WARNING))
        for bit, name in _PROTECTION_BITS.items()
    ),
    Number("module_count", 4),
)

# In pairs of bits: 01 is active and 10 is clear. Too hot or cold "for charging" shares the plain alarm.
_ALARM_ORDER = (
    "general_fault", "pack_overvoltage", "pack_undervoltage", "overtemperature", "undertemperature",
    "overtemperature", "undertemperature", "discharge_overcurrent", "charge_overcurrent", "contactor_stuck",
    "short_circuit", "hardware_fault", "cell_imbalance",
)  # fmt: skip
ALARMS = Layout(
    *(
        Alarm(name, byte, bit=2 * n, bits=2, levels={1: level})
        for byte, level in ((0, Level.CRITICAL), (4, Level.WARNING))
        for n, name in enumerate(_ALARM_ORDER)
    )
)

REQUESTS = Layout(
    flag("charge_enabled", 0, 7),
    flag("discharge_enabled", 0, 6),
    Choice("force_charge_requested", 0, bit=4, bits=2, meanings={code: code > 0 for code in range(4)}),
    flag("full_charge_requested", 0, 3),
)

EXTREME_CELLS = Layout(
    replace(_word("cell_min_v", 0, 0.001), absent=(0,)),
    replace(_word("cell_max_v", 2, 0.001), absent=(0,)),
    _kelvin("temperature_min_c", 4),
    _kelvin("temperature_max_c", 6),
)


def _manufacturer(data: bytes, _now: float) -> Reading:
    return Reading("manufacturer", {"manufacturer": name} if (name := text(data)) else {})


class Pylontech(Protocol[Options]):
    name = "pylontech"
    bitrate = 500_000
    sends_extremes = True

    def messages(self) -> Iterator[Message]:
        lifetime = every(1)
        yield Message.from_layout("limits", 0x351, lifetime, LIMITS, shortest=6)
        yield Message.from_layout("charge", 0x355, lifetime, CHARGE)
        yield Message.from_layout("status", 0x356, lifetime, STATUS)
        yield Message.from_layout("protection", 0x359, lifetime, PROTECTION, shortest=4)
        yield Message.from_layout("alarms", 0x35A, lifetime, ALARMS)
        yield Message.from_layout("requests", 0x35C, lifetime, REQUESTS)
        yield Message("manufacturer", 0x35E, 1, lifetime, _manufacturer, may_forbid=False)
        yield Message.from_layout("extremes", 0x373, lifetime, EXTREME_CELLS)

    @classmethod
    def recognise(cls, survey: Survey) -> Iterator[Finding]:
        trial = cls.trial(survey)
        volts, limits = trial.numbers("voltage_v"), trial.numbers("charge_limit_v")
        if "charge" in trial.readings and volts and limits and 0.5 * max(limits) < max(volts) < 1.2 * max(limits):
            trial.can_ids |= {INVERTER_ID}
            yield trial.finding()

    def guard(self) -> Guard:
        # Which of these messages a pack sends depends on the inverter that it imitates.
        return Guard(
            ("voltage_v", *EXTREMES, "charge_limit_v", "charge_limit_a"),
            one_of=("protection", "alarms"),
            once_seen=(("protection",), ("alarms",), ("requests",)),
        )
