"""A program written against a release works with every later one. `released/` only ever grows."""

from pathlib import Path

import pytest

from gateway.config import load
from tests.compatibility.declared import declared
from tests.compatibility.observed import running
from tests.support.parts import eventually

RELEASED = Path(__file__).parent / "released"


def promised(name):
    return set((RELEASED / name).read_text().splitlines())


def test_every_released_name_flag_key_and_signal_is_still_there():
    assert sorted(promised("declared.txt") - declared()) == []


def test_what_is_new_has_been_recorded():
    assert sorted(declared() - promised("declared.txt")) == [], "if these are meant to be public, run make promises"


def test_every_released_topic_payload_metric_and_field_is_still_there(tmp_path):
    wanted = promised("observed.txt")
    with running(tmp_path) as seen:
        eventually(lambda: wanted <= seen(), lambda: f"no longer there: {sorted(wanted - seen())}")


@pytest.mark.parametrize("example", sorted(RELEASED.glob("examples/*.toml")), ids=lambda path: path.stem)
def test_a_released_example_still_loads(example):
    config = load(example)
    assert (config.device[0].protocol, config.mqtt.url, config.influx.bucket) == (
        example.stem, "mqtt://localhost:1883", "bms",
    )  # fmt: skip
