"""Reads a recording from a text table: the test-case library's, JSIS, openHistorian's or a plain one."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from wadc.recordings.readers import cells, naming, programs
from wadc.recordings.readers.clock import Clock
from wadc.recordings.readers.column import Column, PhasorPart, Quantity, distinct, key, shown, tidy
from wadc.recordings.readers.header import HISTORIAN, Header, read_header, split_rows
from wadc.recordings.readers.reading import MAX_CHANNELS, Reading, Series, Spool, as_slice, fits, is_export
from wadc.recordings.readers.rows import RowParser
from wadc.recordings.readers.unpack import Lines
from wadc.support.errors import BadInput

HEAD_LINES = (40, 400)  # the least and the most that the layout is judged from
HEAD_CHARACTERS, MAX_HEAD_CHARACTERS = 150_000, 16_000_000
DEVICE_NAME = re.compile(r"(term|terminal|pmu|station|device|point|signal|bus|tag) ?(id|name|tag)?|id|idcode|name")
MAX_DEVICES = 2000


def read_table(path: Path, lines: Lines, reading: Reading, title: str | None = None) -> list[Series]:
    """`title` may say what the columns measure; it is the file's name unless the table is a sheet."""
    blocks = iter(lines)
    start = ""
    while start.count("\n") < HEAD_LINES[0] and len(start) < MAX_HEAD_CHARACTERS and (block := next(blocks, "")):
        start += block
    header = read_header(path, _head(start) or [lines.unended])
    data = chain(start.split("\n", header.first_line)[header.first_line :], blocks)
    clock = Clock(path, header, reading)
    device_columns = [k for k, name in enumerate(header.names) if DEVICE_NAME.fullmatch(key(name))][:1]
    channels = _channels(header, clock.columns + device_columns)
    channels = _with_quantity(path, path.name if title is None else title, header, channels, reading)
    values = [k for k, channel in enumerate(channels) if key(channel.name) == "value"] if device_columns else []
    chosen = values[:1] or reading.choose(path, channels)
    # A time that is a number is parsed as the last of the numbers, and a stamp as the first of the texts.
    counted, stamped = (clock.columns, []) if clock.is_numeric else ([], clock.columns)
    parser = RowParser(path, header, reading, chosen + counted, stamped + device_columns)

    spool = Spool(path, reading.scratch, len(chosen))
    times, devices = [np.empty((0, 3 if stamped else 1))], [np.empty(0, np.int16)]
    device_codes: dict[str, int] = {}
    for block in _with_last_line(path, data, lines, header, reading):
        parsed = parser.parse(block)
        if stamped:
            time = clock.read(parsed.texts[: len(stamped)])
        else:
            time = parsed.numbers[:, -1:] if counted else np.zeros((len(parsed.lines), 1))
        timed = np.isfinite(time[:, :2]).any(axis=1)
        if not timed.all():
            parser.damaged.add(f"line {parsed.lines[~timed][0]} has no time that can be read", int((~timed).sum()))
        spool.append(parsed.numbers[as_slice(np.flatnonzero(timed)), : len(chosen)])
        times.append(time[timed])
        if device_columns:
            devices.append(_device_codes(parsed.texts[-1], device_codes)[timed])
    parser.report(len(spool))

    time_s, dated = clock.settle(np.concatenate(times))
    if np.isnan(time_s).any():
        raise BadInput(f"{path}: its dates do not all fit one order of day and month. Check them, and --date-order")
    series = Series(path, header.format, [channels[k] for k in chosen], spool, np.arange(len(spool)), time_s, dated)
    series = replace(series, exported=is_export(path, chain.from_iterable(header.rows)))
    if values and not reading.times_only:
        return _by_tag(series, np.concatenate(devices), list(device_codes), reading)
    return _by_device(series, np.concatenate(devices), list(device_codes))


def _head(start: str) -> list[str]:
    lines = start.split("\n", HEAD_LINES[1])[:-1]
    within = np.searchsorted(np.cumsum([len(line) for line in lines]), HEAD_CHARACTERS)
    return lines[: max(int(within), HEAD_LINES[0])]


def _channels(header: Header, bookkeeping: list[int]) -> list[Column]:
    channels = []
    for column, channel in enumerate(header.channels):
        texts = (row[column] for row in header.sample[:20] if not cells.is_missing(row[column]))
        if column in bookkeeping or (channel.quantity is Quantity.OTHER and _are_words(list(texts))):
            channel = replace(channel, quantity=Quantity.LABEL, part=PhasorPart.WHOLE)
        elif header.format == HISTORIAN and channel.scale is None and channel.part:
            channel = replace(channel, scale=np.pi / 180 if channel.part is PhasorPart.ANGLE else 1.0)
        channels.append(channel)
    return channels


