"""A table of text, for a terminal or a page."""

from collections.abc import Sequence
from typing import NamedTuple


class TextTable(NamedTuple):
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]

    def lines(self) -> list[str]:
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def cell(value: float | None, form: str, absent: str = "") -> str:
    return absent if value is None else format(value, form)
