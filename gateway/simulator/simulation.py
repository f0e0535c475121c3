"""Packs, chargers and their voices on one bus. Pure and seeded: the same input gives the same frames."""

from collections.abc import Iterator, Sequence
from random import Random

from gateway.config import DeviceConfig
from gateway.protocols import PROTOCOLS
from gateway.simulator.physics import Pack
from gateway.simulator.scenarios import Scenario
from gateway.simulator.voices import VOICES
from gateway.simulator.voices.base import Frames
from gateway.simulator.voices.chargers import ChargerVoice
from gateway.telemetry.frame import Frame

STEP_MS = 20
FRAME_NS = 125_000
"""About how long a frame occupies a 1 Mbit/s bus."""


class Simulation:
    def __init__(self, devices: Sequence[DeviceConfig], scenario: Scenario, *, cells: int = 24, seed: int = 0):
        """Each battery gets a pack of its own. Chargers feed the first."""
        for device in devices:
            if device.protocol not in VOICES:
                raise ValueError(f"{device.protocol} cannot be simulated; choose from {', '.join(VOICES)}")
            if not 1 <= cells <= (most := VOICES[device.protocol].max_cells):
                raise ValueError(f"{device.protocol} carries 1 to {most} cells")
        random = Random(seed)
        batteries = [device.name for device in devices if PROTOCOLS[device.protocol].kind == "battery"]
        self.packs = [Pack(cells, scenario.soc, random) for _ in range(len(batteries) or 1)]
        for pack in self.packs:
            pack.key_on = scenario.load_a is not None
            scenario.prepare(pack)
        pack_of = dict(zip(batteries, self.packs, strict=False))
        self._voices = [
            VOICES[device.protocol](device.options, pack_of.get(device.name, self.packs[0]), scenario)
            for device in devices
        ]
        self.chargers = [voice.charger for voice in self._voices if isinstance(voice, ChargerVoice)]
        self._schedule = [(voice, *entry) for voice in self._voices for entry in voice.schedule().items()]
        self._scenario = scenario
        self.elapsed_ms = 0

    def step(self) -> Frames:
        """Advance by STEP_MS and return the frames that fall due."""
        scenario, seconds = self._scenario, self.elapsed_ms / 1000
        for charger in self.chargers:
            charger.step(STEP_MS / 1000)
        for pack in self.packs:
            supplied = sum(charger.current_a for charger in self.chargers if charger.pack is pack)
            if scenario.charges and (not self.chargers or pack is not self.packs[0]):
                supplied = min(20.0, max(0.0, (3.5 - max(cell.open_circuit_v() for cell in pack.cells)) * 700))
            pack.on_charger = supplied > 0
            load = scenario.load_a(seconds) if scenario.load_a and pack.soc > 0.02 else 0
            pack.step(supplied + load, STEP_MS / 1000)
        silent = scenario.silent(seconds)
        frames = [
            frame
            for voice, period_ms, speak in self._schedule
            if self.elapsed_ms % period_ms == 0 and (isinstance(voice, ChargerVoice) or not silent)
            for frame in speak()
        ]
        self.elapsed_ms += STEP_MS
        return frames

    def hear(self, can_id: int, data: bytes) -> Frames:
        if self._scenario.silent(self.elapsed_ms / 1000):
            return ()
        return [frame for voice in self._voices for frame in voice.hear(can_id, data)]

    def record(self, start_ns: int, seconds: float) -> Iterator[Frame]:
        """Run as fast as possible, and stamp the frames as a logger would have."""
        time_ns = start_ns - FRAME_NS
        while self.elapsed_ms < seconds * 1000:
            step_ns = start_ns + self.elapsed_ms * 1_000_000
            for can_id, data in self.step():
                time_ns = max(time_ns + FRAME_NS, step_ns)
                yield time_ns, can_id, data
