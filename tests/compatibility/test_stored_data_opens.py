"""What a release stored opens whole. `released/state_1` is a state folder of spool 1, totals 1 and audit 1, written
while the database was away; `points.lp` is what its spool holds."""

import json
import shutil
import tomllib
from pathlib import Path

from tests.support.commanding import Client
from tests.support.parts import eventually
from tests.support.scripted import ScriptedDatabase

STATE = Path(__file__).parent / "released/state_1"
AT_REST = "18FFA2F4#2003A00F33"


def test_a_gateway_carries_on_from_a_released_state_folder(launch, wire, broker, listener, tmp_path):
    folder = shutil.copytree(STATE, tmp_path / "state")
    points, audit = (STATE / "points.lp").read_text().splitlines(), (STATE / "audit.jsonl").read_text()
    keys = tomllib.loads((STATE / "gateway.toml").read_text())
    del keys["http"]
    with ScriptedDatabase() as database, wire.repeating(AT_REST):
        keys |= {
            "state_dir": folder,
            "bus": [wire.config],
            "mqtt": {"url": broker.url},
            "influx": {"url": database.url},
        }
        gateway = launch(**keys | {"gateway_id": "van"})
        totals = listener.wait_json("bms/van/pack/telemetry/totals")["values"]
        eventually(lambda: set(points) <= set(database.stored))
        Client(listener, keys["commands"]["key"]).ask(action="charger.renew", lease="fixture", duration_s=1)
        gateway.stop()
    assert sorted(line for line in database.stored if "gateway=bar" in line) == sorted(points)
    assert (len(points), totals["charged_wh"], totals["charged_ah"]) == (86, 1.9796, 0.0247)
    assert (
        json.loads((folder / "totals.json").read_text())["devices"]["shed a/b"]["counted"]["discharged_wh"]
        == 1.189332812
    )
    old, new = (folder / "audit.jsonl").read_text().split(audit)
    assert (old, json.loads(new)["reason"]) == ("", "no_lease")
