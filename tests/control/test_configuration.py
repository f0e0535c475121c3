import re

import pytest

from gateway.config import ConfigError
from gateway.config.loading import validate
from tests.control.rig import COMMANDS, LIMITS, TC, XDY


def limited(**limits):
    return TC | {"limits": LIMITS | limits}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"commands": COMMANDS | {"key": "short"}}, "at least 32 characters"),
        ({"commands": {"enabled": True}}, "keygen"),
        ({"commands": COMMANDS | {"allow": ["raw.send"]}}, "commands.allow[1]"),
        ({"mqtt": None}, "add an [mqtt] table"),
        ({"device": [{"name": "pack", "protocol": "xdy"}, TC]}, "set its temperature_sensors"),
        ({"device": [{"name": "pack", "protocol": "greenway", "max_age_s": 60}, TC]}, "max_age_s must be 10 or less"),
        ({"device": [{"name": "pack", "protocol": "bb51100a", "alarm_timeout_s": 0.1}, TC]}, "must be 1 or more"),
        ({"device": [XDY, limited(batteries=["charger"])]}, "does not report what the interlocks need"),
        ({"device": [XDY, limited(batteries=["pak"])]}, "did you mean 'pack'?"),
        ({"device": [XDY, limited(batteries=["pack", "pack"])]}, "two batteries are named"),
        ({"device": [XDY, limited(batteries=[])]}, "limits.batteries"),
        ({"device": [XDY, limited(max_cell_v=3650)]}, "limits.max_cell_v"),
        ({"device": [XDY, limited(max_current_a=True)]}, "limits.max_current_a"),
        ({"device": [XDY, limited(min_cell_v=3.7)]}, "min_cell_v must be below"),
        ({"device": [XDY, limited(min_temperature_c=50)]}, "min_temperature_c must be below"),
        ({"device": [XDY, TC | {"limits": {"batteries": ["pack"]}}]}, "limits.max_voltage_v: this key is required"),
        ({"device": [XDY | {"limits": LIMITS}]}, "are for tc-charger and xdy-charger only"),
        ({"device": [XDY | {"auto_open_on_alarm": True}], "commands": {}}, "auto_open_on_alarm needs [commands]"),
    ],
)
def test_a_set_up_that_could_not_protect_is_an_error(keys, expected):
    with pytest.raises(ConfigError, match=re.escape(expected)):
        validate({"bus": [{"name": "can0"}], "device": [XDY, TC], "mqtt": {}, "commands": COMMANDS} | keys, "test")
