"""The cases in which XDY's document asks for the relay to open, and how long one has lasted."""

from collections.abc import Sequence
from math import inf

from gateway.decoding.abilities import Relay
from gateway.telemetry.alarms import Level
from gateway.telemetry.event import Event, Reading
from gateway.telemetry.state import Snapshot

RELAY_ALARMS = ("overtemperature", "cell_undervoltage", "insulation_low")
"""Status 2, bits 5 to 7."""
MUST_LAST_S = 2.0
"""Opening cannot be undone, so a dip or a bad frame must not cause it. The BMS itself acts after 3 s."""


def emergency(pack: Reading | Snapshot, relay: Relay) -> str | None:
    critical = {alarm for alarm, level in pack.alarms.items() if level == Level.CRITICAL}
    for alarm in RELAY_ALARMS:
        if alarm in critical:
            return f"{alarm} is critical"
    # Regenerative braking raises this alarm too, and must never cut a moving vehicle's power.
    if "cell_overvoltage" in critical and pack.values.get("pack_state") == "charging":
        return "cell_overvoltage is critical while charging"
    volts = float(pack.values.get("voltage_v", inf))
    if relay.min_pack_v is not None and volts < relay.min_pack_v:
        return f"the pack is at {volts:g} V, under {relay.min_pack_v:g} V"
    return None


class EmergencyTimer:
    """It goes by the status frames' own times, so that silence proves nothing. Nor does time with the relay open,
    when the pack may read 0 V."""

    def __init__(self, relay: Relay) -> None:
        self._relay = relay
        self._since = inf
        self._latest = self._stale_at = -inf

    @property
    def has_lasted(self) -> bool:
        return self._latest - self._since >= MUST_LAST_S

    def follow(self, events: Sequence[Event], now: float) -> None:
        """Give it every event of the pack."""
        for event in events:
            if event.reading.message != self._relay.status_message:
                continue
            if not (event.reading.values["contactor_closed"] and emergency(event.reading, self._relay)):
                self._since = inf
            elif self._since == inf or event.received >= self._stale_at:
                self._since = now  # Not `received`: a frame that waited is dated as early as it could have come.
            self._latest, self._stale_at = event.received, event.expires
