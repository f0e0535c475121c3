"""BB51100A BMS."""

from collections.abc import Iterator

from pydantic import Field

from gateway.protocols.base import EXTREMES, Guard, Message, Options, Protocol, every
from gateway.protocols.layout import Alarm, Layout, Number
from gateway.protocols.survey import Finding, Survey
from gateway.telemetry.alarms import Level
from gateway.telemetry.frame import EXTENDED
from gateway.telemetry.state import Lifetime

STATUS_ID = EXTENDED | 0x18FFA2F4
CELL_VOLTAGE_ID = EXTENDED | 0x18FFA4F4
TEMPERATURE_ID = EXTENDED | 0x18FFA5F4
ALARM_ID = EXTENDED | 0x18FFAFF4

STATUS = Layout(
    Number("voltage_v", 0, bits=16, scale=0.1, limits=(0, 1000)),
    # The wire is positive when discharging.
    Number("current_a", 2, bits=16, scale=-0.1, offset=400, limits=(-1000, 400)),
    Number("soc_pct", 4, limits=(0, 100)),
)

# The document gives positions an offset of 1, which every one of its examples contradicts.
CELL_VOLTAGE = Layout(
    Number("cell_max_v", 0, bits=16, scale=0.001, limits=(0, 5)),
    Number("cell_max_number", 2, limits=(1, 250)),
    Number("cell_min_v", 3, bits=16, scale=0.001, limits=(0, 5)),
    Number("cell_min_number", 5, limits=(1, 250)),
)

TEMPERATURE = Layout(
    Number("temperature_max_c", 0, offset=-50, limits=(-50, 200)),
    Number("temperature_max_number", 1, limits=(1, 250)),
    Number("temperature_min_c", 2, offset=-50, limits=(-50, 200)),
    Number("temperature_min_number", 3, limits=(1, 250)),
    Number("temperature_avg_c", 4, offset=-50, limits=(-50, 200)),
)

# Two bits each. The document's table is cut short and mislabels the third and fourth; this order
# is that of the JK protocol it derives from, and fits all its test cases.
ALARM_ORDER = (
    "cell_overvoltage", "cell_undervoltage", "pack_overvoltage", "pack_undervoltage",
    "cell_imbalance", "discharge_overcurrent", "charge_overcurrent", "overtemperature",
    "undertemperature", "temperature_spread", "soc_low", "insulation_low",
    "interlock_open", "communication_timeout", "internal_communication_fault",
)  # fmt: skip
LEVELS = {1: Level.CRITICAL, 2: Level.WARNING, 3: Level.INFO}
ALARMS = Layout(*(Alarm(name, 0, bit=2 * n, bits=2, levels=LEVELS) for n, name in enumerate(ALARM_ORDER)))


class Bb51100aOptions(Options):
    alarm_timeout_s: float = Field(2.0, gt=0, le=3600)


class Bb51100a(Protocol[Bb51100aOptions]):
    name = "bb51100a"
    options_type = Bb51100aOptions

    def messages(self) -> Iterator[Message]:
        yield Message.from_layout("status", STATUS_ID, every(0.02), STATUS)
        yield Message.from_layout("cell_extremes", CELL_VOLTAGE_ID, every(0.1), CELL_VOLTAGE)
        yield Message.from_layout("temperature_extremes", TEMPERATURE_ID, every(0.1), TEMPERATURE)
        yield Message.from_layout("alarms", ALARM_ID, Lifetime(1, lapse_s=self.options.alarm_timeout_s), ALARMS)

    @classmethod
    def recognise(cls, survey: Survey) -> Iterator[Finding]:
        if "status" in (trial := cls.trial(survey)).readings:
            yield trial.finding()

    def guard(self) -> Guard:
        if self.options.alarm_timeout_s < 1:
            raise ValueError("its alarm_timeout_s must be 1 or more, or an alarm could lapse between two frames")
        return Guard(("voltage_v", *EXTREMES))  # It has no contactor, and no alarm frame when healthy.
