import pytest

from tests.support.decoding import Rig, decode, decode_log, device
from tests.support.parts import capture

RECORDING = "byd_inverter_bus.log"


def test_a_real_byd_battery():
    events, router = decode_log(capture("byd_inverter_bus.log"), device("pylontech"))
    values = {name: value for event in events for name, value in event.get("values", {}).items()}
    assert {
        "charge_limit_v": 58.4,
        "charge_limit_a": 128,
        "discharge_limit_a": 128,
        "soc_pct": 67,
        "soh_pct": 100,
    }.items() <= values.items()
    # Model-labelled.
    assert {
        "voltage_v": 53.1,
        "current_a": -0.7,
        "temperature_avg_c": 14.0,
        "manufacturer": "BYD",
    }.items() <= values.items()
    assert (any("alarms" in event for event in events), router.protocols["pack"].counters.invalid_values) == (False, 0)


@pytest.mark.parametrize(
    ("frame", "values"),
    [
        ("351#1402740E740E", {"charge_limit_v": 53.2, "charge_limit_a": 370, "discharge_limit_a": 370}),
        ("351#FFFF00800000FFFF", {"discharge_limit_a": 0}),
        ("355#1A00FFFF", {"soc_pct": 26}),
        ("356#4E13008004FF", {"voltage_v": 49.42, "temperature_avg_c": -25.2}),
        ("359#000000000A504E", {"module_count": 10}),
        (
            "35C#9000",
            {"charge_enabled": True, "discharge_enabled": False, "force_charge_requested": True,
             "full_charge_requested": False},
        ),
        ("35E#50594C4F4E202020", {"manufacturer": "PYLON"}),
        ("373#EA0C00001F01FFFF", {"cell_min_v": 3.306, "temperature_min_c": 13.85}),
    ],
)  # fmt: skip
def test_message(frame, values):
    assert decode("pylontech", frame)["values"] == values


@pytest.mark.parametrize(
    ("frame", "alarms"),
    [
        ("359#82081C01", {
            "pack_overvoltage": "critical", "discharge_overcurrent": "critical", "hardware_fault": "critical",
            "pack_undervoltage": "warning", "overtemperature": "warning", "undertemperature": "warning",
            "charge_overcurrent": "warning",
        }),
        ("35A#A6AAAA02AAA6A901", {
            "pack_overvoltage": "critical", "overtemperature": "warning", "charge_overcurrent": "warning",
            "cell_imbalance": "warning",
        }),
        ("35A#00000000FFFFFFFF", {}),
    ],
)  # fmt: skip
def test_alarms(frame, alarms):
    assert decode("pylontech", frame).get("alarms", {}) == alarms


def test_one_alarm_message_does_not_clear_the_other():
    rig = Rig("pylontech")
    rig.wait(2, "359#02000000", "35A#AAAAAAAAAAAAAAAA")
    assert rig.alarm_changes() == [("pack_overvoltage", "critical", True)]
