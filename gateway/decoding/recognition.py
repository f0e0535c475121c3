"""Which devices a survey shows."""

from collections import Counter
from typing import NamedTuple

from gateway.decoding.survey import Finding, Survey
from gateway.protocols import PROTOCOLS


class Recognised(NamedTuple):
    name: str
    protocol: str
    finding: Finding

    @property
    def keys(self) -> dict[str, object]:
        """Its `[[device]]` table."""
        return {"name": self.name, "protocol": self.protocol, **self.finding.options}


def recognise(survey: Survey) -> list[Recognised]:
    """Doubtful findings for one device come under one name."""
    names: dict[frozenset[int], str] = {}
    counts: Counter[str] = Counter()
    found = []
    for protocol in PROTOCOLS.values():
        for finding in protocol.recognise(survey):
            if finding.can_ids not in names:
                counts[word := "pack" if protocol.kind == "battery" else "charger"] += 1
                names[finding.can_ids] = word if counts[word] == 1 else f"{word}{counts[word]}"
            found.append(Recognised(names[finding.can_ids], protocol.name, finding))
    return sorted(found, key=lambda device: device.name.startswith("charger"))
