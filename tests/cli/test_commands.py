import json

from tests.support.gateway import Gateway, cli


def test_check_describes_the_configuration_without_its_secrets(tmp_path):
    gateway = Gateway(
        tmp_path,
        bus=[{"name": "can0"}],
        device=[{"name": "pack", "protocol": "tritium", "base_id": 0x200}],
        mqtt={"url": "mqtt://me:hunter2@localhost"},
    )
    result = cli("check", "--config", gateway.config)
    assert result.returncode == 0
    assert "tritium, base_id = 0x200" in result.stdout
    assert "hunter2" not in result.stdout + result.stderr


def test_a_configuration_mistake_exits_2(tmp_path):
    for command in ("check", "run"):
        result = cli(command, "--config", tmp_path / "none.toml")
        assert (result.returncode, "No such file" in result.stderr) == (2, True)


def test_a_simulated_log_decodes():
    log = cli("simulate", "--device", "bike=greenway", "--seconds", 2, "--log", "-").stdout
    events = [json.loads(line) for line in cli("decode", "-", "-d", "bike=greenway", input=log).stdout.splitlines()]
    assert {"model": "LFP-40"} in [event.get("values") for event in events]


def test_simulate_refuses_a_bus_that_may_be_real_until_told(wire):
    arguments = "simulate", "--interface", "slcan", "--channel", wire.config["channel"], "--seconds", 0.3
    refused = cli(*arguments)
    assert (refused.returncode, "--no-real-equipment" in refused.stderr, wire.heard) == (1, True, [])
    assert cli(*arguments, "--no-real-equipment").returncode == 0
    assert any(frame.startswith("6FA#") for frame in wire.heard)


def test_the_demo_shows_what_a_subscriber_receives():
    result = cli("demo", "--seconds", 2, "--device", "pack=xdy")
    assert result.returncode == 0
    received = [line.split(" ", 1) for line in result.stdout.splitlines()]
    assert any(len(json.loads(text).get("cells", ())) == 24 for topic, text in received if topic.endswith("/state"))
    assert [text for topic, text in received if topic == "bms/demo/status"][0] == "online"  # noqa: RUF015


def test_the_demo_on_real_servers(broker, listener, database):
    urls = "--mqtt-url", broker.url, "--influx-url", database.config["url"]
    result = cli("demo", "--seconds", 2, *urls, env={"BMS_GATEWAY_INFLUX__BUCKET": database.config["bucket"]})
    assert result.returncode == 0, result.stderr
    assert listener.json("bms/demo/charger/telemetry/command")[0]["values"]["setpoint_v"] == 84.0
    assert len(database.query("SELECT last(voltage_v) FROM cell GROUP BY cell")) == 24
