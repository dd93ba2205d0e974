"""A MATLAB workspace as tables: one for each vector of times, with the arrays that have its length."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from wadc.recordings.readers import matfile, modelica
from wadc.recordings.readers.column import listed
from wadc.recordings.readers.reading import NoRecording, Reading, check_width
from wadc.recordings.readers.stamps import is_stamp
from wadc.recordings.readers.table import Table, to_arrow, whole_table
from wadc.recordings.readers.time_columns import is_time_name, rises_evenly

TIME_BASE_NAME = re.compile(r"(t|time)(_\w+|\d+|vec|[A-Z]\w*)|\w+_(t|time)|\w*Time|dn|tt|dates|times|timestamps")
RATE_NAME, STEP_NAME = re.compile(r"fs|rate|fps|sampl\w*(rate|freq\w*)", re.I), re.compile(r"tstep|dt|ts", re.I)
LABEL_FIELDS = ("name", "label", "station", "id")  # which name an element of a struct array
DSI_VARIABLES = ("PSMsigsX", "chankeyX", "namesX", "tstep")  # the toolbox's other variables are its own
LEAST_ROWS = 20  # a shorter array beside a recording holds parameters, or the times of switching

Arrays = dict[str, np.ndarray]


def matlab_tables(path: Path, file: io.BufferedReader, reading: Reading) -> list[Table]:
    variables, format = matfile.load(path, file), "MATLAB"
    if modelica.is_result(variables):
        return [modelica.result_table(path, variables, reading)]
    if "PSMsigsX" in variables:
        variables, format = {name: variables[name] for name in DSI_VARIABLES if name in variables}, "DSI Toolbox"
    only, *others = variables.values() or [None]
    arrays = dict(_flat(only if isinstance(only, dict) and not others else variables))  # one struct needs no name
    signals = {name: a for name, a in arrays.items() if a.dtype.kind in "iufc" and a.size > 1}
    if not signals:
        raise NoRecording(f"{path}: it has no vector or matrix of numbers. Save tables and timeseries as matrices")
    least_rows = min(LEAST_ROWS, max(max(a.shape) for a in signals.values()))
    signals = {name: a for name, a in signals.items() if max(a.shape) >= least_rows}
    groups = _by_time_base(arrays, signals, reading.options.time_column, least_rows)
    used = {name for _, members in groups for name in members}
    if untimed := [name for name, a in signals.items() if name not in used and not _is_time(name, a) and _varies(a)]:
        reading.note(path, f"left out: {listed(untimed)}, since no vector of times has the same length.")
    return [whole_table(path, format, _columns(path, time, members, arrays, reading)) for time, members in groups]


def _flat(value: Any, name: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Every array inside structs and cells, under a name like pmu.north.freq."""
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flat(inner, name if field == "values" and name else f"{name}.{field}".lstrip("."))
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        yield from _flat_elements(value if isinstance(value, list) else list(value.ravel()), name)
    elif isinstance(value, np.ndarray | np.generic | str | int | float):
        yield name, np.asarray(value)


