"""The tables that let the gateway transmit."""

from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, Strict, model_validator

from gateway.config.base import Section

MIN_KEY_LENGTH = 32

Limit = Annotated[float, Strict()]

_IMPLIED = {"charger.set": ("charger.renew", "charger.stop"), "relay.open": ("relay.arm",)}


class CommandsConfig(Section):
    secrets = ("key",)

    enabled: bool = False
    key: SecretStr | None = None
    allow: list[Literal["charger.set", "charger.stop", "relay.open"]] = Field(default_factory=list)
    dry_run: bool = False

    @model_validator(mode="after")
    def _has_a_key(self) -> Self:
        key = self.key.get_secret_value() if self.key else ""
        if self.enabled and not (len(key) >= MIN_KEY_LENGTH and key.isprintable()):
            raise ValueError(
                f"give a key or key_file: one line of at least {MIN_KEY_LENGTH} characters. "
                "`bms-gateway keygen FILE` makes one"
            )
        return self

    @property
    def actions(self) -> frozenset[str]:
        """Those that are allowed, with those that they imply."""
        allowed = self.allow if self.enabled else ()
        return frozenset(action for name in allowed for action in (name, *_IMPLIED.get(name, ())))


class ChargerLimits(Section):
    batteries: list[str] = Field(min_length=1)
    max_voltage_v: Limit = Field(ge=0.1, le=6553.5)
    max_current_a: Limit = Field(ge=0.1, le=3276.7)
    max_cell_v: Limit = Field(gt=0, le=5)
    min_cell_v: Limit = Field(2.0, gt=0)
    min_temperature_c: Limit = Field(0.0, ge=-40)
    max_temperature_c: Limit = Field(45.0, le=100)
    max_duration_s: Limit = Field(300.0, gt=0, le=86400)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min_cell_v >= self.max_cell_v:
            raise ValueError("min_cell_v must be below max_cell_v")
        if self.min_temperature_c >= self.max_temperature_c:
            raise ValueError("min_temperature_c must be below max_temperature_c")
        return self
