"""Tables that say where setpoints go."""

import math
from collections.abc import Hashable, Sequence
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from wadc.actuator_bridge.driver import Endpoint
from wadc.actuator_bridge.endpoints import endpoint_for
from wadc.actuator_bridge.modbus.coding import Contact
from wadc.actuator_bridge.modbus.registers import RegisterMap, Values
from wadc.site.table import Idcode, Name, Table

QUANTITIES = {"mw": "MW", "mvar": "Mvar", "pu": "pu"}  # by the ending of their keys
MAX_HEARTBEAT_GAP_S = 0.4


def _device_url(url: str) -> str:
    endpoint_for({"url": url})
    return url


DeviceUrl = Annotated[Name, AfterValidator(_device_url)]


class Device(Table):
    """The keys that say how to reach a device."""

    url: DeviceUrl | None = Field(
        default=None, description="The device's address, as modbus://host:port or modbus+tls://host:port."
    )
    unit: int = Field(default=1, ge=0, le=255, description="Its Modbus unit number.")
    connect_delay_s: float = Field(
        default=0.0, ge=0, le=60, description="A wait after connecting, for a device that is deaf at first."
    )
    own_connection: bool = Field(
        default=False, description="True to share no connection with the other units at this address."
    )

    @property
    def uses_tls(self) -> bool:
        return "+tls://" in (self.url or "").lower()

    @property
    def endpoint(self) -> Endpoint:
        """The device, in the protocol that its URL names."""
        return endpoint_for(dict(self))


class Actuator(Device):
    """Something that the gateway may modulate. Its limit gives the unit of its setpoint and readback."""

    given_name: Name | None = Field(default=None, alias="name", description="Its name; by default its `generator`.")
    generator: Name | None = Field(
        default=None,
        description="The machine at whose bus it gives power. Without it, `wadc identify` measures what it does.",
    )
    url: DeviceUrl = Field(description="The device's address, as modbus://host:port.")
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
    dead_time_s: float = Field(default=0.0, ge=0, le=2, description="Its dead time, until that has been measured.")
    max_ramp_mw_s: float | None = Field(default=None, gt=0, description="How fast the setpoint may change.")
    max_ramp_mvar_s: float | None = Field(default=None, gt=0, description="The same, in Mvar.")
    max_ramp_pu_s: float | None = Field(default=None, gt=0, description="The same, in per unit.")
    max_write_hz: float | None = Field(
        default=None, ge=1, le=1000, description="The most updates a second that it takes; by default one each frame."
    )
    registers: RegisterMap | None = Field(default=None, description="Its register map, if not the default one.")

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
        self.endpoint.check_limit(max(self.maximum, -self.minimum), self.quantity)
        return self

    @model_validator(mode="after")
    def _heartbeat_keeps_up(self) -> Self:
        if self.write_period_s > MAX_HEARTBEAT_GAP_S + self.endpoint.heartbeat_period_s:
            raise ValueError(
                f"max_write_hz under {1 / MAX_HEARTBEAT_GAP_S:g} starves a watchdog of 0.5 s; "
                "if the device's is slower, say so with `registers.heartbeat_period_s`"
            )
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
    def has_readback(self) -> bool:
        return self.endpoint.has_readback

    @property
    def write_period_s(self) -> float:
        return 1 / self.max_write_hz if self.max_write_hz else 0.0

    def delay_s(self, rate_hz: float = math.inf) -> float:
        """Its dead time and, where its writes are rarer than the frames, the half period that each is held for."""
        return self.dead_time_s + (self.write_period_s / 2 if self.write_period_s > 1 / rate_hz else 0.0)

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
    writers: dict[Hashable, Actuator] = {}
    for actuator in actuators:
        for place, name in actuator.endpoint.written().items():
            if (other := writers.setdefault(place, actuator)) is not actuator:
                raise ValueError(
                    f"the [[actuator]] tables of {other.name!r} and {actuator.name!r} both write {name}; "
                    "each needs its own"
                )


class Permissive(Device):
    """An outside contact that must be closed for control: a Modbus input, or a PMU's digital."""

    table: Literal["discrete", "coil", "input", "holding"] = Field(
        default="discrete", description="The Modbus table of the contact."
    )
    address: int = Field(default=0, ge=0, le=65535, description="Its address, which `url` needs.")
    values: Values | None = Field(default=None, description="A register's values that mean closed; by default only 1.")
    bit: int | None = Field(default=None, ge=0, le=15, description="The one bit of a register that means closed.")
    station: Name | None = Field(default=None, description="In place of `url`: the station that has the digital.")
    station_idcode: Idcode | None = Field(default=None, description="That station's IDCODE, where names repeat.")
    digital: Name | None = Field(default=None, description="The CHNAM of the digital bit.")
    inverted: bool = Field(default=False, description="True if zero means closed, so that a broken wire permits.")

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        on_modbus = self.url is not None and "address" in self.model_fields_set
        in_stream = self.station is not None and self.digital is not None
        if not (on_modbus or in_stream) or (self.url and (self.station or self.digital)):
            raise ValueError("needs either `url` and `address`, or `station` and `digital`")
        if self.bit is not None and self.table not in ("input", "holding"):
            raise ValueError('`bit` needs table = "input" or "holding"')
        Contact(self.table, self.address, self.bit, self.inverted, self.values)  # which checks itself
        return self