def _flat_elements(elements: list[Any], name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Of a cell array or a struct array. Where each element has single values, the elements are rows."""
    if elements and all(map(np.isscalar, elements)):
        yield name, np.array(elements)
    elif len(elements) >= LEAST_ROWS and all(_is_row(element, elements[0]) for element in elements):
        for field in elements[0]:
            yield from _flat([e[field] if np.size(e[field]) else np.nan for e in elements], f"{name}.{field}")
    else:
        labels = list(map(_label, elements))
        named = all(labels) and len(set(labels)) == len(labels)
        for number, (element, label) in enumerate(zip(elements, labels, strict=True), 1):
            yield from _flat(element, f"{name.rpartition('.')[0]}.{label}".lstrip(".") if named else f"{name}{number}")


def _is_row(element: Any, first: Any) -> bool:
    if not isinstance(element, dict) or element.keys() != first.keys():
        return False
    return all(np.isscalar(value) or getattr(value, "size", None) == 0 for value in element.values())


def _label(element: Any) -> str:
    fields = element.items() if isinstance(element, dict) else ()
    return next((value for field, value in fields if field.casefold() in LABEL_FIELDS and isinstance(value, str)), "")


def _by_time_base(
    arrays: Arrays, signals: Arrays, chosen: str | None, least_rows: int
) -> list[tuple[np.ndarray | None, Arrays]]:
    """Each vector of times with its signals. None stands for times that are among the signals' columns, or absent."""
    times = {name: a for name, a in arrays.items() if (name == chosen or _is_time(name, a)) and a.ndim}
    times = {name: a for name, a in times.items() if len(a) >= least_rows}
    members: dict[str, Arrays] = defaultdict(dict)
    untimed: Arrays = {}
    for name, array in signals.items():
        if name not in times:
            base = _nearest(name, [base for base in times if len(times[base]) in array.shape])
            (members[base] if base else untimed)[name] = array
    groups: list[tuple[np.ndarray | None, Arrays]] = [(times[base], own) for base, own in members.items()]
    # A matrix may have its own times in its first column, and the arrays that are left may share a rate.
    for name in [name for name, a in untimed.items() if a.ndim == 2 and rises_evenly(_rows(a, max(a.shape))[0].real)]:
        groups.append((None, {name: untimed.pop(name)}))
    if untimed and not any(_varies(a) for _, own in groups for a in own.values()):
        length = max(max(array.shape) for array in untimed.values())
        longest = {name: array for name, array in untimed.items() if length in array.shape}
        groups.append((_from_rate(arrays, length), longest))
    # A simulator also saves the arrays of models that were not in use.
    return [group for group in groups if any(map(_varies, group[1].values()))] or groups


def _is_time(name: str, array: np.ndarray) -> bool:
    if array.dtype.kind == "U":
        return array.ndim == 1 and len(array) > 1 and is_stamp(array[0])
    field = name.rpartition(".")[2]
    if array.dtype.kind not in "iuf" or array.size < 2 or not (is_time_name(field) or TIME_BASE_NAME.fullmatch(field)):
        return False
    is_date_vector = array.ndim == 2 and array.shape[1] == 6 and array[0, 0] > 1970
    rises = array.ndim == 1 and np.mean(array[1:] < array[:-1]) < 0.1 and np.nanmax(array) > np.nanmin(array)
    return bool(is_date_vector or rises)


def _varies(array: np.ndarray) -> bool:
    rows = _rows(array, max(array.shape))
    return bool((rows != rows[:, :1]).any() and np.isfinite(rows).any())


def _nearest(name: str, others: list[str]) -> str | None:
    """The one in the same struct, or else with the same ending, as t2 is for y2."""

    def likeness(other: str) -> tuple[bool, int, bool]:
        scope = other.removesuffix(other.rpartition(".")[2])
        ending = re.search(r"(\d+|_[^\W_]+)$", other)
        shares_scope = name.startswith(scope)
        return shares_scope, len(scope) * shares_scope, name.endswith(ending[0]) if ending else False

    return max(others, key=likeness, default=None)


def _from_rate(arrays: Arrays, length: int) -> np.ndarray | None:
    for name, value in arrays.items():
        is_rate, is_step = (pattern.fullmatch(name.rpartition(".")[2]) for pattern in (RATE_NAME, STEP_NAME))
        if (is_rate or is_step) and value.size == 1 and value.dtype.kind in "iuf" and value > 0:
            return np.asarray(np.arange(length) * (1 / value.item() if is_rate else value.item()))
    return None


def _rows(array: np.ndarray, length: int) -> np.ndarray:
    """[signals, samples]."""
    return np.moveaxis(array, array.shape.index(length), -1).reshape(-1, length)


def _columns(path: Path, time: np.ndarray | None, members: Arrays, arrays: Arrays, reading: Reading) -> pa.Table:
    """A list of texts that fits a matrix names its columns."""
    length = max(next(iter(members.values())).shape) if time is None else len(time)
    check_width(path, sum(array.size // length for array in members.values()))
    lists = {name: a for name, a in arrays.items() if a.dtype.kind == "U" and a.ndim == 1}
    columns: list[tuple[str, np.ndarray]] = []
    for variable, array in members.items():
        rows = _rows(array, length)
        given = _nearest(variable, [name for name, labels in lists.items() if len(labels) == len(rows) > 1])
        labels = lists[given] if given else [""] if len(rows) == 1 else map(str, range(1, len(rows) + 1))
        for label, row in zip(labels, rows, strict=True):
            # The DSI Toolbox numbers its channels, as in '%   3  MALN VAngL'; the L is for 'local'.
            label = re.sub(r"^%\s*\d+\s+|(?:(?<=Ang)|(?<=Freq))L\s*$", "", label)
            name = label if given and len(members) == 1 else f"{variable} {label}".strip()
            is_complex = row.dtype.kind == "c"
            columns += [(f"{name} real", row.real), (f"{name} imaginary", row.imag)] if is_complex else [(name, row)]
    if time is not None:
        headings = ("year", "month", "day", "hour", "minute", "second") if time.ndim == 2 else ("Time",)
        headings = (reading.options.time_column,) if reading.options.time_column in arrays else headings
        columns = [*zip(headings, np.atleast_2d(time.T), strict=False), *columns]
    elif rises_evenly(columns[0][1]) and not reading.options.time_column and not is_time_name(columns[0][0]):
        columns[0] = "Time", columns[0][1]
    typed = [pa.array(row) if row.dtype.kind == "U" else to_arrow(row) for _, row in columns]
    return pa.Table.from_arrays(typed, [name for name, _ in columns])
