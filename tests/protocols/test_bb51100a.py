import pytest

from tests.support.decoding import Rig, decode

STATUS = "18FFA2F4#1301D71133"
SOC_LOW = "18FFAFF4#00003000"


@pytest.mark.parametrize("rest", ["", "000000", "FFFFFF", "A55A01"])
def test_the_documents_status_example_whatever_the_unused_bytes_hold(rest):
    assert decode("bb51100a", STATUS + rest)["values"] == {
        "voltage_v": 27.5, "current_a": -56.7, "soc_pct": 51.0, "power_w": -1559.25,
    }  # fmt: skip


def test_the_documents_low_battery_example():
    values = decode("bb51100a", "18FFA2F4#E1008A1010FFFFFF")["values"]
    assert (values["voltage_v"], values["current_a"], values["soc_pct"]) == (22.5, -23.4, 16.0)


def test_the_documents_cell_voltage_example():
    assert decode("bb51100a", "18FFA4F4#8C0A05920908FFFF")["values"] == {
        "cell_max_v": 2.7, "cell_max_number": 5, "cell_min_v": 2.45, "cell_min_number": 8, "cell_delta_v": 0.25,
    }  # fmt: skip


def test_the_documents_temperature_example():
    assert decode("bb51100a", "18FFA5F4#48062F013FFFFFFF")["values"] == {
        "temperature_max_c": 22.0, "temperature_max_number": 6, "temperature_min_c": -3.0,
        "temperature_min_number": 1, "temperature_avg_c": 13.0,
    }  # fmt: skip


@pytest.mark.parametrize(
    ("data", "alarms"),
    [
        ("43002000", {"cell_overvoltage": "info", "pack_undervoltage": "critical", "soc_low": "warning"}),
        ("00003000", {"soc_low": "info"}),
        ("0F000000", {"cell_overvoltage": "info", "cell_undervoltage": "info"}),
        ("00C00300", {"overtemperature": "info", "undertemperature": "info"}),
    ],
)
def test_the_documents_alarm_examples(data, alarms):
    assert decode("bb51100a", f"18FFAFF4#{data}FFFFFFFF")["alarms"] == alarms


def test_the_alarms_that_the_document_leaves_out():
    assert set(decode("bb51100a", "18FFAFF4#10154415")["alarms"]) == {
        "pack_overvoltage", "cell_imbalance", "discharge_overcurrent", "charge_overcurrent", "temperature_spread",
        "insulation_low", "interlock_open", "communication_timeout", "internal_communication_fault",
    }  # fmt: skip


def test_no_current_is_not_minus_zero():
    values = decode("bb51100a", "18FFA2F4#1301A00F33")["values"]
    assert (repr(values["current_a"]), repr(values["power_w"])) == ("0.0", "0.0")


def test_invert_current_mends_current_and_power_also_on_repeats():
    for event in Rig("bb51100a", invert_current=True).feed(STATUS, STATUS):
        assert (event["values"]["current_a"], event["values"]["power_w"]) == (56.7, 1559.25)


def test_an_all_zero_frame_clears_the_alarms():
    rig = Rig("bb51100a")
    rig.feed(SOC_LOW, "18FFAFF4#00000000")
    assert rig.alarm_changes() == [("soc_low", "info", True), ("soc_low", "info", False)]


@pytest.mark.parametrize("timeout_s", [2, 5])
def test_an_alarm_lapses_while_other_frames_keep_coming(timeout_s):
    rig = Rig("bb51100a", alarm_timeout_s=timeout_s)
    rig.feed(SOC_LOW)
    rig.wait(timeout_s - 0.1, STATUS)
    assert rig.state()["alarms"] == {"soc_low": "info"}
    rig.wait(0.2, STATUS)
    assert rig.alarm_changes() == [("soc_low", "info", True), ("soc_low", "info", False)]


def test_silence_clears_nothing_not_even_when_the_pack_returns():
    rig = Rig("bb51100a")
    rig.feed(STATUS, SOC_LOW)
    rig.wait(10)
    rig.wait(0.5, STATUS)
    assert rig.state()["unknown_alarms"] == {"soc_low": "info"}
    rig.wait(3, STATUS, SOC_LOW)
    assert rig.alarm_changes() == [("soc_low", "info", True)]
