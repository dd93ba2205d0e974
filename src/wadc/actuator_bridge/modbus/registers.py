"""Where an actuator keeps its numbers, and how megawatts become 16-bit words. No I/O."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

Format = Literal["float32", "int16", "int32"]
WordOrder = Literal["big", "little"]
PowerUnit = Literal["MW", "kW", "W"]
Table = Literal["coil", "discrete", "input", "holding"]

LAST_ADDRESS = 65535
HEARTBEAT_WRAP = 65536
UNIT_MW = {"MW": 1.0, "kW": 1e-3, "W": 1e-6}
LARGEST_COUNT = {"float32": 3.4e38, "int16": 2**15 - 1, "int32": 2**31 - 1}
NUMBERS = {"float32": struct.Struct(">f"), "int16": struct.Struct(">h"), "int32": struct.Struct(">i")}
WORDS = {"float32": struct.Struct(">2H"), "int16": struct.Struct(">H"), "int32": struct.Struct(">2H")}


@dataclass(frozen=True)
class Coding:
    """MW = count · mw_per_count, with the count in one or two registers."""

    format: Format
    word_order: WordOrder
    mw_per_count: float

    @property
    def width(self) -> int:
        return WORDS[self.format].size // 2

    @property
    def largest_mw(self) -> float:
        return LARGEST_COUNT[self.format] * abs(self.mw_per_count)

    def pack(self, mw: float) -> bytes:
        """A value past the format's range saturates: it never wraps to the other sign."""
        count, largest = mw / self.mw_per_count + 0.0, LARGEST_COUNT[self.format]  # + 0.0 turns −0.0 into 0.0
        if abs(count) > largest:
            count = math.copysign(largest, count)
        number = NUMBERS[self.format].pack(count if self.format == "float32" else round(count))
        return number if self.word_order == "big" else number[2:] + number[:2]

    def encode(self, mw: float) -> tuple[int, ...]:
        return WORDS[self.format].unpack(self.pack(mw))

    def decode(self, words: Sequence[int]) -> float:
        """NaN for what devices send when they have no value: infinity, NaN or the most negative integer."""
        number = WORDS[self.format].pack(*(words if self.word_order == "big" else words[::-1]))
        (count,) = NUMBERS[self.format].unpack(number)
        return count * self.mw_per_count if abs(count) <= LARGEST_COUNT[self.format] else math.nan

    def within(self, limit_mw: float) -> float:
        """The limit, drawn in so that rounding to this format cannot carry a value past it."""
        limit_mw = max(-self.largest_mw, min(self.largest_mw, limit_mw))
        if self.format == "float32":
            return limit_mw if abs(self.decode(self.encode(limit_mw))) <= abs(limit_mw) else limit_mw * (1 - 2**-23)
        return math.trunc(round(limit_mw / self.mw_per_count, 6)) * self.mw_per_count


@dataclass(frozen=True)
class Contact:
    """A yes or no in a device: a coil, a discrete input, or a register (one bit of it, or any value but zero)."""

    table: Table
    address: int
    bit: int | None = None
    inverted: bool = False

    def is_closed(self, value: int) -> bool:
        return bool(value if self.bit is None else value >> self.bit & 1) != self.inverted

    def value(self, closed: bool) -> int:
        return int(closed != self.inverted) << (self.bit or 0)

    def __str__(self) -> str:
        return f"{self.table} {self.address}" + ("" if self.bit is None else f" bit {self.bit}")


