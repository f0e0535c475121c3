"""What a protocol declares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, ClassVar, Generic, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict

from gateway.protocols.layout import Layout
from gateway.telemetry.event import Kind, Reading
from gateway.telemetry.state import Lifetime


def _parse_integer(value: object) -> object:
    """JSON has no hexadecimal, and ids are always quoted in it."""
    try:
        return int(value, 0) if isinstance(value, str) else value
    except ValueError:
        return value


Integer = Annotated[int, BeforeValidator(_parse_integer)]


class Options(BaseModel):
    """The keys that a protocol adds to its `[[device]]` table."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    invert_current: bool = False


def every(period_s: float, *, foreign: bool = False) -> Lifetime:
    """A periodic message is stale after three periods, one second at least."""
    return Lifetime(max(1.0, 3 * period_s), foreign)


@dataclass(frozen=True)
class Message:
    """One CAN id that a device listens to."""

    name: str
    can_id: int
    """With the EXTENDED flag for 29 bits."""
    length: int
    """The shortest payload that holds the fields."""
    lifetime: Lifetime
    decode: Callable[[bytes, float], Reading | None]
    """From the payload and the monotonic time. None means that this frame yields no event."""
    stateful: bool = False
    """The result depends on more than the payload, so a repeated payload is decoded again."""
    shared: bool = False
    """Another device on the same bus may claim this id too."""

    @classmethod
    def from_layout(cls, name: str, can_id: int, lifetime: Lifetime, layout: Layout, *, shared: bool = False) -> Self:
        return cls(name, can_id, layout.length, lifetime, layout.decoder(name), shared=shared)


@dataclass(slots=True)
class Counters:
    """What became of a device's frames."""

    events: int = 0
    malformed: int = 0
    """Frames too short for their fields, and broken packets."""
    ignored: int = 0
    """Well-formed, but nothing that we know: an undocumented register, an id past the last CMU."""
    invalid_values: int = 0
    absent_values: int = 0


EXTREMES = ("cell_min_v", "cell_max_v", "temperature_min_c", "temperature_max_c")


@dataclass(frozen=True)
class Guard:
    """What must be fresh and valid before a battery can vouch for a charge.

    Together it must give the pack voltage, the cell extremes and the cell temperature extremes,
    and cover every periodic message that carries an alarm, a switch or a limit.
    """

    signals: tuple[str, ...]
    messages: tuple[str, ...] = ()
    sensors: tuple[str, ...] = ()


OptionsT = TypeVar("OptionsT", bound=Options)


class Protocol(ABC, Generic[OptionsT]):
    """One instance decodes one device."""

    name: ClassVar[str]
    kind: ClassVar[Kind] = "battery"
    bitrate: ClassVar[int | None] = 250_000
    """None where the user chooses it."""
    options_type: ClassVar[type[Options]] = Options

    def __init__(self, options: OptionsT) -> None:
        self.options = options
        self.counters = Counters()

    @abstractmethod
    def messages(self) -> Iterable[Message]: ...

    def guard(self) -> Guard:
        """Raises ValueError, saying why, if this device can never vouch for a charge."""
        raise ValueError(f"{self.name} does not report what the interlocks need")
