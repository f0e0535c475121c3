"""Recordings of real hardware, against the values that their sources give."""

from tests.support.decoding import decode_log, device, series
from tests.support.parts import capture


def test_two_tritium_packs_on_an_elcon_charger():
    events, router = decode_log(
        capture("tritium_elcon_charge.log"),
        device("tritium"),
        device("tritium", "second", base_id=0x200),
        device("tc-charger", "charger"),
    )
    assert router.counters.frames == 32_823
    for name, count, volts, amperes in (
        ("pack", 1795, 155.047, 2.583),
        ("second", 1788, 156.248, 2.533),
        ("charger", 180, 155.2, 4.9),
    ):
        voltages = series(events, "voltage_v", name)
        assert (len(voltages), voltages[0], series(events, "current_a", name)[0]) == (count, volts, amperes)
    assert set(series(events, "soc_pct")) == {100.0}
    first = [series(events, name)[0] for name in ("cell_min_v", "cell_min_number", "cell_max_v", "cell_max_number")]
    assert first == [3.7, 2, 4.125, 40]
    assert series(events, "setpoint_v", "charger")[0] == 160.0
    for name in ("pack", "second"):
        own = [event for event in events if event["device"] == name]
        assert {int(cell) for event in own for cell in event.get("cells", ())} == set(range(1, 41))
        assert not any("alarms" in event for event in own)
    assert not any(p.counters.malformed or p.counters.invalid_values for p in router.protocols.values())


def test_a_greenway_pack_charging():
    events, router = decode_log(capture("greenway_charge.log"), device("greenway"))
    counters = router.protocols["pack"].counters
    assert (counters.events + counters.ignored, counters.malformed) == (2638, 0)
    currents, voltages, socs = (series(events, name) for name in ("current_a", "voltage_v", "soc_pct"))
    assert (len(currents), min(currents), max(currents)) == (377, -1.337, 10.044)
    assert (len(voltages), min(voltages), max(voltages)) == (627, 62.292, 63.995)
    assert (min(socs), max(socs)) == (78, 82)
    assert {int(cell) for event in events for cell in event.get("cells", ())} == set(range(1, 17))


def test_every_greenway_register():
    events, _ = decode_log(capture("greenway_registers.log"), device("greenway"))
    *singles, summary = (event for event in events if event["message"] != "totals")
    for name, value in {
        "voltage_v": 62.051, "current_a": -1.353, "soc_pct": 75, "soh_pct": 100, "full_ah": 35.602, "cycles": 78,
        "firmware": "3.14", "manufacture_date": "2022-03-01", "manufacturer": "GREENWAY", "model": "DM731611",
        "cell_model": "NCR18650BD",
    }.items():  # fmt: skip
        assert value in series(singles, name)
    assert next(event["cells"]["1"] for event in singles if "cells" in event) == 3.88
    # Model-labelled.
    assert [summary["values"][name] for name in ("voltage_v", "current_a", "soc_pct")] == [62.074, -0.016, 75]
