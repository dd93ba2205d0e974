"""Where an actuator keeps its numbers, and how they become 16-bit words. No I/O."""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Literal

from wadc.actuator_bridge.driver import Point

Format = Literal["float32", "int16", "int32"]
WordOrder = Literal["big", "little"]
PowerUnit = Literal["MW", "kW", "W"]
Table = Literal["coil", "discrete", "input", "holding"]

LAST_ADDRESS = 65535
UNIT_MW = {"MW": 1.0, "kW": 1e-3, "W": 1e-6}
LARGEST_COUNT = {"float32": 3.4e38, "int16": 2**15 - 1, "int32": 2**31 - 1}
NUMBERS = {"float32": struct.Struct(">f"), "int16": struct.Struct(">h"), "int32": struct.Struct(">i")}
WORDS = {"float32": struct.Struct(">2H"), "int16": struct.Struct(">H"), "int32": struct.Struct(">2H")}


@dataclass(frozen=True)
class Coding:
    """value = count · step, with the count in one or two registers."""

    format: Format
    word_order: WordOrder
    step: float

    @property
    def width(self) -> int:
        return WORDS[self.format].size // 2

    @property
    def largest(self) -> float:
        return LARGEST_COUNT[self.format] * abs(self.step)

    def pack(self, value: float) -> bytes:
        """A value past the format's range saturates: it never wraps to the other sign."""
        count, largest = value / self.step + 0.0, LARGEST_COUNT[self.format]  # + 0.0 turns −0.0 into 0.0
        if abs(count) > largest:
            count = math.copysign(largest, count)
        number = NUMBERS[self.format].pack(count if self.format == "float32" else round(count))
        return number if self.word_order == "big" else number[2:] + number[:2]

    def encode(self, value: float) -> tuple[int, ...]:
        return WORDS[self.format].unpack(self.pack(value))

    def decode(self, words: Sequence[int]) -> float:
        """NaN for what devices send when they have no value: infinity, NaN or the most negative integer."""
        number = WORDS[self.format].pack(*(words if self.word_order == "big" else words[::-1]))
        (count,) = NUMBERS[self.format].unpack(number)
        return count * self.step if abs(count) <= LARGEST_COUNT[self.format] else math.nan

    def within(self, limit: float) -> float:
        """The limit, drawn in so that rounding to this format cannot carry a value past it."""
        limit = max(-self.largest, min(self.largest, limit))
        if self.format == "float32":
            return limit if abs(self.decode(self.encode(limit))) <= abs(limit) else limit * (1 - 2**-23)
        return math.trunc(round(limit / self.step, 6)) * self.step


@dataclass(frozen=True)
class Contact:
    """A yes or no in a device: a coil, a discrete input, or a register (one bit of it, or any value but zero)."""

    table: Table
    address: int
    bit: int | None = None
    inverted: bool = False

    def is_closed(self, value: int) -> bool:
        return bool(value if self.bit is None else value >> self.bit & 1) != self.inverted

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
        if self.sign not in (1, -1) or self.readback_sign not in (None, 1, -1):
            raise ValueError("sign and readback_sign must be one of 1, -1")
        for key in ("scale", "readback_scale"):
            if getattr(self, key) is not None and not 1e-9 <= getattr(self, key) <= 1e9:
                raise ValueError(f"{key} must be from 1e-9 to 1e9; `sign = -1` reverses the direction")
        if self.available_bit is not None and not (
            self.available_table in ("input", "holding") and 0 <= self.available_bit <= 15
        ):
            raise ValueError("available_bit must be from 0 to 15, and needs available_table 'input' or 'holding'")
        self._check_addresses()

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
        step = (self.readback_sign or self.sign) * (self.readback_scale or self.scale)
        return Coding(self.readback_format or self.format, self.word_order, step * UNIT_MW[self.power_unit])

    @cached_property
    def availability(self) -> Contact | None:
        if self.available_table == "none":
            return None
        return Contact(self.available_table, self.available_address, self.available_bit, self.available_inverted)

    @cached_property
    def readers(self) -> dict[Point, tuple[str, int, int, Callable[[Sequence[int]], float]]]:
        """The table, address and width of each point that the device has, and what its words mean."""
        readers: dict = {"heartbeat": ("holding", self.heartbeat_address, 1, lambda words: words[0])}
        if contact := self.availability:
            readers["ready"] = contact.table, contact.address, 1, lambda words: contact.is_closed(words[0])
        if self.readback_table != "none":
            readers["delivered"] = self.readback_table, self.readback_address, self.readback.width, self.readback.decode
        return readers

    @cached_property
    def written_addresses(self) -> tuple[int, ...]:
        """Of the setpoint's words, the heartbeat and the enable flag, in that order."""
        setpoint = range(self.setpoint_address, self.setpoint_address + self.setpoint.width)
        enable = [self.enable_address] if self.enable_table == "holding" else []
        return (*setpoint, self.heartbeat_address, *enable)

    @cached_property
    def blocks(self) -> list[list[int]]:
        """The written addresses as runs of adjacent ones. Each run takes one function 16 write."""
        groups = groupby(enumerate(sorted(self.written_addresses)), lambda pair: pair[1] - pair[0])
        runs = [[address for _, address in group] for _, group in groups]
        # The setpoint goes first, so that a new heartbeat or enable flag never vouches for an old value.
        return sorted(runs, key=lambda run: (self.setpoint_address not in run, self.heartbeat_address in run))

    def check_limit(self, limit: float) -> None:
        """Raises ValueError unless the setpoint's format can both reach this limit and resolve it."""
        step = abs(self.setpoint.step)
        if abs(limit) > self.setpoint.largest:
            raise ValueError(
                f"{self.format} at {step:g} MW a count reaches {self.setpoint.largest:g} MW, "
                f"less than the limit of {abs(limit):g} MW: check scale and power_unit"
            )
        if self.format != "float32" and 0 < abs(limit) < 10 * step:
            raise ValueError(
                f"{self.format} at {step:g} MW a count has under 10 steps up to the limit of {abs(limit):g} MW: "
                "check scale and power_unit"
            )
