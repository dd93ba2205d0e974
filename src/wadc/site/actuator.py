"""Tables that say where setpoints go."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, create_model, model_validator

from wadc.actuator_bridge.modbus.registers import Contact, RegisterMap
from wadc.actuator_bridge.modbus.url import parse_url
from wadc.site.table import Idcode, Name, Table

QUANTITIES = {"mw": "MW", "mvar": "Mvar", "pu": "pu"}  # by the ending of their keys


def _modbus_url(url: str) -> str:
    parse_url(url)
    return url


ModbusUrl = Annotated[Name, AfterValidator(_modbus_url)]
_REGISTER_KEYS: dict[str, Any] = {key.name: (key.type, key.default) for key in fields(RegisterMap)}
Registers = create_model("Registers", __base__=Table, __module__=__name__, **_REGISTER_KEYS)


class Actuator(Table):
    """Something that the gateway may modulate. Its limit gives the unit of its setpoint and readback."""

    given_name: Name | None = Field(default=None, alias="name", description="Its name; by default its `generator`.")
    generator: Name | None = Field(
        default=None,
        description="The machine at whose bus it gives power. Without it, `wadc identify` measures what it does.",
    )
    url: ModbusUrl
    unit: int = Field(default=1, ge=0, le=255)
    limit_mw: float | None = Field(default=None, gt=0, le=1e5, description="The largest setpoint of active power.")
    limit_mvar: float | None = Field(default=None, gt=0, le=1e5, description="The same, of reactive power.")
    limit_pu: float | None = Field(default=None, gt=0, le=1, description="The same, of a voltage reference.")
    absorb_limit_mw: float | None = Field(
        default=None, gt=0, le=1e5, description="The limit below zero, if it differs."
    )
    absorb_limit_mvar: float | None = Field(default=None, gt=0, le=1e5, description="The same, in Mvar.")
    absorb_limit_pu: float | None = Field(default=None, gt=0, le=1, description="The same, in per unit.")
    lag_s: float = Field(
        default=0.05, ge=0, le=10, description="Its first-order lag, until `wadc identify` has measured it."
    )
    dead_time_s: float = Field(default=0.0, ge=0, le=2, description="Its dead time, likewise.")
    max_ramp_mw_s: float | None = Field(default=None, gt=0, description="How fast the setpoint may change.")
    max_ramp_mvar_s: float | None = Field(default=None, gt=0, description="The same, in Mvar.")
    max_ramp_pu_s: float | None = Field(default=None, gt=0, description="The same, in per unit.")
    registers: Registers | None = None  # type: ignore[valid-type]

    @model_validator(mode="after")
    def _has_a_name_and_one_unit(self) -> Self:
        if not self.name:
            raise ValueError("needs a `name`")
        if sum(getattr(self, f"limit_{unit}") is not None for unit in QUANTITIES) != 1:
            raise ValueError("needs one of `limit_mw`, `limit_mvar` and `limit_pu`, which gives its setpoint's unit")
        for unit in QUANTITIES.keys() - {self._suffix}:
            for key in (f"absorb_limit_{unit}", f"max_ramp_{unit}_s"):
                if getattr(self, key) is not None:
                    raise ValueError(f"`{key}` is not in the unit of `limit_{self._suffix}`")
        if self.generator and self.limit_mw is None:
            raise ValueError(
                f"`generator` is for active power; with `limit_{self._suffix}`, give a `name` in its place"
            )
        return self

    @model_validator(mode="after")
    def _registers_carry_the_limits(self) -> Self:
        try:
            self.register_map.check_limit(max(self.maximum, -self.minimum))
        except ValueError as error:
            raise ValueError(f"registers: {error}") from None
        return self

    @model_validator(mode="after")
    def _availability_has_its_table(self) -> Self:
        given: set[str] = getattr(self.registers, "model_fields_set", set())
        if (keys := given & {"available_address", "available_inverted"}) and "available_table" not in given:
            raise ValueError(f"registers: `{min(keys)}` needs `available_table`, or the device is never asked")
        return self

    @property
    def name(self) -> str:
        return self.given_name or self.generator or ""

    @property
    def quantity(self) -> str:
        """The unit of its setpoint and readback."""
        return QUANTITIES[self._suffix]

    @property
    def _suffix(self) -> str:
        return "mw" if self.limit_mw else "mvar" if self.limit_mvar else "pu"

    @property
    def register_map(self) -> RegisterMap:
        return RegisterMap(**dict(self.registers or {}))

    @property
    def device(self) -> tuple[str, int, int]:
        """Host, port and unit, spelt one way."""
        host, port = parse_url(self.url)
        return "127.0.0.1" if host == "localhost" else host, port, self.unit

    @property
    def minimum(self) -> float:
        return -(self.absorb_limit_mw or self.absorb_limit_mvar or self.absorb_limit_pu or self.maximum)

    @property
    def maximum(self) -> float:
        return self.limit_mw or self.limit_mvar or self.limit_pu or 0.0

    @property
    def ramp_per_s(self) -> float:
        return self.max_ramp_mw_s or self.max_ramp_mvar_s or self.max_ramp_pu_s or math.inf


def refuse_shared_registers(actuators: Sequence[Actuator]) -> None:
    writers: dict[tuple[tuple[str, int, int], int], Actuator] = {}
    for actuator in actuators:
        for address in actuator.register_map.written_addresses:
            if (other := writers.setdefault((actuator.device, address), actuator)) is not actuator:
                raise ValueError(
                    f"the [[actuator]] tables of {other.name!r} and {actuator.name!r} both write "
                    f"register {address} of unit {actuator.unit} at {actuator.url}; each needs its own"
                )


class Permissive(Table):
    """An outside contact that must be closed for control: a Modbus input, or a PMU's digital."""

    url: ModbusUrl | None = None
    unit: int = Field(default=1, ge=0, le=255)
    table: Literal["discrete", "coil", "input", "holding"] = "discrete"
    address: int = Field(default=0, ge=0, le=65535)
    bit: int | None = Field(default=None, ge=0, le=15)
    station: Name | None = None
    station_idcode: Idcode | None = None
    digital: Name | None = None
    inverted: bool = False

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        on_modbus = self.url is not None and "address" in self.model_fields_set
        in_stream = self.station is not None and self.digital is not None
        if not (on_modbus or in_stream) or (self.url and (self.station or self.digital)):
            raise ValueError("needs either `url` and `address`, or `station` and `digital`")
        if self.bit is not None and self.table not in ("input", "holding"):
            raise ValueError('`bit` needs table = "input" or "holding"')
        return self

    @property
    def contact(self) -> Contact:
        return Contact(self.table, self.address, self.bit, self.inverted)
