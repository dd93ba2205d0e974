"""The header of a table, from its first rows: which of them name the columns, and what the columns hold."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from wadc.recordings.readers import cells, dialects, naming, stamps
from wadc.recordings.readers.column import Column, PhasorPart, Quantity, key, shown
from wadc.recordings.readers.reading import NoRecording
from wadc.support.errors import BadInput
from wadc.support.text import tidy

HEAD_ROWS = (40, 400)  # the least and the most that a layout is judged from
SAMPLE_CELLS = 6000
POINT_ID = re.compile(r"^\[[^\]]+\]\s*(?=\S)")
POWERFACTORY_TIME = re.compile(r"b:tnow( in s)?|(Time|Zeit) in s", re.I)
MARK_NAME = re.compile(r"faltante|missing", re.I)  # a last column that has a cell only where the row is no real data
LIBRARY, JSIS, HISTORIAN, PLAIN = "test-case library CSV", "JSIS CSV", "openHistorian CSV", "plain CSV"


@dataclass(frozen=True)
class Header:
    format: str
    names: list[str]
    units: list[str]
    types: list[str]  # empty strings, but for the formats with four header rows
    channels: list[Column]  # one for each column
    sample: list[list[str]]  # the first rows of data, spelled out, which show what each column is for
    rows: list[list[str]]  # all that stand above the data
    first_line: int = 0  # the index of the first line of data

    @property
    def least_width(self) -> int:
        """The fewest cells that a whole row has."""
        return len(self.names) - bool(MARK_NAME.fullmatch(self.names[-1]))

    def is_repeated(self, path: Path, line: int, row: list[str]) -> bool:
        """Whether `row` is one of the header's, as where files were joined end to end."""
        if row in self.rows:
            return True
        if row[0] and row[0] == self.names[0] and list(map(key, row)) != list(map(key, self.names)):
            raise BadInput(f"{path}: line {line} starts another table, with other columns. Make it a file of its own")
        return False


def named_header(format: str, names: Sequence[str], units: Sequence[str], sample: list[list[str]]) -> Header:
    """For a format that names its columns itself."""
    names, blank = list(map(tidy, names)), [""] * len(names)
    units = list(units) or blank
    return Header(format, names, units, blank, _plain(names, units, format)[1], sample, [names])


