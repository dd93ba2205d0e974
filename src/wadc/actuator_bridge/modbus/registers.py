"""Where an actuator keeps its numbers: the keys of a site file's `[actuator.registers]`. No I/O."""

from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from wadc.actuator_bridge.driver import Point
from wadc.actuator_bridge.modbus.coding import Coding, Contact, WordOrder

LAST_ADDRESS = 65535
# Each unit of a register: the actuator's own unit that it goes with, and its size in that.
UNITS = {"MW": ("MW", 1.0), "kW": ("MW", 1e-3), "W": ("MW", 1e-6), "pu": ("pu", 1.0)}
UNITS |= {"Mvar": ("Mvar", 1.0), "kvar": ("Mvar", 1e-3), "var": ("Mvar", 1e-6)}
# The keys that mean nothing without another.
NEEDS = dict.fromkeys(["available_address", "available_inverted", "available_values"], "available_table")
NEEDS |= dict.fromkeys(["headroom_up_address", "headroom_down_address"], "headroom_table")

SignedFormat = Literal["float32", "int16", "int32"]
PowerUnit = Literal["MW", "kW", "W", "Mvar", "kvar", "var", "pu", "%"]
Word = Annotated[int, Field(ge=0, le=65535)]
Values = Annotated[list[Word], Field(min_length=1, max_length=32)]
# RegisterMap checks these two itself, so that its message can say what was probably meant.
SIGNS, LEAST_SCALE, MOST_SCALE = [1, -1], 1e-9, 1e9
Sign = Annotated[int, Field(json_schema_extra={"enum": [*SIGNS]})]
Scale = Annotated[float, Field(json_schema_extra={"minimum": LEAST_SCALE, "maximum": MOST_SCALE})]
STRICT = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


class StartupWrite(BaseModel):
    """One value that the device needs before it takes setpoints."""

    model_config = STRICT

    table: Literal["holding", "coil"] = Field("holding", description="Whether it is a holding register or a coil.")
    address: Word = Field(description="Its address.")
    value: int = Field(ge=-32768, le=65535, description="The word to write, or 0 or 1 for a coil.")


