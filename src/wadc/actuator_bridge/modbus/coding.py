"""How numbers and contacts become 16-bit words. No I/O."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Format = Literal["float32", "int16", "int32", "uint16", "uint32"]
WordOrder = Literal["big", "little"]
Table = Literal["coil", "discrete", "input", "holding"]

LARGEST_COUNT = {"float32": 3.4e38, "int16": 2**15 - 1, "int32": 2**31 - 1, "uint16": 2**16 - 1, "uint32": 2**32 - 1}
NUMBERS = {name: struct.Struct(f">{code}") for name, code in zip(LARGEST_COUNT, "fhiHI", strict=True)}
WORDS = {name: struct.Struct(f">{number.size // 2}H") for name, number in NUMBERS.items()}
NO_VALUE = 0xFFFF  # how SunSpec devices, among others, say "not implemented"
WORD = 65536
TEST_STEPS = 20  # up to a test's peak, at least


@dataclass(frozen=True)
class Coding:
    """value = count · step, with the count in one or two registers."""

    format: Format
    word_order: WordOrder
    step: float = 1.0

    @property
    def width(self) -> int:
        return WORDS[self.format].size // 2

    @property
    def largest(self) -> float:
        return LARGEST_COUNT[self.format] * abs(self.step)

    @property
    def resolution(self) -> float:
        return 0.0 if self.format == "float32" else abs(self.step)

    @property
    def least_test_peak(self) -> float:
        return TEST_STEPS * self.resolution * (WORD if self.width == 2 else 1)

    def survives_swapping(self, peak: float) -> bool:
        """Whether a signal can be written so that a device with the other word order sees next to nothing."""
        return self.width == 1 or peak >= self.least_test_peak

    def swap_proof(self, value: float, peak: float) -> float:
        """`value`, drawn towards zero until its low word is empty. Swapped, any other value could be enormous."""
        if self.format == "float32":
            number = NUMBERS["float32"]
            return float(number.unpack(number.pack(value / self.step)[:2] + bytes(2))[0] * self.step)
        if self.width == 2 and self.survives_swapping(peak):
            return math.trunc(value / self.step / WORD) * WORD * self.step
        return value

    def swapped(self) -> "Coding":
        return Coding(self.format, "little" if self.word_order == "big" else "big", self.step)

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
    """A yes or no in a device: a coil, a discrete input, one bit of a register, or a register's good `values`."""

    table: Table
    address: int
    bit: int | None = None
    inverted: bool = False
    values: Sequence[int] | None = None

    def __post_init__(self) -> None:
        if (self.bit is not None or self.values) and self.table not in ("input", "holding"):
            raise ValueError('a bit or a list of values needs the table "input" or "holding"')
        if self.values and (self.bit is not None or self.inverted):
            raise ValueError("a list of values goes with neither a bit nor an inversion")

    @property
    def closed_value(self) -> int:
        return self.values[0] if self.values else int(not self.inverted) << (self.bit or 0)

    def is_closed(self, value: int) -> bool:
        if self.bit is None:
            return value in (self.values or [self.closed_value])
        return value != NO_VALUE and bool(value >> self.bit & 1) != self.inverted

    def explain(self, value: int, key: str) -> str:
        """What to add to a message about an open contact, where its value is no plain yes or no."""
        if self.bit is not None:
            return f", which reads {value:#x}, or no value" if value == NO_VALUE else ""
        return f", which reads {value}; `{key}` lists the good values" if value > 1 or self.values else ""

    def __str__(self) -> str:
        return f"{self.table} {self.address}" + ("" if self.bit is None else f" bit {self.bit}")
