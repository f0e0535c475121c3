"""What each DBC signal becomes: its name, its one type, and its scale."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from gateway.telemetry.alarms import ALARMS, Level
from gateway.telemetry.event import Reading
from gateway.telemetry.signals import RESERVED_NAMES, SIGNALS, Signal, Value

if TYPE_CHECKING:
    from cantools.database import can as dbc

MAX_NAME_LENGTH = 80
_NO_POSITION = re.compile(r"not.?avail|unavail|invalid|unknown|error|fault|reserved|(^|_|\b)(sna|n/?a)$", re.I)
_TARGET = re.compile(r"cell\.[1-9][0-9]{0,2}|temperature\.[a-z0-9_]{1,40}|alarm\..+")


def snake_case(name: str) -> str:
    words = re.sub(r"(?<=[a-z0-9])(?=[A-Z][a-z])|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name)
    return re.sub(r"[^a-z0-9]+", "_", words.lower()).strip("_") or "signal"


def _nearest(word: str, known: Any) -> str:
    matches = get_close_matches(word, known, n=1)
    return f"; did you mean {matches[0]!r}?" if matches else ""


class Rule(BaseModel):
    """One entry of a device's `map`. A plain string stands for `{ name = ... }`."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    name: str
    scale: float = 1.0
    offset: float = 0.0
    when: list[int] | None = Field(None, min_length=1)
    """For a switch or an alarm: the raw values that mean on. By default, all but zero."""
    level: Literal["info", "warning", "critical"] = "critical"

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, data: Any) -> Any:
        return {"name": data} if isinstance(data, str) else data

    @model_validator(mode="after")
    def _known_target(self) -> Rule:
        part, key = self.target
        if part == "alarm" and key not in ALARMS:
            raise ValueError(f"there is no alarm {key!r}{_nearest(key, ALARMS)}")
        if part == "value" and (key not in SIGNALS or key in RESERVED_NAMES):
            raise ValueError(
                f"{key!r} is no catalogue signal, cell.N, temperature.NAME or alarm.NAME{_nearest(key, SIGNALS)}"
            )
        if not self.scale:
            raise ValueError("scale must not be zero")
        return self

    @property
    def target(self) -> tuple[str, str]:
        if not _TARGET.fullmatch(self.name):
            return "value", self.name
        part, _, key = self.name.partition(".")
        return part, key

    @property
    def key(self) -> str:
        """The cell, sensor, alarm or value that it names."""
        _, key = self.target
        return key


@dataclass(frozen=True, slots=True)
class Conversion:
    part: str
    """`value`, `cell`, `temperature` or `alarm`. An alarm is also a boolean value, so that its age is known."""
    signal: Signal
    rule: Rule | None
    labels: Mapping[int, str]
    raw_limits: tuple[float, float]
    scale: float
    offset: float
    digits: int

    def apply(self, raw: float, reading: Reading) -> None:
        name, kind = self.signal.name, self.signal.type
        number = round(raw * self.scale + self.offset, self.digits) + 0.0
        # A label on a measurement marks a special value, such as "not available".
        is_marker = raw in self.labels and (kind in (float, int) or self._is_no_position(raw))
        lowest_raw, highest_raw = self.raw_limits
        in_range = lowest_raw <= raw <= highest_raw and abs(number) < 2**63  # Nor NaN.
        if is_marker or not in_range or (name in ("soc_pct", "soh_pct") and not 0 <= number <= 100):
            reading.invalid += (name,)
        elif self.part == "cell":
            reading.cells[int(name)] = number
        elif self.part == "temperature":
            reading.temperatures[name] = number
        else:
            reading.values[name] = value = self._value(raw, number)
            if self.rule and self.part == "alarm":
                reading.reports[name] = {self.rule.key: Level[self.rule.level.upper()]} if value else {}

    def _is_no_position(self, raw: float) -> bool:
        """A mapped switch's "not available" is not zero, and must not pass for on."""
        if self.part != "value" or self.signal.type is not bool or not self.rule or self.rule.when:
            return False
        return raw > 1 and bool(_NO_POSITION.search(self.labels[int(raw)]))

    def _value(self, raw: float, number: float) -> Value:
        kind = self.signal.type
        if kind is bool:
            return raw in self.rule.when if self.rule and self.rule.when else bool(raw)
        if kind is str:
            return self.labels.get(int(raw)) or f"{number:.15g}"
        return number if kind is float else round(number)


def conversions(messages: Sequence[dbc.Message], rules: Mapping[str, Rule]) -> dict[str, dict[str, Conversion]]:
    """By message and signal, as the file names them. Raises ValueError."""
    pairs = [(message, signal) for message in messages for signal in message.signals]
    uses = Counter(snake_case(signal.name) for _, signal in pairs)
    keys = {key for message, signal in pairs for key in _keys(message, signal)}
    for key in rules.keys() - keys:
        raise ValueError(f"map: the file has no signal {key!r}{_nearest(key, keys)}")
    claimed = RESERVED_NAMES | {rule.name for rule in rules.values()}
    found: dict[str, dict[str, Conversion]] = {message.name: {} for message in messages}
    taken: set[str] = set()
    for message, signal in pairs:
        name = snake_case(signal.name)
        name = f"{snake_case(message.name)}_{name}" if uses[name] > 1 else name
        name = name[:MAX_NAME_LENGTH]
        while name in claimed or name in taken or name[0].isdigit():
            name = f"dbc_{name}"
        taken.add(name)
        rule = next((rules[key] for key in _keys(message, signal) if key in rules), None)
        found[message.name][signal.name] = _conversion(signal, name, rule)
    return found


def _keys(message: dbc.Message, signal: dbc.Signal) -> tuple[str, str, str]:
    return f"{message.name}.{signal.name}", signal.name, snake_case(signal.name)


def _decimal_places(number: Decimal) -> int:
    return max(0, -int(number.normalize().as_tuple().exponent))


def _conversion(source: dbc.Signal, name: str, rule: Rule | None) -> Conversion:
    labels = {int(raw): str(label) for raw, label in (source.choices or {}).items()}
    plain = (source.scale, source.offset, source.is_float) == (1, 0, False)
    is_code = bool(labels) and plain and (not source.unit or source.length == 1)
    part, key = rule.target if rule else ("value", name)
    description = " ".join((source.comment or source.name).split())
    if part == "value" and key in SIGNALS:
        signal = SIGNALS[key]
    elif part == "value" and is_code:
        signal = Signal(name, str, description)
    elif part == "alarm" or (part == "value" and plain and source.length == 1):
        signal = Signal(name, bool, description)
    elif part == "value":
        signal = Signal(name, float, description, source.unit or "")
    else:
        signal = Signal(key, float, description)
    times, plus = (Decimal(str(rule.scale)), Decimal(str(rule.offset))) if rule else (Decimal(1), Decimal(0))
    scale, offset = Decimal(str(source.scale)) * times, Decimal(str(source.offset)) * times + plus
    digits = 6 if source.is_float else min(12, max(_decimal_places(scale), _decimal_places(offset)))
    limits = -float("inf"), float("inf")
    if source.scale and source.minimum is not None and source.maximum is not None and source.minimum < source.maximum:
        low, high = sorted((end - source.offset) / source.scale for end in (source.minimum, source.maximum))
        slack = 0 if source.is_float else 0.5  # Files round their limits.
        limits = low - slack, high + slack
    return Conversion(part, signal, rule, labels, limits, float(scale), float(offset), digits)
