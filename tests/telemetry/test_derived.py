from tests.protocols.test_greenway import CURRENT, VOLTAGE, reply
from tests.support.decoding import Rig


def test_power_from_separate_messages_only_while_both_are_fresh():
    rig = Rig("greenway")
    assert [event["values"].get("power_w") for event in rig.feed(*VOLTAGE, *CURRENT)] == [None, -1591.2]
    rig.wait(5.1, *CURRENT)
    assert "power_w" not in rig.state()["values"]
    rig.feed(*reply(0xA0, "00" * 10 + "60EA0000" + "00" * 12))
    assert rig.feed(*CURRENT)[0]["values"]["power_w"] == -1560


def test_extremes_from_the_cells_of_all_messages():
    rig = Rig("greenway")
    rig.feed(*reply(0x24, "280F0A0F"), *reply(0x25, "5A0F"), *reply(0x08, "15FB00005050"))
    assert rig.state()["values"] == {
        "cell_min_v": 3.85, "cell_min_number": 2, "cell_max_v": 3.93, "cell_max_number": 17, "cell_delta_v": 0.08,
        "temperature_min_c": -5, "temperature_min_number": 2, "temperature_max_c": 21, "temperature_max_number": 1,
    }  # fmt: skip


def test_a_cell_that_vanishes_takes_the_extremes_with_it_until_another_pack_is_there():
    rig, fewer = Rig("greenway"), reply(0x24, "E40C" * 15 + "0000")
    assert "cell_min_v" in rig.feed(*reply(0x24, "E40C" * 16))[0]["values"]
    rig.wait(10, *fewer)
    assert "values" not in rig.feed(*fewer)[0]
    rig.wait(5)
    assert rig.feed(*fewer)[0]["values"]["cell_min_v"] == 3.3
