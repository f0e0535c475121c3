"""The real command, in a process of its own."""

import json
import os
import signal
import subprocess
import sys

from tests.support.parts import PATIENCE_S, eventually

COMMAND = [sys.executable, "-m", "gateway"]


def environment(**extra):
    return {name: value for name, value in os.environ.items() if not name.startswith("BMS_GATEWAY_")} | extra


def cli(*arguments, input=None, env=None):
    result = subprocess.run(
        [*COMMAND, *map(str, arguments)], input=input, capture_output=True, text=True, env=environment(**env or {})
    )
    assert "Traceback" not in result.stderr, result.stderr
    return result


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value, default=str, ensure_ascii=False)


class Gateway:
    def __init__(self, folder, **keys):
        folder.mkdir(parents=True, exist_ok=True)
        self.state_dir = folder / "state"
        self.config = folder / "gateway.toml"
        self.keys = {"gateway_id": "van", "state_dir": self.state_dir, "http": {"listen": "127.0.0.1:0"}} | keys
        self.config.write_text("".join(f"{key} = {toml(value)}\n" for key, value in self.keys.items()))
        self._log = folder / "gateway.log"
        self.command = [*COMMAND, "run", "--config", self.config]
        self.process = None

    def start(self, **env):
        with self._log.open("w") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, env=environment(**env))
        self.wait_log("started")
        return self

    def text(self):
        return self._log.read_text()

    def log(self, event=None):
        lines = [json.loads(line) for line in self.text().split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if event in (None, line["event"])]

    def wait_log(self, event, count=1):
        eventually(lambda: len(self.log(event)) >= count or self.process.poll() is not None, self.text)
        assert len(self.log(event)) >= count, self.text()
        return self.log(event)[count - 1]

    def url(self):
        return self.wait_log("http listening")["url"]

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0, self.text()
        assert "Traceback" not in self.text()

    def kill(self):
        if self.process:
            self.process.send_signal(signal.SIGKILL)
            self.process.wait()
