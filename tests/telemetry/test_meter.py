import json

import pytest

from gateway.outputs.totals import TotalsFile
from tests.daemon.frames import PACK
from tests.protocols.test_greenway import CURRENT, VOLTAGE, reply
from tests.support.decoding import Rig, decode_log, device, frame, series
from tests.support.parts import capture


def flowing(amperes):
    """At 100 V."""
    return f"18FFA2F4#E803{(4000 - 10 * amperes).to_bytes(2, 'little').hex()}33"


def counted(rig):
    return rig.router.meters["pack"].counted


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


def test_each_direction_counts_apart_and_the_totals_come_each_second():
    rig = Rig("bb51100a")
    rig.wait(10.1, flowing(36))
    rig.wait(2)
    rig.wait(5.1, flowing(-18))
    assert counted(rig) == pytest.approx([0.1, 0.025, 10, 2.5])
    assert rig.state()["values"].items() >= {"charged_ah": 0.1, "charged_wh": 10, "discharged_wh": 2.5}.items()


def test_a_current_that_crosses_zero_is_split_there():
    rig = Rig("bb51100a")
    rig.feed(flowing(30))
    rig.wait(0.1, flowing(-10))
    assert counted(rig)[:2] == pytest.approx([30 * 0.075 / 2 / 3600, 10 * 0.025 / 2 / 3600])


def test_nothing_is_counted_across_a_gap_an_invalid_current_or_a_clock_step():
    rig = Rig("bb51100a")
    for wall_s, now, text in (
        (0, 0, flowing(50)), (1, 1, flowing(50)), (1.1, 1.1, "18FFA2F4#E803FFFF33"), (1.2, 1.2, flowing(50)),
        (3600, 1.3, flowing(50)), (10, 1.4, flowing(50)), (10.1, 500, flowing(50)),
    ):  # fmt: skip
        rig.router.route([frame(text, wall_s)], now)
    assert counted(rig) == [0, 0, 0, 0]


def test_the_count_agrees_with_two_real_bmus():
    events, _ = decode_log(
        capture("tritium_elcon_charge.log"), device("tritium"), device("tritium", "b", base_id=0x200)
    )
    for name in ("pack", "b"):
        own = series(events, "consumed_ah", name)
        assert series(events, "charged_ah", name)[-1] == pytest.approx(own[0] - own[-1], rel=0.002)


class Run:
    """One run of a gateway, a frame every half second."""

    def __init__(self, folder):
        self.rig = Rig("bb51100a")
        self.file = TotalsFile(folder, self.rig.router.meters)
        self.writes, self._path = 0, folder / "totals.json"

    def charge(self, seconds, amperes=36):
        shown = []
        for _ in range(2 * seconds):
            self.rig.now += 0.5
            shown += series(self.rig.feed(flowing(amperes)), "charged_wh")
            before = self.rig.router.meters["pack"].ceiling
            self.file.save_if_due(self.rig.now)
            self.writes += self.rig.router.meters["pack"].ceiling is not before
        return shown


def test_a_crash_never_lowers_a_total_and_its_error_does_not_add_up(tmp_path):
    shown = []
    for seconds in (2000, 3, 700, 45, 1, 1300):
        shown += Run(tmp_path).charge(seconds)  # 1 Wh a second, and no clean stop.
    assert shown == sorted(shown)
    assert 4049 - 3 * 450 < shown[-1] <= 4049


def test_a_clean_stop_keeps_the_totals_exactly_and_writes_are_few(tmp_path):
    run = Run(tmp_path)
    run.charge(100, amperes=0)
    assert list(tmp_path.iterdir()) == []
    run.charge(3600)
    run.writes = 0
    assert (run.charge(3600)[-1], run.writes) == (pytest.approx(7200, abs=1), pytest.approx(8, abs=1))
    run.file.save_exactly()
    assert Run(tmp_path).charge(5, amperes=0)[-1] == pytest.approx(7199.75)


FORMAT_1 = """{"format": 1, "devices": {"pack": {
 "counted": {"charged_ah": 1, "discharged_ah": 2, "charged_wh": 100, "discharged_wh": 200},
 "ceiling": {"charged_ah": 1.5, "discharged_ah": 2, "charged_wh": 150, "discharged_wh": 200}}}}"""


def test_a_file_of_format_1_opens_whole_and_keeps_devices_that_are_gone(tmp_path):
    (tmp_path / "totals.json").write_text(FORMAT_1)
    assert Run(tmp_path).rig.router.meters["pack"].shown() == [1.5, 2, 150, 200]
    (tmp_path / "totals.json").write_text(FORMAT_1.replace("pack", "gone"))
    Run(tmp_path).charge(3)
    assert json.loads((tmp_path / "totals.json").read_text())["devices"].keys() == {"gone", "pack"}


@pytest.mark.parametrize("text", ["", FORMAT_1.replace("100", "NaN")])
def test_a_corrupt_file_is_set_aside_and_counting_starts_again(tmp_path, text):
    (tmp_path / "totals.json").write_text(text)
    assert (Run(tmp_path).charge(5)[-1], (tmp_path / "totals.corrupt.json").read_text()) == (4, text)


def test_a_newer_releases_file_is_left_alone_and_no_totals_are_shown(tmp_path):
    (tmp_path / "totals.json").write_text('{"format": 2}')
    assert (Run(tmp_path).charge(5), (tmp_path / "totals.json").read_text()) == ([], '{"format": 2}')


def test_totals_that_cannot_be_saved_are_withheld_until_they_can(tmp_path):
    run = Run(tmp_path)
    shown = run.charge(100)
    (tmp_path / "totals.new").mkdir()
    shown += run.charge(500)
    assert (run.charge(5), Run(tmp_path).rig.router.meters["pack"].shown()[2] >= shown[-1]) == ([], True)
    (tmp_path / "totals.new").rmdir()
    assert run.charge(15)[-1] == pytest.approx(619, abs=1)


def test_one_wild_current_does_not_spoil_the_totals():
    rig = Rig("tritium")
    for text in ("6FA#A086010000000000", "6FA#A0860100FFFFFF7F", "6FA#A086010000000000"):
        rig.wait(0.1, text)
    assert counted(rig) == [0, 0, 0, 0]


def test_the_daemons_totals_survive_a_stop_and_a_kill(launch, wire, broker, listener):
    def totals():
        return [event["values"]["charged_wh"] for event in listener.json("bms/van/pack/telemetry/totals")]

    with wire.repeating(flowing(36)):
        gateway = launch(bus=[wire.config], device=[PACK], mqtt={"url": broker.url})
        for end in (gateway.stop, gateway.kill, gateway.stop):
            before = max(totals(), default=0)
            listener.wait_json("bms/van/pack/telemetry/totals", lambda event: event["values"]["charged_wh"] > before)  # noqa: B023
            end()
            gateway.start()
    assert totals() == sorted(totals())
