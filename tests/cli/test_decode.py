import json
import subprocess

import pytest

from tests.support.gateway import COMMAND, cli

LINE = "(1562885506.484000) can0 6FA#A75D0200170A0000\n"
EVENT = {
    "time": 1562885506.484, "device": "pack", "protocol": "tritium", "message": "pack_vi",
    "values": {"voltage_v": 155.047, "current_a": 2.583, "power_w": 400.486},
}  # fmt: skip


def test_bad_lines_and_frames_are_counted_and_never_become_values():
    bad = ["6FA#A75D", "6FA#A75D0200170A000", "6FA#R", "6FA##1A75D0200170A0000", "200006FA#A75D0200170A0000", "123#00"]
    result = cli("decode", "-", "--device", "pack=tritium", input="".join(f"(1.0) can0 {f}\n" for f in bad) + LINE)
    assert (result.returncode, json.loads(result.stdout)) == (0, EVENT)
    assert "6 frames: 1 unknown, 1 error, 2 remote or CAN FD" in result.stderr
    assert "pack: 1 events, 1 malformed" in result.stderr
    assert "line 2" in result.stderr


def test_stdin_streams():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "decode", "-", "-d", "pack=tritium"], text=True, **pipes) as process:
        process.stdin.write(LINE)
        process.stdin.flush()
        assert json.loads(process.stdout.readline()) == EVENT
        process.stdout.close()
        process.stdin.write(LINE)
        process.stdin.close()
        assert "Traceback" not in process.stderr.read()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["none.log", "-d", "p=xdy"], "none.log: No such file"),
        (["-", "-d", "tritium"], "write NAME=PROTOCOL"),
        (["-", "-d", "p=tritium,base=0x200"], "did you mean 'base_id'?"),
        (["-", "-d", "a=tc-charger", "-d", "b=xdy-charger"], "both use id"),
    ],
)
def test_bad_usage_exits_2(arguments, expected):
    result = cli("decode", *arguments, input="")
    assert result.returncode == 2
    assert expected in result.stderr