@dataclass(frozen=True)
class RegisterMap:
    """The keys of a site file's `[actuator.registers]`. Addresses are those on the wire, counted from 0."""

    setpoint_address: int = 0
    heartbeat_address: int = 2
    enable_address: int = 3
    enable_table: Literal["holding", "none"] = "holding"
    format: Format = "float32"
    word_order: WordOrder = "big"
    power_unit: PowerUnit = "MW"
    scale: float = 1.0  # power units per count
    sign: int = 1  # −1 where a positive number absorbs power
    readback_table: Literal["input", "holding", "none"] = "input"
    readback_address: int = 0
    readback_format: Format | None = None  # these three follow the setpoint's unless given
    readback_scale: float | None = None
    readback_sign: int | None = None
    available_table: Literal["coil", "discrete", "input", "holding", "none"] = "none"
    available_address: int = 0
    available_bit: int | None = None
    available_inverted: bool = False
    heartbeat_reads_back: bool = True  # false for a device that clears the register or counts in it

    def __post_init__(self) -> None:
        self._check_choice("format", get_args(Format))
        self._check_choice("readback_format", (None, *get_args(Format)))
        self._check_choice("word_order", get_args(WordOrder))
        self._check_choice("power_unit", get_args(PowerUnit))
        self._check_choice("enable_table", ("holding", "none"))
        self._check_choice("readback_table", ("input", "holding", "none"))
        self._check_choice("available_table", (*get_args(Table), "none"))
        self._check_choice("sign", (1, -1))
        self._check_choice("readback_sign", (None, 1, -1))
        for key in ("scale", "readback_scale"):
            if getattr(self, key) is not None and not 1e-9 <= getattr(self, key) <= 1e9:
                raise ValueError(f"{key} must be from 1e-9 to 1e9; `sign = -1` reverses the direction")
        if self.available_bit is not None and not (
            self.available_table in ("input", "holding") and 0 <= self.available_bit <= 15
        ):
            raise ValueError("available_bit must be from 0 to 15, and needs available_table 'input' or 'holding'")
        self._check_addresses()

    def _check_choice(self, key: str, choices: tuple[object, ...]) -> None:
        if getattr(self, key) not in choices:
            names = ", ".join(repr(choice) for choice in choices if choice is not None)
            raise ValueError(f"{key} must be one of {names}, not {getattr(self, key)!r}")

    def _check_addresses(self) -> None:
        users: dict[tuple[str, int], str] = {}
        for key, table, width in (
            ("setpoint_address", "holding", self.setpoint.width),
            ("heartbeat_address", "holding", 1),
            ("enable_address", self.enable_table, 1),
            ("readback_address", self.readback_table, self.readback.width),
            ("available_address", self.available_table, 1),
        ):
            first = getattr(self, key)
            if not 0 <= first <= LAST_ADDRESS + 1 - width:
                raise ValueError(f"{key} must be from 0 to {LAST_ADDRESS + 1 - width}, not {first}")
            for address in range(first, first + width):
                if table != "none" and users.setdefault((table, address), key) != key:
                    raise ValueError(f"{key} and {users[table, address]} both use {table} register {address}")

    @cached_property
    def setpoint(self) -> Coding:
        return Coding(self.format, self.word_order, self.sign * self.scale * UNIT_MW[self.power_unit])

    @cached_property
    def readback(self) -> Coding:
        mw_per_count = (self.readback_sign or self.sign) * (self.readback_scale or self.scale)
        return Coding(self.readback_format or self.format, self.word_order, mw_per_count * UNIT_MW[self.power_unit])

    @cached_property
    def availability(self) -> Contact | None:
        if self.available_table == "none":
            return None
        return Contact(self.available_table, self.available_address, self.available_bit, self.available_inverted)

    @cached_property
    def written_addresses(self) -> tuple[int, ...]:
        """Of the setpoint's words, the heartbeat and the enable flag, in that order."""
        setpoint = range(self.setpoint_address, self.setpoint_address + self.setpoint.width)
        enable = [self.enable_address] if self.enable_table == "holding" else []
        return (*setpoint, self.heartbeat_address, *enable)

    @cached_property
    def blocks(self) -> list[list[int]]:
        """The written addresses as runs of adjacent ones. Each run takes one function 16 write."""
        runs: list[list[int]] = []
        for address in sorted(self.written_addresses):
            if runs and runs[-1][-1] == address - 1:
                runs[-1].append(address)
            else:
                runs.append([address])
        # The setpoint goes first, so that a new heartbeat or enable flag never vouches for an old value.
        return sorted(runs, key=lambda run: (self.setpoint_address not in run, self.heartbeat_address in run))

    def check_limit(self, limit_mw: float) -> None:
        """Raises ValueError unless the setpoint's format can both reach this limit and resolve it."""
        step_mw = abs(self.setpoint.mw_per_count)
        if abs(limit_mw) > self.setpoint.largest_mw:
            raise ValueError(
                f"{self.format} at {step_mw:g} MW a count reaches {self.setpoint.largest_mw:g} MW, "
                f"less than the limit of {abs(limit_mw):g} MW: check scale and power_unit"
            )
        if self.format != "float32" and 0 < abs(limit_mw) < 10 * step_mw:
            raise ValueError(
                f"{self.format} at {step_mw:g} MW a count has under 10 steps up to the limit of {abs(limit_mw):g} MW: "
                "check scale and power_unit"
            )
