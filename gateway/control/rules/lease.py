"""A lease, and how it moves. Nothing resumes by itself: only `charger.set` begins one.

| Phase    | Sends each second | Moves on when              | Else, after 10 s, ends with |
|----------|-------------------|----------------------------|-----------------------------|
| PROVING  | the voltage, 0 A  | the byte order is proven   | implausible_charger         |
| STARTING | the set-point     | the charger's frames obey  | unconfirmed                 |
| CHARGING | the set-point     |                            |                             |

From every phase, a failing interlock, the lease's end, a stop or a shutdown leads to `Stopping`.
"""

from dataclasses import dataclass, field
from enum import Enum
from math import inf
from typing import NamedTuple, Self

from gateway.control.rules import interlocks
from gateway.control.rules.commands import Command, Refusal, Report, Result
from gateway.control.rules.guarding import GuardingPack
from gateway.control.rules.interlocks import first
from gateway.control.rules.patience import Patience
from gateway.control.rules.stopping import SETTLE_S
from gateway.telemetry.event import Reading
from gateway.telemetry.state import Snapshot

PERIOD_S = 1.0
MAX_GAP_S = 3.0
"""Between set-points. At 5 s the charger stops by itself, and sending again would be a restart."""
PHASE_TIMEOUT_S = 10.0
EXCESS_TIMEOUT_S = 3.0
MISMATCH_TIMEOUT_S = 5.0


class Phase(Enum):
    PROVING = "proving"
    STARTING = "starting"
    CHARGING = "charging"


class Sight(NamedTuple):
    """The charger and its guards at one moment. Read their voltages only once they are known to be fresh."""

    charger: Snapshot
    packs: list[tuple[GuardingPack, Snapshot]]

    @property
    def output_v(self) -> float:
        return float(self.charger.values["voltage_v"])

    @property
    def output_a(self) -> float:
        return float(self.charger.values["current_a"])

    @property
    def pack_voltages(self) -> list[float]:
        return [float(shown.values["voltage_v"]) for _, shown in self.packs]

    @property
    def output_text(self) -> str:
        return f"{self.charger.device.name} reports {self.output_v:g} V and {self.output_a:g} A"

    def check_voltages(self) -> Refusal | None:
        return interlocks.check_voltages_agree(self.charger.device.name, self.output_v, self.pack_voltages)


@dataclass
class Lease:
    command: Command
    decivolts: int
    deciamperes: int
    ends: float
    phase: Phase
    phase_since: float
    last_sent: float
    sent_payload: bytes | None = None
    asked_at: float = inf
    """When current was first asked for, since the charger was last seen to obey."""
    has_obeyed: bool = False
    """This lease was confirmed, or one that it replaced."""
    patience: Patience = field(default_factory=Patience)
    permitted: dict[str, int] = field(default_factory=dict)
    """Each guard's lowest current limit at the last review, in tenths."""

    @classmethod
    def begin(cls, command: Command, decivolts: int, deciamperes: int, now: float) -> Self:
        ends = now + command.duration_s
        return cls(command, decivolts, deciamperes, ends, Phase.PROVING, phase_since=now, last_sent=now)

    @property
    def volts(self) -> float:
        return self.decivolts / 10

    @property
    def amperes(self) -> float:
        """What the charger is told."""
        return 0.0 if self.phase == Phase.PROVING else self.deciamperes / 10

    def take_over(self, old: Self) -> None:
        """The charger's record goes on, so that new commands cannot outrun its time-outs."""
        self.last_sent, self.patience, self.has_obeyed = old.last_sent, old.patience, old.has_obeyed
        if old.phase == Phase.CHARGING:
            self.phase = Phase.STARTING
        else:
            self.phase, self.phase_since, self.asked_at = old.phase, old.phase_since, old.asked_at

    def is_due(self, payload: bytes, now: float) -> bool:
        return payload != self.sent_payload or now - self.last_sent >= PERIOD_S

    def check_time(self, now: float) -> Refusal | None:
        if now >= self.ends:
            return Refusal("expired", "the lease ran out")
        if now - self.last_sent >= MAX_GAP_S:
            return Refusal("bus_fault", f"no set-point could be sent for {MAX_GAP_S:g} s")
        return None

    def check_agreement(self, seen: Sight, now: float) -> Refusal | None:
        """What the devices measure, against each other and against what was asked."""
        excess = None
        if interlocks.delivers_too_much(seen.output_v, seen.output_a, self.volts, self.amperes):
            detail = f"{seen.output_text}; it was set to {self.volts:g} V and {self.amperes:g} A"
            excess = Refusal("implausible_charger", detail)
        apart = None if self.phase == Phase.PROVING else seen.check_voltages()
        checks = [("output", excess, EXCESS_TIMEOUT_S), ("voltages", apart, MISMATCH_TIMEOUT_S)]
        for pack, shown in seen.packs:
            checks.append((f"current of {pack.name}", pack.check_current(shown), EXCESS_TIMEOUT_S))
            checks.append((f"cells of {pack.name}", pack.check_cell_sum(shown), MISMATCH_TIMEOUT_S))
        return first(self.patience.lasted(name, fault, seconds, now) for name, fault, seconds in checks)

    def check_hearing(self, charger: Reading | Snapshot) -> Refusal | None:
        if self.has_obeyed and _is_deaf(charger):
            return Refusal("charger_fault", f"{self.command.device} no longer hears its commands")
        return None

    def advance(self, seen: Sight, report: Report, now: float) -> Refusal | None:
        """The table at the top."""
        if refusal := self.check_hearing(seen.charger):
            return refusal
        late = now - self.phase_since >= PHASE_TIMEOUT_S
        if self.phase == Phase.PROVING:
            if late:
                detail = f"{seen.output_text}, which does not prove its byte order against {seen.pack_voltages} V"
                return Refusal("implausible_charger", detail)
            if interlocks.byte_order_is_proven(seen.output_v, seen.pack_voltages) and not seen.check_voltages():
                self.phase, self.phase_since = Phase.STARTING, now
        elif self.phase == Phase.STARTING:
            if late:
                report(Result(self.command, "unconfirmed", detail=seen.output_text))
                return Refusal("unconfirmed", f"{seen.output_text}: no sign of obeying in {PHASE_TIMEOUT_S:g} s")
            answered = seen.charger.heard >= self.asked_at + SETTLE_S and not _is_deaf(seen.charger)
            if answered and interlocks.obeys(seen.output_v, seen.output_a, self.volts, self.amperes):
                self.phase, self.has_obeyed = Phase.CHARGING, True
                report(Result(self.command, "confirmed", detail=seen.output_text))
        return None


def _is_deaf(charger: Reading | Snapshot) -> bool:
    return "communication_timeout" in charger.alarms
