"""Workbooks, MATLAB files and Parquet. Libraries open them, and each sheet is then read as a text table is."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from wadc.recordings.readers.clock import is_time_name
from wadc.recordings.readers.column import shown
from wadc.recordings.readers.reading import NoRecording, Reading, Series
from wadc.recordings.readers.table import read_table
from wadc.recordings.readers.unpack import Lines
from wadc.support.errors import BadInput, JobFailed

MAX_BYTES = 500_000_000  # of a file that is read whole, and of what it unpacks to
VALUES_AT_ONCE = 100_000
RATE_NAME, STEP_NAME = re.compile(r"fs|rate|sampl\w*rate", re.I), re.compile(r"tstep|dt|ts", re.I)


def read_workbook(path: Path, file: io.BufferedReader, reading: Reading) -> list[Series]:
    import pandas

    content = whole(path, file)
    with _by_library(path, "a workbook"):
        sheets = pandas.read_excel(content, sheet_name=None, header=None, dtype=object, na_filter=False)
    found, refusals = [], {}
    for name, sheet in sheets.items():
        title = name if len(sheets) > 1 and not re.fullmatch(r"\D+\d", name) else None  # Sheet1 says nothing
        try:
            every = read_table(path, _csv(sheet.to_numpy().tolist()), reading, title)
            found += [replace(each, format="workbook", label=name if len(sheets) > 1 else "") for each in every]
        except NoRecording as refusal:
            refusals[name] = refusal
    if not found:
        raise next(iter(refusals.values()), NoRecording(f"{path}: the workbook has no sheet"))
    for name in (name for name in refusals if sheets[name].size):
        reading.note(path, f"the sheet {shown(name)} holds no recording, and was left out.")
    return found


def read_parquet(path: Path, file: io.BufferedReader, reading: Reading) -> list[Series]:
    from pyarrow import parquet

    def blocks() -> Iterator[str]:
        with _by_library(path, "Parquet"):
            table = parquet.ParquetFile(path if path.is_file() and path.suffix != ".gz" else whole(path, file))
            rows = max(50, VALUES_AT_ONCE // max(1, len(table.schema_arrow)))
            for number, batch in enumerate(table.iter_batches(rows, use_threads=False)):
                for k, column in enumerate(batch.schema):
                    if pa.types.is_duration(column.type):  # which would be written as a bare count
                        batch = batch.set_column(k, f"{column.name} ({column.type.unit})", batch[k])
                text = io.BytesIO()
                arrow_csv.write_csv(batch, text, arrow_csv.WriteOptions(include_header=not number))
                yield text.getvalue().decode(errors="replace")

    return [replace(series, format="Parquet") for series in read_table(path, Lines(path, blocks()), reading)]


def read_matlab(path: Path, file: io.BufferedReader, reading: Reading) -> list[Series]:
    from scipy.io import loadmat, whosmat

    if file.peek().startswith(b"MATLAB 7.3"):
        raise NoRecording(f"{path}: wadc does not read MATLAB's version 7.3. Save it again with the flag -v7")
    content = whole(path, file)
    with _by_library(path, "a MATLAB file"):
        if sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(content)) > MAX_BYTES:
            raise _too_large(path)
        variables = dict(_flat(loadmat(content, simplify_cells=True)))
    is_dsi = "PSMsigsX" in variables
    if is_dsi:  # its other variables are the toolbox's own
        variables = {name: variables[name] for name in ("PSMsigsX", "chankeyX", "namesX", "tstep") if name in variables}
    names, columns = _matlab_columns(path, variables)
    if not any(map(is_time_name, names)) and not reading.options.time_column:
        names, columns = _with_time(names, columns, variables)
    table = np.column_stack(columns)
    every = read_table(path, _csv(chain([names], (row.tolist() for row in table))), reading)
    return [replace(series, format="DSI Toolbox" if is_dsi else "MATLAB") for series in every]


def _flat(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{name}." if len(struct) > 4 or prefix else "")  # three entries are SciPy's
        elif not name.startswith("__") and not isinstance(value, list):
            yield prefix + name, np.asarray(value)


def _matlab_columns(path: Path, variables: dict[str, np.ndarray]) -> tuple[list[str], list[np.ndarray]]:
    """All the vectors and matrices of the greatest length. A list of texts that fits a matrix names its columns."""
    numeric = {name: a for name, a in variables.items() if a.dtype.kind in "iufc" and a.ndim in (1, 2) and a.size > 1}
    if not numeric:
        raise NoRecording(f"{path}: it has no vector or matrix of numbers. Save tables and timeseries as matrices")
    length = max(max(array.shape) for array in numeric.values())
    texts = [a.tolist() for a in variables.values() if a.ndim == 1 and all(isinstance(x, str) for x in a)]
    arrays = {name: np.atleast_2d(a.T if len(a) == length else a) for name, a in numeric.items() if length in a.shape}
    signals = [name for name in arrays if not is_time_name(name)]
    names, columns = [], []
    for variable, rows in arrays.items():
        numbered = [""] if len(rows) == 1 else [str(k + 1) for k in range(len(rows))]
        given = next((labels for labels in texts if len(labels) == len(rows) > 1), None)
        for label, row in zip(given or numbered, rows, strict=True):
            # The DSI Toolbox numbers its channels, as in '%   3  MALN VAngL'; the L is for 'local'.
            label = re.sub(r"^%\s*\d+\s+|(?:(?<=Ang)|(?<=Freq))L\s*$", "", label)
            name = label if given and len(signals) == 1 else f"{variable} {label}".strip()
            names += [f"{name} real", f"{name} imaginary"] if row.dtype.kind == "c" else [name]
            columns += [row.real, row.imag] if row.dtype.kind == "c" else [row]
    return names, columns


def _with_time(
    names: list[str], columns: list[np.ndarray], variables: dict[str, np.ndarray]
) -> tuple[list[str], list[np.ndarray]]:
    """From a first column that rises evenly, or else from a scalar like `fs` or `tstep`."""
    steps = np.diff(columns[0].astype(float))
    if steps.min() >= 0 and steps.std() < 0.5 * steps.mean() and not (steps == 1).all():
        return ["Time", *names[1:]], columns
    for name, value in variables.items():
        is_rate, is_step = (pattern.fullmatch(name.rpartition(".")[2]) for pattern in (RATE_NAME, STEP_NAME))
        if (is_rate or is_step) and value.size == 1 and value.dtype.kind in "iuf" and value > 0:
            step_s = 1 / value.item() if is_rate else value.item()
            return ["Time", *names], [step_s * np.arange(len(columns[0])), *columns]
    return names, columns


def _csv(rows: Iterable[list[Any]]) -> Lines:
    def blocks(rest: Iterator[list[Any]]) -> Iterator[str]:
        while some := list(islice(rest, 500)):
            text = io.StringIO()
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(some)
            yield text.getvalue()

    return Lines(Path(), blocks(iter(rows)))


def whole(path: Path, file: io.BufferedReader) -> io.BytesIO:
    content = io.BytesIO()
    while content.tell() <= MAX_BYTES and content.write(file.read(1 << 24)):
        pass
    size = content.tell()
    if zipfile.is_zipfile(content):
        with _by_library(path, "a workbook"):
            size = sum(member.file_size for member in zipfile.ZipFile(content).infolist())
    if size > MAX_BYTES:
        raise _too_large(path)
    content.seek(0)
    return content


def _too_large(path: Path) -> BadInput:
    return BadInput(f"{path}: it holds more than {MAX_BYTES // 10**6} MB, the limit. Save it as CSV or Parquet")


@contextmanager
def _by_library(path: Path, kind: str) -> Iterator[None]:
    """These libraries meet a damaged file with any exception at all."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (BadInput, JobFailed):
        raise
    except Exception as error:
        raise BadInput(f"{path}: it cannot be read as {kind}: {shown(str(error) or repr(error))}") from None
