from gateway.client.commander import Commander
from gateway.client.operator import Operator, Setpoint
from gateway.config import MqttConfig
from tests.control.rig import KEY, STOP


def test_ctrl_c_before_the_set_is_sent_energises_nothing(commandable, broker, wire):
    operator = Operator(Commander(MqttConfig(url=broker.url), "van", KEY), print)
    assert operator.set_charger("charger", Setpoint(83, 10, 60), lambda: True, hold=True)
    assert set(wire.heard) == {STOP}
