"""Any other device, described by a DBC file and decoded by cantools."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from gateway.decoding.protocol import EXTREMES, Guard, Message, Options, Protocol, Source, UnreadableError, every
from gateway.protocols.dbc.mapping import Conversion, Rule, conversions, snake_case
from gateway.protocols.dbc.source import parse
from gateway.telemetry.derived import add_derived
from gateway.telemetry.event import Reading
from gateway.telemetry.frame import EXTENDED
from gateway.telemetry.signals import PERMISSIONS, SIGNALS, Signal

if TYPE_CHECKING:
    from cantools.database import can as dbc

DEFAULT_PERIOD_S = 1.0
MAX_GUARD_AGE_S = 10
GUARDING_GROUPS = ("Cell extremes", "Temperature", "What the BMS permits", "Switches")


class DbcOptions(Options):
    file: str
    encoding: str | None = None
    kind: Literal["battery", "charger"] = "battery"
    period_s: float | None = Field(None, gt=0, le=3600)
    map: dict[str, Rule] = Field(default_factory=dict)

    _messages: list[Any] = PrivateAttr()
    _conversions: dict[str, dict[str, Conversion]] = PrivateAttr()

    @model_validator(mode="after")
    def _load(self, info: ValidationInfo) -> Self:
        """The configuration lends us `read_file`, since protocols do no I/O."""
        assert info.context
        try:
            self._messages = parse(info.context["read_file"](self.file), self.encoding)
        except ValueError as error:
            raise ValueError(f"{self.file}: {error}") from None
        self._conversions = conversions(self._messages, self.map)
        return self


class Dbc(Protocol[DbcOptions]):
    name = "dbc"
    bitrate = None
    options_type = DbcOptions

    def __init__(self, options: DbcOptions) -> None:
        super().__init__(options)
        self._all = [each for signals in options._conversions.values() for each in signals.values()]
        self._variants: dict[tuple[str, ...], int] = {}
        self.kind = options.kind

    def own_extremes(self) -> frozenset[str]:
        return frozenset(EXTREMES).intersection(each.signal.name for each in self._all if each.part == "value")

    def signals(self) -> Iterator[Signal]:
        return (
            each.signal for each in self._all if each.part in ("value", "alarm") and each.signal.name not in SIGNALS
        )

    def messages(self) -> Iterator[Message]:
        names: set[str] = set()
        for source in self.options._messages:
            name = snake_case(source.name)
            name = f"{name}_{source.frame_id:x}" if name in names or name == "totals" else name
            names.add(name)
            # The file cannot know how many pages a device really sends, but no more than it defines.
            pages = len({(s.multiplexer_signal, page) for s in source.signals for page in s.multiplexer_ids or ()})
            period_s = self.options.period_s or (source.cycle_time or 0) / 1000 or DEFAULT_PERIOD_S
            signals = self.options._conversions[source.name]
            decode = partial(self._decode, name, source, signals)
            may_forbid = any(map(_may_forbid, signals.values()))
            lifetime, length = every(period_s * max(1, pages)), max(map(_end, source.signals))
            yield Message(name, _can_id(source), length, lifetime, decode, shared=True, may_forbid=may_forbid)

    def _decode(
        self, name: str, source: dbc.Message, signals: Mapping[str, Conversion], data: bytes, _now: float
    ) -> Reading | None:
        from cantools.database import DecodeError

        try:  # The router has seen to it that the padding reaches no signal.
            raws = source.decode_simple(data.ljust(source.length, b"\0"), decode_choices=False, scaling=False)
        except DecodeError:  # A page that the file does not define.
            if any(_may_forbid(signals[signal.name]) for signal in source.signals if not signal.multiplexer_ids):
                raise UnreadableError from None  # What every page carries is lost with it.
            self.counters.ignored += 1
            return None
        reading = Reading(name)
        for signal, raw in raws.items():
            signals[signal].apply(raw, reading)  # type: ignore[arg-type]
        if source.is_multiplexed():
            reading.variant = self._variants.setdefault(tuple(raws), len(self._variants) + 1)
        add_derived(reading.values)
        return reading

    def guard(self) -> Guard:
        """Only what the map names counts: a name that merely matches the catalogue's may have any unit."""
        mapped = {
            part: [c.signal for c in self._all if c.rule and c.part == part]
            for part in ("value", "cell", "temperature", "alarm")
        }
        values = {signal.name for signal in mapped["value"]}
        sensors = tuple(signal.name for signal in mapped["temperature"] if signal.name.isdigit())
        needs = {
            "voltage_v": "voltage_v" in values,
            "cell_min_v and cell_max_v, or every cell": values >= set(EXTREMES[:2]) or mapped["cell"],
            "temperature_min_c and temperature_max_c, or numbered sensors": values >= set(EXTREMES[2:]) or sensors,
        }
        if self.kind != "battery" or not all(needs.values()):
            raise ValueError(f"it must be a battery whose map gives {'; '.join(needs)}")
        signals = [s.name for s in mapped["value"] if s.group in GUARDING_GROUPS or s.name == "current_a"]
        signals += [s.name for s in mapped["alarm"]]
        guard = Guard(("voltage_v", *signals), sensors=sensors, cells=tuple(int(s.name) for s in mapped["cell"]))
        uses = Counter(
            (c.part, c.signal.name) for c in self._all if c.part != "value" or c.signal.name in guard.signals
        )
        for (part, name), count in uses.items():
            if count > 1:  # The later would hide the earlier from the interlocks.
                raise ValueError(f"its map gives {part} {name} to {count} signals: name one, as Message.Signal")
        for source, message in zip(self.options._messages, self.messages(), strict=True):
            carried = {c.signal.name for c in self.options._conversions[source.name].values() if c.rule}
            if message.lifetime.max_age_s > MAX_GUARD_AGE_S and carried & {
                *guard.signals,
                *sensors,
                *map(str, guard.cells),
            }:
                raise ValueError(f"{source.name} would count as fresh for over {MAX_GUARD_AGE_S} s: set period_s")
        return guard

    def sources(self) -> Iterator[Source]:
        """One file, and even one frame, may describe several packs. So only the mapped cells count."""
        for message in self.options._messages:
            for signal in message.signals:
                each = self.options._conversions[message.name][signal.name]
                if each.rule and (each.part == "cell" or each.signal.name in ("cell_min_v", "cell_max_v")):
                    for page in signal.multiplexer_ids or [None]:
                        yield Source(_can_id(message), (page, signal.start))


def _may_forbid(conversion: Conversion) -> bool:
    return conversion.part == "alarm" or conversion.signal.name in PERMISSIONS


def _can_id(message: dbc.Message) -> int:
    return message.frame_id | EXTENDED if message.is_extended_frame else message.frame_id


def _end(signal: dbc.Signal) -> int:
    """The payload length that holds a signal. A big-endian one starts at its most significant bit."""
    first = signal.start if signal.byte_order == "little_endian" else signal.start // 8 * 8 + 7 - signal.start % 8
    return (first + signal.length + 7) // 8
