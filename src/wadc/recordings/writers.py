"""Writes phasor data as JSIS CSV, COMTRADE and Parquet, piece by piece, for other tools and for `wadc modes`."""

import csv
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wadc.support.errors import JobFailed
from wadc.support.names import numbered_apart
from wadc.support.outputs import writing
from wadc.support.text import tidy, utc

EXPORT_VERSION = 1
EXPORT_MARK = f"wadc export {EXPORT_VERSION}"
STAT_ABSENT = 0x8000
QUALITY_BITS = ["TQ_CNT0", "TQ_CNT1", "TQ_CNT2", "TQ_CNT3", "TQ_LSPND", "TQ_LSOCC", "TQ_LSDIR", *["RSV"] * 9]
STAT_BITS = [
    *("TRG1", "TRG2", "TRG3", "TRG4", "UNLK1", "UNLK2", "SEC1", "SEC2"),
    *("SEC3", "SEC4", "CFGCH", "PMUTR", "SORT", "SYNC", "PMUERR", "DTVLD"),
]
COMTRADE_PARTS = {"VPM": "m", "IPM": "m", "VPA": "a", "IPA": "a", "F": "F", "DF": "dF", "A": ""}
COMTRADE_PHASES = {"positive": "P", "negative": "-", "zero": "0", "A": "A", "B": "B", "C": "C"}
UNKNOWN_PHASE = "X"  # which no reader takes for a phase, while "m" and "a" still pair the channels
VALUES_AT_ONCE = 1_000_000  # that are turned into text

PhasorValues = np.ndarray | tuple[np.ndarray, np.ndarray]  # complex; or magnitudes, and angles in radians


@dataclass(frozen=True)
class StationSeries:
    """One station's samples, each array as long as the times. NaN is "no data"."""

    name: str
    voltages_v: Mapping[str, PhasorValues] = field(default_factory=dict)  # by phasor name
    currents_a: Mapping[str, PhasorValues] = field(default_factory=dict)
    frequency_hz: np.ndarray | None = None
    stat: np.ndarray | None = None
    analogs: Mapping[str, tuple[str, np.ndarray]] = field(default_factory=dict)  # name -> unit, values
    rocof_hz_s: np.ndarray | None = None
    digitals: Mapping[str, tuple[Sequence[str], np.ndarray]] = field(default_factory=dict)  # name -> bits' names, words
    time_flags: np.ndarray | None = None  # FRACSEC's top byte
    components: Mapping[str, str] = field(default_factory=dict)  # by phasor, where known: "positive", "A"...


class _Column(NamedTuple):
    name: str
    type: str
    unit: str
    values: np.ndarray
    phase: str = ""  # of a phasor, as COMTRADE has it


Append = Callable[[np.ndarray, Sequence[StationSeries]], None]  # times, and the same stations and channels each time


def write_csv(path: Path, time_s: np.ndarray, stations: Sequence[StationSeries]) -> None:
    """With nine digits, so that an event record exports as it always has."""
    with csv_writer(path, "%.9g") as append:
        append(time_s, stations)


def write_comtrade(
    path: Path,
    time_s: np.ndarray,
    stations: Sequence[StationSeries],
    *,
    nominal_hz: float,
    trigger_s: float | None = None,
) -> tuple[Path, Path]:
    with comtrade_writer(path, float(np.ptp(time_s)), nominal_hz, trigger_s) as append:
        append(time_s, stations)
    return comtrade_paths(path)


