"""Writes phasor data as JSIS CSV and as COMTRADE, for other tools and for `wadc modes`."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wadc.recordings.formats.column import STAT_ABSENT, tidy
from wadc.recordings.formats.reading import EXPORT_MARK
from wadc.support.errors import BadInput
from wadc.support.text import utc

ROWS_AT_ONCE = 2000
QUALITY_BITS = ["TQ_CNT0", "TQ_CNT1", "TQ_CNT2", "TQ_CNT3", "TQ_LSPND", "TQ_LSOCC", "TQ_LSDIR", *["RSV"] * 9]
STAT_BITS = [
    *("TRG1", "TRG2", "TRG3", "TRG4", "UNLK1", "UNLK2", "SEC1", "SEC2"),
    *("SEC3", "SEC4", "CFGCH", "PMUTR", "SORT", "SYNC", "PMUERR", "DTVLD"),
]
COMTRADE_PHASES = {"VPM": "Pm", "IPM": "Pm", "VPA": "Pa", "IPA": "Pa", "F": "F", "A": ""}


@dataclass(frozen=True)
class StationSeries:
    """One station's samples, each array as long as the times. NaN is "no data"."""

    name: str
    voltages_v: Mapping[str, np.ndarray] = field(default_factory=dict)  # complex, by phasor name
    currents_a: Mapping[str, np.ndarray] = field(default_factory=dict)
    frequency_hz: np.ndarray | None = None
    stat: np.ndarray | None = None
    analogs: Mapping[str, tuple[str, np.ndarray]] = field(default_factory=dict)  # name -> unit, values


class _Column(NamedTuple):
    name: str
    type: str
    unit: str
    values: np.ndarray


def write_csv(path: Path, time_s: np.ndarray, stations: Sequence[StationSeries]) -> None:
    """Four header rows (names, types, units, descriptions), then a row for each instant with its time in UTC."""
    columns = []
    for station in stations:
        columns += columns_of(station, degrees=True)
        if station.stat is not None:
            columns.append(_Column(f"{station.name}.STAT", "STAT", "", station.stat))
    names = [_as_text(column.name) for column in columns]
    stamps = np.round(np.asarray(time_s) * 1e6).astype("datetime64[us]")
    with _writing(path), path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["Time", *names])
        writer.writerow(["T", *(column.type for column in columns)])
        writer.writerow(["UTC", *(_as_text(column.unit) for column in columns)])
        writer.writerow([EXPORT_MARK, *names])
        for first in range(0, len(stamps), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            values = np.column_stack([column.values[rows] for column in columns]).tolist()
            for stamp, row in zip(np.datetime_as_string(stamps[rows]), values, strict=True):
                writer.writerow([f"{stamp}Z", *(f"{value:.9g}" if value == value else "NaN" for value in row)])


def write_comtrade(
    path: Path,
    time_s: np.ndarray,
    stations: Sequence[StationSeries],
    *,
    nominal_hz: float,
    trigger_s: float | None = None,
) -> tuple[Path, Path]:
    """COMTRADE 2013 with float32 samples, in its schema for phasors. Returns the paths of the CFG and the DAT."""
    stem = path.with_suffix("") if path.suffix.lower() in (".cfg", ".dat") else path
    cfg_path, dat_path = Path(f"{stem}.cfg"), Path(f"{stem}.dat")
    columns = [column for station in stations for column in columns_of(station, degrees=False)]
    stats = {station.name: station.stat for station in stations if station.stat is not None}
    elapsed_us = (np.asarray(time_s) - time_s[0]) * 1e6
    tick_us = int(elapsed_us.max() // 0xFFFFFFFE) + 1  # 32 bits of microseconds end after 71 minutes

    fields = [("number", "<u4"), ("ticks", "<u4"), ("analogs", "<f4", (len(columns),)), ("quality", "<u2")]
    records = np.zeros(len(time_s), [*fields, ("stats", "<u2", (len(stats),))])
    records["number"] = np.arange(1, len(time_s) + 1)
    records["ticks"] = np.round(elapsed_us / tick_us)
    for index, column in enumerate(columns):
        records["analogs"][:, index] = column.values
    for index, stat in enumerate(stats.values()):
        records["stats"][:, index] = np.nan_to_num(stat, nan=STAT_ABSENT)

    digitals = [f"{name},T{bit + 1}" for bit, name in enumerate(QUALITY_BITS)]
    digitals += [f"{_field(station)}:{name},S{bit:X}" for station in stats for bit, name in enumerate(STAT_BITS)]
    lines = [f"wadc,{EXPORT_MARK},2013", f"{len(columns) + len(digitals)},{len(columns)}A,{len(digitals)}D"]
    for number, column in enumerate(columns, 1):
        described = f"{_field(column.name)},{COMTRADE_PHASES[column.type]},,{_field(column.unit)}"
        lines.append(f"{number},{described},1,0,0,-3.4028235E38,3.4028235E38,1,1,P")
    lines += [f"{number},{digital},,0" for number, digital in enumerate(digitals, 1)]
    # No fixed rate is stated, so that every reader follows the timestamps across gaps.
    lines += [f"{nominal_hz:g}", "0", f"0,{len(time_s)}"]
    for moment_s in (time_s[0], time_s[0] if trigger_s is None else trigger_s):
        lines.append(utc(moment_s, "%d/%m/%Y,%H:%M:%S.%f"))
    lines += ["FLOAT32", str(tick_us), "0,0", "0,0"]
    with _writing(cfg_path):
        cfg_path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\r\n")
    with _writing(dat_path):
        records.tofile(dat_path)
    return cfg_path, dat_path


def columns_of(station: StationSeries, *, degrees: bool) -> list[_Column]:
    columns = []
    for letter, unit, phasors in (("V", "V", station.voltages_v), ("I", "A", station.currents_a)):
        for name, phasor in phasors.items():
            stem, angle = f"{station.name}.{name}", np.angle(phasor, deg=degrees)
            columns.append(_Column(f"{stem}.MAG", f"{letter}PM", unit, np.abs(phasor)))
            columns.append(_Column(f"{stem}.ANG", f"{letter}PA", "deg" if degrees else "rad", angle))
    if station.frequency_hz is not None:
        columns.append(_Column(f"{station.name}.FREQ", "F", "Hz", station.frequency_hz))
    return columns + [_Column(f"{station.name}.{name}", "A", *analog) for name, analog in station.analogs.items()]


def _as_text(name: str) -> str:
    """Keeps a spreadsheet from taking a device's name for a formula."""
    name = tidy(name)
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def _field(name: str) -> str:
    return tidy(name).replace(",", " ")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadInput(f"{path}: cannot write it: {error.strerror}") from None
