"""A compiled scanner for rows of plain numbers. Whatever else it meets, it hands back by its place in the text."""

from typing import NamedTuple

import numpy as np

from wadc.support.jit import jit

NEWLINE, SPACE, TAB, QUOTE, PLUS, MINUS, ZERO, NINE, LOWER_E, UPPER_E = b'\n \t"+-09eE'
POWERS = 10.0 ** np.arange(23)  # all that float64 holds exactly
MAX_DIGITS = 18


class Scanned(NamedTuple):
    """By line. A cell that is no plain number is NaN in `numbers`, and true in `odd` unless it is empty."""

    numbers: np.ndarray  # [lines, columns]
    odd: np.ndarray
    edges: np.ndarray  # [lines, columns + 1]: a cell and its separator run from its edge to the next
    starts: np.ndarray  # [lines + 1]
    fits: np.ndarray  # whether the line has each column, and nothing but empty cells beyond


def scan(text: bytes, count: int, width: int, separator: str | None, decimal: str) -> Scanned:
    """`text` is `count` whole lines. With no `separator`, any run of spaces and tabs is one."""
    scanned = Scanned(
        np.empty((count, width)),
        np.zeros((count, width), bool),
        np.empty((count, width + 1), np.int32),
        np.empty(count + 1, np.int32),
        np.empty(count, bool),
    )
    _scan(np.frombuffer(text, np.uint8), ord(separator or " "), ord(decimal), *scanned)
    return scanned


@jit
def _scan(
    text: np.ndarray,
    separator: int,
    decimal: int,
    numbers: np.ndarray,
    odd: np.ndarray,
    edges: np.ndarray,
    starts: np.ndarray,
    fits: np.ndarray,
) -> None:
    width, at = numbers.shape[1], 0
    for line in range(len(fits)):
        starts[line], fits[line], column = at, True, 0
        while True:
            start = at
            # The commonest cell, such as -12.345, is read here, at a fifth of the cost of the general way below.
            negative, mantissa, point = text[np.uintp(at)] == MINUS, 0, 0
            at += negative
            while ZERO <= text[np.uintp(at)] <= NINE:
                mantissa, at = 10 * mantissa + (text[np.uintp(at)] - ZERO), at + 1
            if text[np.uintp(at)] == decimal and decimal != separator:
                point = at = at + 1
                while ZERO <= text[np.uintp(at)] <= NINE:
                    mantissa, at = 10 * mantissa + (text[np.uintp(at)] - ZERO), at + 1
            byte = text[np.uintp(at)]
            if byte == separator and 0 < at - start - negative - (point > 0) < MAX_DIGITS and column < width:
                value, place = mantissa / POWERS[np.uintp(at - point if point else 0)], np.uintp(column)
                numbers[line, place], edges[line, place] = -value if negative else value, start
                column, at = column + 1, at + 1
                edges[line, np.uintp(column)] = at
                continue
            at = start
            while text[at] == SPACE or (text[at] == TAB and separator != TAB):
                at += 1
            first, quoted = at, text[at] == QUOTE
            value, at = _number(text, at + quoted, decimal if quoted or decimal != separator else 0)
            closed = quoted and text[at] == QUOTE
            at += closed
            is_odd = quoted != closed
            while separator != SPACE and not is_odd and text[at] == SPACE:
                at += 1
            if is_odd or not _ends_cell(text[at], separator):
                is_odd, at = True, _end_of_cell(text, first, separator)
                if at < 0:
                    fits[line], at = False, -at
            if column < width:
                numbers[line, column], odd[line, column] = np.nan if is_odd else value, is_odd
                edges[line, column], edges[line, column + 1] = start, at + 1
            elif is_odd or not np.isnan(value):
                fits[line] = False
            column, at = column + 1, at + 1
            if text[at - 1] == NEWLINE:
                break
        fits[line] &= column >= width
    starts[len(fits)] = at


@jit
def _ends_cell(byte: int, separator: int) -> bool:
    return byte in (separator, NEWLINE) or (byte == TAB and separator == SPACE)


@jit
def _end_of_cell(text: np.ndarray, at: int, separator: int) -> int:
    """Negative if the line ends inside quotes."""
    may_quote, inside = text[at] == QUOTE, False
    while text[at] != NEWLINE and (inside or not _ends_cell(text[at], separator)):
        inside ^= may_quote and text[at] == QUOTE
        at += 1
    return -at if inside else at


@jit
def _number(text: np.ndarray, start: int, decimal: int) -> tuple[float, int]:
    """The number at `start` and where it ends, or NaN and `start`."""
    at = start + (text[start] == MINUS or text[start] == PLUS)
    mantissa, digits, exponent = 0, 0, 0
    while ZERO <= text[at] <= NINE:
        if mantissa < 10 ** (MAX_DIGITS - 1):
            mantissa = 10 * mantissa + (text[at] - ZERO)
        else:
            exponent += 1
        at, digits = at + 1, digits + 1
    if decimal and text[at] == decimal:
        at += 1
        while ZERO <= text[at] <= NINE:
            if mantissa < 10 ** (MAX_DIGITS - 1):
                mantissa, exponent = 10 * mantissa + (text[at] - ZERO), exponent - 1
            at, digits = at + 1, digits + 1
    if digits and (text[at] == LOWER_E or text[at] == UPPER_E):
        sign, power = -1 if text[at + 1] == MINUS else 1, 0
        at += 1 + (text[at + 1] == MINUS or text[at + 1] == PLUS)
        digits *= ZERO <= text[at] <= NINE
        while ZERO <= text[at] <= NINE:
            power, at = min(10 * power + (text[at] - ZERO), 9999), at + 1
        exponent += sign * power
    if not digits:
        return np.nan, start
    scale = POWERS[abs(exponent)] if abs(exponent) < len(POWERS) else 10.0 ** float(abs(exponent))
    value = mantissa / scale if exponent < 0 else mantissa * scale
    return -value if text[start] == MINUS else value, at