def read_header(path: Path, numbered: list[tuple[int, list[str]]], format: str = "") -> Header:
    """`numbered` are the first rows that are not empty, each with the index of its line."""
    rows = [row for _, row in numbered]
    if not rows:
        raise NoRecording(f"{path}: the file is empty")
    width = Counter(len(row) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    if marked := next((row for row in rows if len(row) - width in (0, 1) and MARK_NAME.fullmatch(row[-1])), None):
        width = len(marked)
        rows = [[*row, ""] if len(row) == width - 1 else row for row in rows]
    typed = next((index for index in range(1, len(rows) - 1) if _are_typed(*rows[index - 1 : index + 2])), None)
    if typed is None:
        first = _first_data(rows, width)
    else:  # descriptions follow the units, unless someone has deleted them
        first = typed + 2 if any(map(is_data, rows[typed + 2 : typed + 3])) else typed + 3
    sample = [row for row in rows[first:] if len(row) == width][: sample_length(width)]
    while typed is None and sample and first and _is_untimed_data(rows[first - 1], rows[: first - 1], width):
        first -= 1
    if not sample:
        raise NoRecording(f"{path}: no rows of numbers were found; it starts with {shown(' '.join(rows[0]))}")
    if typed is None:
        names, units = _names_and_units(rows[:first], width)
        types: list[str] = []
    else:
        names, types, units = rows[typed - 1 : typed + 2]
    _check_width(path, numbered[first][0], names, sample)
    names, types, units = ([tidy(cell) for cell in (row + [""] * width)[:width]] for row in (names, types, units))
    layout, channels = _plain(names, units) if typed is None else _typed(names, types, units)
    return Header(format or layout, names, units, types, channels, sample, rows[:first], numbered[first][0])


def sample_length(width: int) -> int:
    return min(max(20, SAMPLE_CELLS // width), HEAD_ROWS[1])


def is_value(cell: str) -> bool:
    return cells.is_number(cell) or stamps.is_stamp(cell)


def _are_typed(names: list[str], types: list[str], units: list[str]) -> bool:
    codes = [cell.casefold() for cell in types if cell]
    known = [code for code in codes if code in naming.TYPES]
    mostly_types = 2 * len(known) >= len(codes) and any(naming.TYPES[code] is not naming.LABEL for code in known)
    return mostly_types and _is_full(names, len(types)) and not is_data(units) and not is_data(types)


def is_data(row: list[str]) -> bool:
    values = sum(map(is_value, row[:100]))
    return values > 0 and 2 * (values + sum(map(cells.is_missing, row[:100]))) > len(row[:100])


def _is_full(row: list[str], width: int) -> bool:
    """Unlike a title."""
    filled = sum(map(bool, row))
    return filled > 2 or 2 * filled > width or (len(row) == width and all(row[1:]))


def _first_data(rows: list[list[str]], width: int) -> int:
    """The first row with a value in the column that looks most like time, since other columns may start empty."""
    late = [row for row in rows[len(rows) // 2 :] if len(row) == width][:12]

    def likeness(column: int) -> tuple[bool, bool, bool]:
        found = [row[column] for row in late]
        numbers = [cells.number(cell) or 0.0 for cell in found]
        rising = all(a < b for a, b in pairwise(numbers))
        return 2 * sum(map(is_value, found)) > len(found), any(map(stamps.is_stamp, found)), rising

    anchor = max((column for column in range(width) if column < 20 or column >= width - 20), key=likeness)
    data = (index for index, row in enumerate(rows) if len(row) == width and is_value(row[anchor]))
    return next((index for index in data if not rows[index][0].startswith("#") or anchor), len(rows))


def _is_untimed_data(row: list[str], above: list[list[str]], width: int) -> bool:
    """Whether a row just above the first readable time holds samples. Whole numbers there may name buses."""
    has_fractions = any((cells.number(cell) or 0.0) % 1 > 0 for cell in row[:100])
    words = [cell for cell in row[:100] if not (is_value(cell) or cells.is_missing(cell))]
    may_be_names = any(word[0].isalpha() for word in words) and not any(_is_full(each, width) for each in above)
    return len(row) == width and has_fractions and len(words) < 2 and not (may_be_names or row[0].startswith("#"))


def _names_and_units(above: list[list[str]], width: int) -> tuple[list[str], list[str]]:
    """Of the rows above the data, the names are in the one that makes most sense as names."""
    rows = [[row[0].lstrip("#% "), *row[1:]] for row in above[-5:]]
    rows = [row[1:] if len(row) == width + 1 and not row[0] and row[-1] else row for row in rows]

    rows = [[re.sub(r"^'(.*)'$", r"\1", cell) for cell in row] for row in rows]
    for objects, variables in pairwise(rows):
        is_time = [bool(POWERFACTORY_TIME.fullmatch(tidy(variable))) for variable in variables]
        if any(is_time) and len(objects) == len(variables) and objects[1:2] != [""]:
            named = zip(map(dialects.object_name, objects), variables, is_time, strict=True)
            return [variable if alone else f"{of} {variable}".strip() for of, variable, alone in named], []

    def sense(index: int) -> tuple[bool, bool, int, int, int]:
        some = rows[index][:100]
        understood = sum(naming.describe(name).quantity is not Quantity.OTHER for name in some if key(name))
        return not _are_units(some), any(map(POINT_ID.match, some)), understood, len(set(some)), index

    candidates = [index for index, row in enumerate(rows) if _is_full(row, width)]
    if not candidates:
        return [f"column {number}" for number in range(1, width + 1)], []
    index = max(candidates, key=sense)
    names, filled = rows[index], [name for name in rows[index] if name]
    if index and len(set(filled)) < len(filled):
        names = _with_groups(rows[index - 1], names)
    return names, next(filter(_are_units, rows[index + 1 :]), [])


def _are_units(row: list[str]) -> bool:
    words = [cell.strip("()[]") for cell in row if key(cell)]
    return 2 * sum(map(naming.is_unit, words)) >= len(words)


def _with_groups(groups: list[str], names: list[str]) -> list[str]:
    """Names that repeat are told apart by the row above, where a merged cell leaves empty ones to its right."""
    joined, group = [], ""
    for index, name in enumerate(names):
        group = "".join(groups[index : index + 1]) or group
        joined.append(f"{group} {name}".strip() if names.count(name) > 1 else name)
    return joined


def _check_width(path: Path, line: int, names: list[str], sample: list[list[str]]) -> None:
    named = max((index + 1 for index, name in enumerate(names) if name), default=0)
    filled = max(index + 1 for row in sample[:20] for index, cell in enumerate(row) if cell)
    if filled > len(names) or named > len(sample[0]):
        commas = filled > named and any(cell.isdigit() for cell in sample[0])
        cure = ". If its numbers have decimal commas, export it again with semicolons between columns" if commas else ""
        raise BadInput(f"{path}: the header names {named} columns, but line {line + 1} has {len(sample[0])}{cure}")


def _plain(names: list[str], units: list[str], format: str = "") -> tuple[str, list[Column]]:
    tagged = any(POINT_ID.match(name) for name in names)
    channels = []
    for name, unit in zip(names, units, strict=True):
        channel = dialects.describe(POINT_ID.sub("", name, 1), unit, tagged=tagged, format=format)
        if MARK_NAME.fullmatch(name):
            channel = Column(name, Quantity.STATUS)
        elif tagged and channel.part is PhasorPart.ANGLE:
            channel = replace(channel, usual_scale=naming.DEGREE)
        elif tagged and channel.part and channel.scale is None:
            channel = replace(channel, scale=1.0)
        channels.append(channel)
    return HISTORIAN if tagged else PLAIN, naming.complete(channels, by_position=False)


def _typed(names: list[str], types: list[str], units: list[str]) -> tuple[str, list[Column]]:
    shared = Counter(map(key, names))
    channels = []
    for name, code, unit in zip(names, types, units, strict=True):
        channel = naming.describe(name, unit, naming.TYPES.get(code.casefold(), naming.OTHER if name else naming.LABEL))
        if shared[key(name)] > 1 and channel.quantity is not Quantity.LABEL:  # the name is then the terminal's
            channel = replace(channel, name=f"{channel.name} {code.upper()}", station=channel.name, phasor="")
        channels.append(channel)
    is_library = bool({"vm", "va", "im", "ia"} & set(map(str.casefold, types)))
    return LIBRARY if is_library else JSIS, naming.complete(channels, by_position=True)
