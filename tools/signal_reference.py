"""Print docs/signals.md from the catalogues."""

from gateway.telemetry.alarms import ALARMS
from gateway.telemetry.signals import GROUPS

TYPE_NAMES = {float: "float", int: "integer", bool: "boolean", str: "text"}

INTRODUCTION = """\
# Signals and alarms

Generated from the catalogues in `gateway/telemetry/` by `make docs`.

A signal keeps its name and type for ever, and a device sends only those that its
[protocol](protocols.md) has. Unknown is absent, never zero. Signals marked † describe the device
itself and last while it is online; all others go [stale](mqtt.md#staleness).

Beside these `values`, `cells` maps each cell's pack-wide number, from 1, to volts, and `temperatures`
maps each sensor to °C. Sensors on the cells have numbers for names; the others have words, such as
`mosfet` or `cmu1_pcb`."""


def render() -> str:
    lines = [INTRODUCTION]
    for title, signals in GROUPS.items():
        lines += ["", f"## {title}", "", "| Signal | Type | Unit | Meaning |", "|---|---|---|---|"]
        for signal in signals:
            mark = " †" if signal.identity else ""
            lines.append(
                f"| `{signal.name}`{mark} | {TYPE_NAMES[signal.type]} | {signal.unit} | {signal.description} |"
            )
    lines += ["", "## Alarms", "", "Each is reported at level `info`, `warning` or `critical`.", ""]
    lines += ["| Alarm | Meaning |", "|---|---|"]
    lines += [f"| `{name}` | {meaning} |" for name, meaning in ALARMS.items()]
    return "\n".join(lines)


if __name__ == "__main__":
    print(render())
