"""An MQTT client of the kind that users write, sharing no code with the gateway's."""

import json
import threading

import paho.mqtt.client as paho

from tests.support.parts import PATIENCE_S, eventually


class Listener:
    def __init__(self, port, topic="#", login=None, client_id="", v5=False):
        """With a `client_id`, the broker keeps its session."""
        self.messages = []
        options = {"protocol": paho.MQTTv5} if v5 else {"clean_session": not client_id}
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, client_id, **options)
        subscribed = threading.Event()
        self.client.on_connect = lambda client, *_: client.subscribe(topic, qos=1)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _c, _u, message: self.messages.append(message)
        if login:
            self.client.username_pw_set(*login)
        self.client.reconnect_delay_set(1, 1)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert subscribed.wait(PATIENCE_S)

    def texts(self, topic):
        return [message.payload.decode() for message in list(self.messages) if message.topic == topic]

    def json(self, topic):
        return [json.loads(text) for text in self.texts(topic)]

    def latest(self, topic):
        texts = self.texts(topic)
        return texts[-1] if texts else None

    def wait_for(self, topic, text):
        eventually(lambda: self.latest(topic) == text, lambda: f"{topic} is {self.latest(topic)!r}, not {text!r}")

    def wait_json(self, topic, test=lambda payload: True):
        return eventually(
            lambda: next(filter(test, self.json(topic)), None), lambda: f"{topic} had {self.texts(topic)[-3:]}"
        )

    def publish(self, topic, payload, **options):
        self.client.publish(topic, payload, **{"qos": 1} | options).wait_for_publish(PATIENCE_S)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()
