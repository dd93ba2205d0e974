"""A table of text, for a terminal or a page."""

from collections.abc import Sequence
from typing import NamedTuple

from wadc.support.text import printable


class TextTable(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds mostly numbers, and so is aligned on the right."""
        columns = ([row[k] for row in self.rows if row[k]] for k in range(len(self.header)))
        return [2 * sum(map(_is_number, column)) > len(column) for column in columns]

    def lines(self) -> list[str]:
        """As plain text, in columns."""
        rows = [[printable(text) for text in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        forms = [f"{'>' if right else '<'}{width}" for right, width in zip(self.numeric, widths, strict=True)]
        return ["  ".join(map(format, row, forms)).rstrip() for row in rows]


def cell(value: float | None, form: str, absent: str = "") -> str:
    return absent if value is None else format(value, form)


def _is_number(text: str) -> bool:
    """Perhaps with a unit or a second number, as in "3.1 MW" or "0.9 to 3.3". A name or a date is none."""
    words = text.split()
    return 0 < len(words) <= 3 and words[0].lstrip("+-").translate({ord("."): "", ord(","): ""}).isdigit()
