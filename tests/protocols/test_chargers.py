import pytest

from tests.support.decoding import Rig, decode


def test_the_documents_examples_of_3201_and_582():
    command = decode("tc-charger", "1806E5F4#0C81024600000000")["values"]
    assert (command["setpoint_v"], command["setpoint_a"], command["output_enabled"]) == (320.1, 58.2, True)
    status = decode("tc-charger", "18FF50E5#0C81024600000000")["values"]
    assert status == {"voltage_v": 320.1, "current_a": 58.2, "power_w": 18629.82}


def test_the_configured_protocol_decides_the_byte_order():
    assert decode("xdy-charger", "1806E5F4#4803640000")["values"]["setpoint_v"] == 84.0
    assert decode("tc-charger", "1806E5F4#4803640000")["values"]["setpoint_v"] == 1843.5


def test_only_xdy_has_a_ready_bit():
    assert decode("xdy-charger", "18FF50E5#4803640020")["values"] == {
        "voltage_v": 84.0, "current_a": 10.0, "power_w": 840.0, "ready": True,
    }  # fmt: skip
    assert "ready" not in decode("tc-charger", "18FF50E5#0348006420")["values"]


def test_the_top_bit_of_a_tc_current_marks_discharge():
    values = decode("tc-charger", "18FF50E5#0348806400")["values"]
    assert (values["current_a"], values["power_w"]) == (-10.0, -840.0)


@pytest.mark.parametrize("protocol", ["tc-charger", "xdy-charger"])
@pytest.mark.parametrize(
    ("flags", "alarms"),
    [
        ("01", {"hardware_fault": "critical"}),
        ("02", {"overtemperature": "critical"}),
        ("04", {"input_voltage_fault": "warning"}),
        ("08", {"battery_not_detected": "warning"}),
        ("10", {"communication_timeout": "info"}),
    ],
)
def test_each_classic_flag(protocol, flags, alarms):
    assert decode(protocol, f"18FF50E5#00000000{flags}")["alarms"] == alarms


def test_control_values():
    stop, sleep, undefined = (decode("tc-charger", f"1806E5F4#00000000{n:02}")["values"] for n in (1, 2, 3))
    assert (stop["output_enabled"], stop["sleep_requested"]) == (False, False)
    assert (sleep["output_enabled"], sleep["sleep_requested"]) == (False, True)
    assert "output_enabled" not in undefined


def test_the_address_moves_both_ids():
    rig = Rig("tc-charger", address=0xE7)
    assert rig.feed("1806E5F4#0000000000", "18FF50E5#0000000000") == []
    assert [e["message"] for e in rig.feed("1806E7F4#0000000000", "18FF50E7#0000000000")] == ["command", "status"]


def test_hk_status():
    event = decode("tc-charger", "18FF50E5#03480064001A0055", status_layout="hk")
    assert event["values"] == {
        "voltage_v": 84.0, "current_a": 10.0, "power_w": 840.0, "input_voltage_state": 0,
        "work_state": 1, "initialised": True, "fan_on": True, "pump_on": False,
    }  # fmt: skip
    assert event["temperatures"] == {"charger": 45.0}
    assert "alarms" not in event


@pytest.mark.parametrize(
    ("flags", "alarm"),
    [
        ("0100", "hardware_fault"),
        ("0200", "overtemperature"),
        ("0400", "input_voltage_fault"),
        ("0800", "input_voltage_fault"),
        ("1000", "output_undervoltage"),
        ("2000", "output_overvoltage"),
        ("4000", "output_overcurrent"),
        ("8000", "short_circuit"),
        ("0001", "communication_timeout"),
    ],
)
def test_each_hk_flag(flags, alarm):
    assert list(decode("tc-charger", f"18FF50E5#00000000{flags}0028", status_layout="hk")["alarms"]) == [alarm]


def test_commands_alone_do_not_make_a_charger_online():
    rig = Rig("tc-charger")
    rig.feed("1806E5F4#0348006400")
    assert rig.state()["online"] is False
    rig.feed("18FF50E5#0348006400")
    assert rig.state()["values"]["setpoint_v"] == 84.0