def _with_quantity(path: Path, title: str, header: Header, channels: list[Column], reading: Reading) -> list[Column]:
    """Where the columns name only buses or lines, --measures or the title says what was measured there."""
    signals = [k for k, channel in enumerate(channels) if channel.quantity not in (Quantity.LABEL, Quantity.STATUS)]
    unknown = [k for k in signals if channels[k].quantity is Quantity.OTHER]
    by_title = programs.role_in_title(title) if 4 * len(unknown) > 3 * len(signals) else None
    roles = dict.fromkeys(signals, by_title) if by_title else {}
    for pattern, kind in reading.options.measures:
        if told := [k for k in signals if fits(pattern, title, path.name, channels[k].name)]:
            roles |= dict.fromkeys(told, programs.KINDS[kind])
            reading.measured.add(pattern)
            by_title = None
    changed = list(channels)
    for k, role in roles.items():
        changed[k] = programs.measuring(header.names[k], header.units[k], role)
    if by_title:
        measures, which = changed[signals[0]].measures, "its" if title == path.name else f"the sheet {shown(title)}'s"
        reading.note(path, f"by {which} name, each column was read as a {measures}. If it is not, give --measures.")
    return distinct(changed)


def _are_words(texts: list[str]) -> bool:
    return 2 * sum(map(cells.is_number, texts)) < len(texts)


def _with_last_line(path: Path, blocks: Iterator[str], lines: Lines, header: Header, reading: Reading) -> Iterator[str]:
    """Adds the line that has no line end, unless it was cut short."""
    latest = ""
    for latest in filter(None, blocks):
        yield latest
    recent = latest.rsplit("\n", 100)[1:]
    last = [row for _, row in split_rows([lines.unended], header.separator)]
    if not last or lines.unended.startswith(("#", "```")) or path in reading.truncated:
        return
    endings = {_decimals(row[-1]) for _, row in split_rows(recent, header.separator)}
    fewer_digits = (
        len(recent) > 20
        and len(endings) == 1
        and not last[0][-1].strip().isalpha()
        and _decimals(last[0][-1]) < min(endings)
    )
    if len(last[0]) < len(header.names) or fewer_digits:
        reading.cut_short(path, f"its last line stops at {shown(lines.unended[-30:])}")
    else:
        yield lines.unended + "\n"


def _decimals(cell: str) -> int:
    """Fewer than none for an empty cell."""
    fraction = re.search(r"[.,](\d+)\s*$", cell)
    return len(fraction[1]) if fraction else 0 if cell else -1


def _device_codes(names: Sequence[str], codes: dict[str, int]) -> np.ndarray:
    tidied = {name: tidy(name) for name in dict.fromkeys(names)}
    for name in tidied.values():
        if len(codes) <= MAX_DEVICES:
            codes.setdefault(name, len(codes))
    return np.array([codes.get(tidied[name], MAX_DEVICES) for name in names], np.int16)


def _by_tag(series: Series, codes: np.ndarray, tags: list[str], reading: Reading) -> list[Series]:
    """A historian's long table has a row for each value, with the tag that says what it is."""
    if len(tags) > MAX_DEVICES:
        raise BadInput(f"{series.path}: its rows are of too many tags; the limit is {MAX_DEVICES:,}")
    channels = naming.complete([programs.describe(tag or "no tag", tagged=True) for tag in tags], by_position=False)
    rows = {code: np.flatnonzero(codes == code) for code in reading.choose(series.path, channels)}
    return [
        replace(series, channels=[channels[code]], rows=series.rows[own], time_s=series.time_s[own])
        for code, own in rows.items()
        if len(own)
    ]


def _by_device(series: Series, codes: np.ndarray, names: list[str]) -> list[Series]:
    """Some exports give each device its own rows, with its name in a column: then times repeat."""
    if len(names) < 2 or len(np.unique(series.time_s)) > 0.75 * len(series.time_s):
        return [series]
    if len(names) > MAX_DEVICES or len(names) * len(series.channels) > MAX_CHANNELS:
        raise BadInput(f"{series.path}: its rows are of too many devices; the limit is {MAX_DEVICES:,}")
    return [
        replace(
            series,
            channels=[channel.at(name) for channel in series.channels],
            rows=series.rows[codes == code],
            time_s=series.time_s[codes == code],
        )
        for code, name in enumerate(names)
        if (codes == code).any()
    ]
