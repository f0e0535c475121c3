"""The configuration: a TOML file, overridden by the environment."""

from gateway.config.commands import ChargerLimits
from gateway.config.loading import ConfigError, explain, load
from gateway.config.sections import BusConfig, DeviceConfig, HttpConfig, InfluxConfig, MqttConfig
from gateway.config.settings import Config

__all__ = [
    "BusConfig",
    "ChargerLimits",
    "Config",
    "ConfigError",
    "DeviceConfig",
    "HttpConfig",
    "InfluxConfig",
    "MqttConfig",
    "explain",
    "load",
]