@contextmanager
def csv_writer(path: Path, number_format: str = "") -> Iterator[Append]:
    """Four header rows (names, types, units, descriptions), then a row for each instant with its time in UTC.

    Without `number_format`, each number takes the fewest digits that give it back, which is much faster to write.
    """
    import pyarrow as pa
    import pyarrow.csv

    options, has_header = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"), False

    def append(time_s: np.ndarray, stations: Sequence[StationSeries]) -> None:
        nonlocal has_header
        columns = _table_columns(stations)
        if not has_header:
            names, text, has_header = [as_text(column.name) for column in columns], io.StringIO(), True
            types, units = [column.type for column in columns], [as_text(column.unit) for column in columns]
            csv.writer(text).writerows([["Time", *names], ["T", *types], ["UTC", *units], [EXPORT_MARK, *names]])
            write(text.getvalue().encode())
        stamps = np.datetime_as_string(_microseconds(time_s).view("datetime64[us]"), timezone="UTC").astype("S27")
        arrays = [_arrow(stamps, pa.binary(27)).cast(pa.string())]
        for column in columns:
            arrays.append(
                pa.array(np.char.mod(number_format, column.values)) if number_format else _arrow(column.values)
            )
        for rows in pa.table(arrays, [""] * len(arrays)).to_batches(max(VALUES_AT_ONCE // len(arrays), 256)):
            pyarrow.csv.write_csv(rows, lines := io.BytesIO(), options)
            write(lines.getvalue().replace(b"nan", b"NaN").replace(b"\n", b"\r\n"))

    with writing(path, b"Time,") as file:
        write = _blaming(path, file.write)
        yield append


@contextmanager
def parquet_writer(path: Path) -> Iterator[Append]:
    """The columns of the CSV, each with its unit at the end of its name."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    writers: list[pq.ParquetWriter] = []

    def append(time_s: np.ndarray, stations: Sequence[StationSeries]) -> None:
        columns = _table_columns(stations)
        names = numbered_apart(["time", *(tidy(f"{c.name}_{c.unit}" if c.unit else c.name) for c in columns)])
        arrays = [_arrow(_microseconds(time_s), pa.timestamp("us", "UTC")), *(_arrow(c.values) for c in columns)]
        rows = pa.table(arrays, names, metadata={"format": EXPORT_MARK})
        if not writers:
            options = {"compression": "zstd", "use_dictionary": False, "write_statistics": ["time"]}
            writers.append(pq.ParquetWriter(file, rows.schema, **options))
        writers[0].write_table(rows)

    with writing(path, b"PAR1") as file:
        try:
            yield _blaming(path, append)
        finally:
            for writer in writers:
                _blaming(path, writer.close)()


def comtrade_paths(path: Path) -> tuple[Path, Path]:
    stem = path.with_suffix("") if path.suffix.lower() in (".cfg", ".dat") else path
    return Path(f"{stem}.cfg"), Path(f"{stem}.dat")


@contextmanager
def comtrade_writer(path: Path, span_s: float, nominal_hz: float, trigger_s: float | None = None) -> Iterator[Append]:
    """COMTRADE 2013 with float32 samples, in its schema for phasors. No time is over `span_s` after the first."""
    tick_us = int(span_s * 1e6 // 0xFFFFFFFE) + 1  # 32 bits of microseconds end after 71 minutes
    lines: list[str] = []
    count, first_s = 0, 0.0

    def append(time_s: np.ndarray, stations: Sequence[StationSeries]) -> None:
        nonlocal count, first_s
        columns = [column for station in stations for column in columns_of(station, degrees=False)]
        words = _comtrade_words(stations, len(time_s))
        if not count:
            first_s = float(time_s[0])
            lines.extend(_comtrade_channels(columns, [bit for bits, _ in words for bit in bits]))
        fields = [("number", "<u4"), ("ticks", "<u4"), ("analogs", "<f4", (len(columns),))]
        records = np.zeros(len(time_s), [*fields, ("words", "<u2", (len(words),))])
        records["number"] = count + np.arange(1, len(time_s) + 1)
        records["ticks"] = np.round((np.asarray(time_s) - first_s) * 1e6 / tick_us)
        for index, column in enumerate(columns):
            records["analogs"][:, index] = column.values
        for index, (_, values) in enumerate(words):
            records["words"][:, index] = values
        count += len(time_s)
        dat.write(records.data)

    cfg_path, dat_path = comtrade_paths(path)
    with writing(cfg_path, b"wadc,") as cfg, writing(dat_path, (1).to_bytes(4, "little")) as dat:
        yield _blaming(dat_path, append)
        # No fixed rate is stated, so that every reader follows the timestamps across gaps.
        lines += [f"{nominal_hz:g}", "0", f"0,{count}"]
        lines += [utc(at_s, "%d/%m/%Y,%H:%M:%S.%f") for at_s in (first_s, first_s if trigger_s is None else trigger_s)]
        _blaming(cfg_path, cfg.write)("\r\n".join([*lines, "FLOAT32", str(tick_us), "0,0", "0,0", ""]).encode())
        _blaming(dat_path, dat.flush)()
        if cfg_path.is_file():  # an earlier one must never be seen beside the new samples
            cfg_path.resolve().unlink()


def columns_of(station: StationSeries, *, degrees: bool) -> list[_Column]:
    """Its measurements, without STAT and the digital words."""
    columns = []
    for letter, unit, phasors in (("V", "V", station.voltages_v), ("I", "A", station.currents_a)):
        for name, phasor in phasors.items():
            magnitude, angle = phasor if isinstance(phasor, tuple) else (np.abs(phasor), np.angle(phasor))
            stem, angle = f"{station.name}.{name}", np.degrees(angle) if degrees else angle
            phase = COMTRADE_PHASES.get(station.components.get(name, ""), UNKNOWN_PHASE)
            columns.append(_Column(f"{stem}.MAG", f"{letter}PM", unit, magnitude, phase))
            columns.append(_Column(f"{stem}.ANG", f"{letter}PA", "deg" if degrees else "rad", angle, phase))
    if station.frequency_hz is not None:
        columns.append(_Column(f"{station.name}.FREQ", "F", "Hz", station.frequency_hz))
    if station.rocof_hz_s is not None:
        columns.append(_Column(f"{station.name}.ROCOF", "DF", "Hz/s", station.rocof_hz_s))
    return columns + [_Column(f"{station.name}.{name}", "A", *analog) for name, analog in station.analogs.items()]


def _table_columns(stations: Sequence[StationSeries]) -> list[_Column]:
    """A name that repeats gets a number, as when a device calls an analog STAT."""
    columns = []
    for station in stations:
        columns += columns_of(station, degrees=True)
        if station.stat is not None:
            columns.append(_Column(f"{station.name}.STAT", "STAT", "", station.stat))
        columns += [_Column(f"{station.name}.{name}", "D", "", words) for name, (_, words) in station.digitals.items()]
    names = numbered_apart(tidy(column.name) for column in columns)
    return [column._replace(name=name) for column, name in zip(columns, names, strict=True)]


def _comtrade_words(stations: Sequence[StationSeries], rows: int) -> list[tuple[list[str], np.ndarray]]:
    """The worst time quality, each station's STAT, then their digital words: the bits' names, and the values."""
    flags = np.fmax.reduce([np.zeros(rows), *(each.time_flags for each in stations if each.time_flags is not None)])
    words = [([f"{name},T{bit + 1}" for bit, name in enumerate(QUALITY_BITS)], flags)]
    for station in stations:
        if station.stat is not None:
            bits = [f"{_field(station.name)}:{name},S{bit:X}" for bit, name in enumerate(STAT_BITS)]
            words.append((bits, np.nan_to_num(station.stat, nan=STAT_ABSENT)))
    for station in stations:
        for word, (names, values) in station.digitals.items():
            named = [name or f"{word} bit {bit}" for bit, name in enumerate([*names, *[""] * 16][:16])]
            words.append(([_field(f"{station.name}:{name}") + "," for name in named], np.nan_to_num(values)))
    return words


def _comtrade_channels(columns: list[_Column], digitals: list[str]) -> Iterator[str]:
    yield f"wadc,{EXPORT_MARK},2013"
    yield f"{len(columns) + len(digitals)},{len(columns)}A,{len(digitals)}D"
    names = numbered_apart(_field(column.name) for column in columns)
    for number, (column, name) in enumerate(zip(columns, names, strict=True), 1):
        described = f"{name},{column.phase}{COMTRADE_PARTS[column.type]},,{_field(column.unit)}"
        yield f"{number},{described},1,0,0,-3.4028235E38,3.4028235E38,1,1,P"
    yield from (f"{number},{digital},,0" for number, digital in enumerate(digitals, 1))


def _microseconds(time_s: np.ndarray) -> np.ndarray:
    return np.round(np.asarray(time_s) * 1e6).astype(np.int64)


def _arrow(values: np.ndarray, kind: Any = None) -> Any:
    """`pyarrow.array` would import pandas, which takes as long as a small export."""
    import pyarrow as pa

    buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(kind or pa.from_numpy_dtype(values.dtype), len(values), buffers)


def as_text(name: str) -> str:
    """Keeps a spreadsheet from taking a device's name for a formula."""
    name = tidy(name)
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def _field(name: str) -> str:
    return tidy(name).replace(",", " ")


def _blaming(path: Path, write: Callable[..., Any]) -> Callable[..., Any]:
    """Several files are written at once, so an error is given its file's name where it arises."""

    def guarded(*arguments: Any) -> Any:
        try:
            return write(*arguments)
        except OSError as error:
            raise JobFailed(f"{path}: cannot write it: {error.strerror or error}") from None

    return guarded