class RegisterMap(BaseModel):
    """Where the device keeps its numbers. Addresses are those on the wire, counted from 0."""

    model_config = STRICT

    setpoint_address: Word = Field(default=0, description="The holding register of the setpoint's first word.")
    format: SignedFormat = Field(default="float32", description="The number format of the setpoint.")
    word_order: WordOrder = Field(default="big", description='"big" has the high word first, "little" the low word.')
    power_unit: PowerUnit | None = Field(default=None, description="The setpoint's unit; by default that of the limit.")
    rating: float | None = Field(default=None, gt=0, le=1e6, description="What 100 % is, in the unit of the limit.")
    scale: Scale = Field(default=1.0, description="How much of `power_unit` one count is.")
    sign: Sign = Field(default=1, description="-1 where a positive number absorbs power.")
    setpoint_reads_back: bool = Field(
        default=True, description="False if reading the setpoint gives something else; a schedule then goes unnoticed."
    )
    write_function: Literal[16, 6] = Field(default=16, description="6 for a device that takes one word at a time.")
    startup: list[StartupWrite] = Field(
        default=[], max_length=16, description="What to write, in this order, on each new connection."
    )
    heartbeat_address: Word = Field(default=2, description="The holding register of the heartbeat.")
    heartbeat_format: Literal["uint16", "uint32"] = Field(default="uint16", description="The heartbeat's size.")
    heartbeat_period_s: float = Field(
        default=0.0, ge=0, le=10, description="The least time between its steps; by default it steps with each write."
    )
    heartbeat_reads_back: bool = Field(
        default=True, description="False if the device clears it or counts in it; another writer then goes unnoticed."
    )
    enable_table: Literal["holding", "coil", "none"] = Field(
        default="holding", description="Where the flag is that says that the actuator is in the loop."
    )
    enable_address: Word = Field(default=3, description="The address of that flag.")
    enable_value: Word = Field(default=1, description="Its value in the loop.")
    disable_value: Word = Field(default=0, description="Its value out of the loop.")
    readback_table: Literal["input", "holding", "none"] = Field(
        default="input", description="Where the device reports what it delivers."
    )
    readback_address: Word = Field(default=0, description="The address of the readback's first word.")
    readback_is_total: bool = Field(
        default=False, description="True if the readback is the whole output, and not the modulation alone."
    )
    readback_format: SignedFormat | None = Field(default=None, description="Its format, if not the setpoint's.")
    readback_power_unit: PowerUnit | None = Field(default=None, description="Its unit, if not the setpoint's.")
    readback_scale: Scale | None = Field(default=None, description="Its scale, if not the setpoint's.")
    readback_sign: Sign | None = Field(default=None, description="Its sign, if not the setpoint's.")
    available_table: Literal["coil", "discrete", "input", "holding", "none"] = Field(
        default="none", description="Where the device says that it is ready."
    )
    available_address: Word = Field(default=0, description="The address of that contact or register.")
    available_values: Values | None = Field(default=None, description="The values that mean ready; by default only 1.")
    available_bit: int | None = Field(default=None, ge=0, le=15, description="The one bit that means ready.")
    available_inverted: bool = Field(default=False, description="True if zero means ready.")
    headroom_table: Literal["input", "holding", "none"] = Field(
        default="none", description="Where the device reports how far it can move from its schedule now."
    )
    headroom_up_address: Word | None = Field(
        default=None, description="How much more it can give: a positive number, coded like the readback."
    )
    headroom_down_address: Word | None = Field(
        default=None, description="How much less it can give: a positive number, coded like the readback."
    )

    @model_validator(mode="after")
    def _numbers_make_sense(self) -> Self:
        if self.sign not in SIGNS or self.readback_sign not in (None, *SIGNS):
            raise ValueError("sign and readback_sign must be one of 1, -1")
        for key in ("scale", "readback_scale"):
            if getattr(self, key) is not None and not LEAST_SCALE <= getattr(self, key) <= MOST_SCALE:
                raise ValueError(f"{key} must be from 1e-9 to 1e9; `sign = -1` reverses the direction")
        if ("%" in (self.power_unit, self.readback_power_unit)) != (self.rating is not None):
            raise ValueError('a power_unit of "%" and `rating`, which is what 100 % means, go together')
        if self.write_function == 6 and self.setpoint.width + self.heartbeat.width > 2:
            raise ValueError(
                'write_function = 6 needs format = "int16" and a 16-bit heartbeat: '
                "between two writes the device would hold half of a number"
            )
        if self.enable_value == self.disable_value:
            raise ValueError("enable_value and disable_value must differ")
        coils = [each.value for each in self.startup if each.table == "coil"]
        if not {*coils, *((self.enable_value, self.disable_value) if self.enable_table == "coil" else ())} <= {0, 1}:
            raise ValueError("a coil takes only 0 or 1")
        return self

    @model_validator(mode="after")
    def _has_its_tables(self) -> Self:
        for key, table in NEEDS.items():
            if key in self.model_fields_set and table not in self.model_fields_set:
                raise ValueError(f"`{key}` needs `{table}`, or the device is never asked")
        if self.headroom_table != "none" and (self.headroom_up_address, self.headroom_down_address) == (None, None):
            raise ValueError("`headroom_table` needs `headroom_up_address`, `headroom_down_address` or both")
        if self.available_bit is not None and self.available_table not in ("input", "holding"):
            raise ValueError("available_bit needs available_table 'input' or 'holding'")
        _ = self.availability  # which checks itself
        return self

    @model_validator(mode="after")
    def _no_register_has_two_uses(self) -> Self:
        keys = {"enabled": "enable", "ready": "available", "delivered": "readback"}
        users = {(each.table, each.address): "startup" for each in self.startup}
        for point, (table, first, width) in self.places.items():
            key = f"{keys.get(point, point)}_address"
            if first + width > LAST_ADDRESS + 1:
                raise ValueError(f"{key} must be from 0 to {LAST_ADDRESS + 1 - width}, not {first}")
            for address in range(first, first + width):
                other = users.setdefault((table, address), key)  # type: ignore[arg-type]
                # A mode that start-up sets may be what "ready" reads, and one figure may be the headroom both ways.
                harmless = (other, point) in (("startup", "ready"), ("headroom_up_address", "headroom_down"))
                if other != key and not harmless:
                    raise ValueError(f"{key} and {other} both use {table} register {address}")
        return self

    @cached_property
    def setpoint(self) -> Coding:
        return Coding(self.format, self.word_order, self.sign * self.scale * self._size_of(self.power_unit))

    @cached_property
    def heartbeat(self) -> Coding:
        return Coding(self.heartbeat_format, self.word_order)

    @cached_property
    def headroom(self) -> Coding:
        step = (self.readback_scale or self.scale) * self._size_of(self.readback_power_unit or self.power_unit)
        return Coding(self.readback_format or self.format, self.word_order, step)

    @cached_property
    def readback(self) -> Coding:
        return Coding(self.headroom.format, self.word_order, (self.readback_sign or self.sign) * self.headroom.step)

    @cached_property
    def availability(self) -> Contact | None:
        if self.available_table == "none":
            return None
        how = self.available_bit, self.available_inverted, self.available_values
        return Contact(self.available_table, self.available_address, *how)

    @cached_property
    def places(self) -> dict[Point, tuple[str, int, int]]:
        """The table, first address and number of words of each point that the device has."""
        places: dict[Point, tuple[str, int | None, int]] = {
            "setpoint": ("holding", self.setpoint_address, self.setpoint.width),
            "heartbeat": ("holding", self.heartbeat_address, self.heartbeat.width),
            "enabled": (self.enable_table, self.enable_address, 1),
            "delivered": (self.readback_table, self.readback_address, self.readback.width),
            "ready": (self.available_table, self.available_address, 1),
            "headroom_up": (self.headroom_table, self.headroom_up_address, self.headroom.width),
            "headroom_down": (self.headroom_table, self.headroom_down_address, self.headroom.width),
        }
        return {point: (t, at, width) for point, (t, at, width) in places.items() if t != "none" and at is not None}

    def words_of(self, point: Point) -> list[tuple[str, int]]:
        table, first, width = self.places.get(point, ("none", 0, 0))
        return [(table, first + offset) for offset in range(width)]

    @cached_property
    def written(self) -> list[tuple[str, int]]:
        """What each update writes, in the order of its words."""
        return [*self.words_of("setpoint"), *self.words_of("heartbeat"), *self.words_of("enabled")]

    def check_limit(self, limit: float, quantity: str) -> None:
        """Raises ValueError unless the units suit the actuator, and the setpoint can reach and resolve its limit."""
        for unit in (self.power_unit, self.readback_power_unit):
            if unit in UNITS and UNITS[unit][0] != quantity:
                raise ValueError(f"a power_unit of {unit!r} does not go with a limit in {quantity}")
        coding, advice = self.setpoint, f"the limit of {limit:g} {quantity}: check scale and power_unit"
        counts = f"{self.format} at {abs(coding.step):g} {quantity} a count"
        if limit > coding.largest:
            raise ValueError(f"{counts} reaches {coding.largest:g} {quantity}, less than {advice}")
        if limit < 10 * coding.resolution:
            raise ValueError(f"{counts} has under 10 steps up to {advice}")

    def _size_of(self, unit: str | None) -> float:
        return (self.rating or 0.0) / 100 if unit == "%" else UNITS[unit][1] if unit else 1.0
