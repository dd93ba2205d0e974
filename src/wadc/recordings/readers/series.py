"""From a table of any format to series: what its columns measure, when its rows were taken, and by which device."""

import re
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa

from wadc.recordings.readers import cells, dialects, naming
from wadc.recordings.readers.clock import Clock
from wadc.recordings.readers.column import Column, PhasorPart, Quantity, distinct, key, shown
from wadc.recordings.readers.header import Header
from wadc.recordings.readers.numbers import Numbers
from wadc.recordings.readers.reading import MAX_CHANNELS, Reading, Series, Spool, as_slice, fits, is_export
from wadc.recordings.readers.table import Table, Wanted, coded
from wadc.support.errors import BadInput
from wadc.support.text import tidy

DEVICE_NAME = re.compile(
    r"(term|terminal|pmu|station|device|point|signal|bus|tag) ?(id|name|tag)?|unit ?id|id|idcode|name"
)
MAX_DEVICES = 2000


def series_of(table: Table, reading: Reading) -> list[Series]:
    path, header = table.path, table.header
    clock = Clock(path, header, reading)
    named = [k for k, name in enumerate(header.names) if DEVICE_NAME.fullmatch(key(name)) and k not in clock.columns]
    channels = _with_quantity(table, _channels(header, clock.columns + named), reading)
    values = [k for k, channel in enumerate(channels) if key(channel.name) == "value"][:1] if named else []
    chosen = values or reading.choose(path, channels)
    devices = _Devices(header, named, is_tag=bool(values))
    numbers = Numbers(table, chosen + clock.number_columns, reading)
    wanted = Wanted(chosen + clock.number_columns, clock.text_columns + devices.columns, numbers.decimal)

    spool = Spool(path, reading.scratch, len(chosen))
    for block in table.blocks(wanted):
        samples, counts = np.hsplit(numbers.of(block), [len(chosen)])
        texts = block.columns.columns[len(wanted.numbers) : len(wanted.columns)]
        timed = clock.add(counts, texts[: len(clock.text_columns)])
        if len(untimed := block.lines[~timed][np.isfinite(samples[~timed]).any(axis=1)]):
            table.damaged.add(f"line {untimed[0]} has no time that can be read", len(untimed))
        spool.append(samples[as_slice(np.flatnonzero(timed))])
        devices.add(texts[len(clock.text_columns) :], timed)
    numbers.report(len(spool))

    by_order, dated = clock.settle()
    series = Series(
        path,
        header.format,
        [channels[k] for k in chosen],
        spool,
        np.arange(len(spool)),
        next(iter(by_order.values())),
        dated,
        exported=is_export(path, chain.from_iterable(header.rows)),
        label=table.label,
        simulated=table.simulated,
        by_date_order={} if "" in by_order else by_order,
    )
    if reading.times_only or not devices.columns:
        return [series]
    return devices.by_tag(series, reading) if values else devices.by_device(series)


def _channels(header: Header, bookkeeping: list[int]) -> list[Column]:
    """The header's channels, with the times, the devices' names and any column of words as labels."""
    channels = []
    for column, channel in enumerate(header.channels):
        if column in bookkeeping or (channel.quantity is Quantity.OTHER and _holds_words(header, column)):
            channel = replace(channel, quantity=Quantity.LABEL, part=PhasorPart.WHOLE)
        channels.append(channel)
    return channels


def _holds_words(header: Header, column: int) -> bool:
    texts = [row[column] for row in header.sample[:20] if not cells.is_missing(row[column])]
    return 2 * sum(map(cells.is_number, texts)) < len(texts)


def _with_quantity(table: Table, channels: list[Column], reading: Reading) -> list[Column]:
    """Where the columns name only buses or lines, --measures or the title says what was measured there."""
    path, header = table.path, table.header
    title = path.name if table.title is None else table.title
    signals = [k for k, channel in enumerate(channels) if channel.quantity not in (Quantity.LABEL, Quantity.STATUS)]
    unknown = [k for k in signals if channels[k].quantity is Quantity.OTHER]
    by_title = dialects.role_in_title(title) if 4 * len(unknown) > 3 * len(signals) else None
    roles = dict.fromkeys(signals, by_title) if by_title else {}
    for pattern, kind in reading.options.measures:
        if told := [k for k in signals if fits(pattern, title, path.name, channels[k].name)]:
            roles |= dict.fromkeys(told, dialects.KINDS[kind])
            reading.measured.add(pattern)
            by_title = None
    changed = list(channels)
    for k, role in roles.items():
        changed[k] = dialects.measuring(header.names[k], header.units[k], role)
    if by_title:
        measures, which = changed[signals[0]].measures, "its" if title == path.name else f"the sheet {shown(title)}'s"
        reading.note(path, f"by {which} name, each column was read as a {measures}. If it is not, give --measures.")
    return distinct(changed)


class _Devices:
    """Which device each row is from, or with `is_tag`, which signal: a historian writes a row for each value."""

    def __init__(self, header: Header, named: list[int], is_tag: bool) -> None:
        # A tag may be spread over a station's column and a signal's. Its number or GUID adds nothing to those.
        worded = [k for k in named if _holds_words(header, k) and not naming.GUID.search(header.sample[0][k])]
        self.columns = (worded or named[:1]) if is_tag else named[:1]
        self._may_count_rows = [key(header.names[k]) for k in self.columns] == ["id"]
        self._codes: dict[str, int] = {}
        self._of_rows = [np.empty(0, np.int16)]

    def add(self, columns: list[pa.ChunkedArray], kept: np.ndarray) -> None:
        if not columns:
            return
        (names, index), *others = map(coded, columns)
        for words, which in others:
            pairs, index = np.unique(index.astype(np.int64) * len(words) + which, return_inverse=True)
            names = [f"{names[pair // len(words)]} {words[pair % len(words)]}" for pair in pairs]
        codes = np.full(len(names), MAX_DEVICES, np.int16)
        for k in np.unique(index[kept]):
            if len(self._codes) <= MAX_DEVICES:
                codes[k] = self._codes.setdefault(tidy(names[k]), len(self._codes))
        self._of_rows.append(codes[index[kept]])

    def by_tag(self, series: Series, reading: Reading) -> list[Series]:
        if len(self._codes) > MAX_DEVICES:
            raise BadInput(f"{series.path}: its rows are of too many tags; the limit is {MAX_DEVICES:,}")
        described = [dialects.describe(tag or "no tag", tagged=True) for tag in self._codes]
        channels, parts = naming.complete(described, by_position=False), self._parts(series)
        return [replace(parts[k], channels=[channels[k]]) for k in reading.choose(series.path, channels) if k in parts]

    def by_device(self, series: Series) -> list[Series]:
        """A column that is only called ID names devices if the times repeat. Otherwise it numbers the rows."""
        numbers_rows = self._may_count_rows and len(np.unique(series.time_s)) > 0.75 * len(series.time_s)
        if len(self._codes) < 2 or numbers_rows:
            return [series]
        if len(self._codes) > MAX_DEVICES or len(self._codes) * len(series.channels) > MAX_CHANNELS:
            raise BadInput(f"{series.path}: its rows are of too many devices; the limit is {MAX_DEVICES:,}")
        names = list(self._codes)
        return [replace(p, channels=[c.at(names[k]) for c in p.channels]) for k, p in self._parts(series).items()]

    def _parts(self, series: Series) -> dict[int, Series]:
        codes = np.concatenate(self._of_rows)
        order = np.argsort(codes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        return {int(codes[rows[0]]): replace(series, rows=rows, time_s=series.time_s[rows]) for rows in groups}
