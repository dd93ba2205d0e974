"""A MATLAB workspace as tables: one for each vector of times, with the arrays that have its length."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from wadc.recordings.readers import matfile, modelica
from wadc.recordings.readers.column import listed
from wadc.recordings.readers.reading import NoRecording, Reading, check_width
from wadc.recordings.readers.stamps import DAYS_OF_1970, is_stamp
from wadc.recordings.readers.table import Table, to_arrow, whole_table
from wadc.recordings.readers.time_columns import DATE_VECTOR, is_time_name, rises_evenly

TIME_BASE_NAME = re.compile(r"(t|time)(_\w+|\d+|vec|[A-Z]\w*)|\w+_(t|time)|\w*Time|dn|tt|dates|times|timestamps")
RATE_NAME, STEP_NAME = re.compile(r"fs|rate|fps|sampl\w*(rate|freq\w*)", re.I), re.compile(r"tstep|dt|ts", re.I)
LABEL_FIELDS = ("name", "label", "station", "id")  # which name an element of a struct array
DSI_VARIABLES = ("PSMsigsX", "chankeyX", "namesX", "tstep")  # the toolbox's other variables are its own
LEAST_ROWS = 20  # a shorter array beside a recording holds parameters, or the times of switching

Arrays = dict[str, np.ndarray]


@dataclass
class _Group:
    """Arrays that share their times. Where `time` is empty, the times are among their own columns, or absent."""

    length: int
    time: Arrays  # by the headings of its columns
    signals: Arrays = field(default_factory=dict)

    def varies(self) -> bool:
        return any(map(_varies, self.signals.values()))


def matlab_tables(path: Path, file: io.BufferedReader, reading: Reading) -> list[Table]:
    variables, format = matfile.load(path, file), "MATLAB"
    if modelica.is_result(variables):
        return [modelica.result_table(path, variables, reading)]
    if "PSMsigsX" in variables:
        variables, format = {name: variables[name] for name in DSI_VARIABLES if name in variables}, "DSI Toolbox"
    only, *others = variables.values() or [None]
    arrays = dict(_flat(only if isinstance(only, dict) and not others else variables))  # one struct needs no name
    signals = {name: a for name, a in arrays.items() if a.dtype.kind in "iufc" and a.size > 1}
    least_rows = min(LEAST_ROWS, max((max(a.shape) for a in signals.values()), default=0))
    signals = {name: a for name, a in signals.items() if max(a.shape) >= least_rows}
    if not (groups := _by_time_base(arrays, signals, reading.options.time_column, least_rows)):
        raise NoRecording(f"{path}: it has no vector or matrix of numbers. Save tables and timeseries as matrices")
    used = {name for group in groups for name in group.signals} | {reading.options.time_column}
    if untimed := [name for name, a in signals.items() if name not in used and not _is_time(name, a) and _varies(a)]:
        reading.note(path, f"left out: {listed(untimed)}, since no vector of times has the same length.")
    return [whole_table(path, format, _columns(path, group, arrays)) for group in groups]


def _flat(value: Any, name: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Every array inside structs and cells, under a name like pmu.north.freq."""
    if isinstance(value, dict):
        for part, inner in value.items():  # Simulink keeps each signal in the field `values`
            yield from _flat(inner, name if part == "values" and name else f"{name}.{part}".lstrip("."))
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        yield from _flat_elements(value if isinstance(value, list) else list(value.ravel()), name)
    elif isinstance(value, np.ndarray | np.generic | str | int | float):
        yield name, np.asarray(value)


def _flat_elements(elements: list[Any], name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Of a cell array or a struct array. Where each element has single values, the elements are rows."""
    elements = [vars(e) if hasattr(e, "_fieldnames") else e for e in elements]  # SciPy leaves some structs as objects
    if elements and all(map(np.isscalar, elements)):
        yield name, np.array(elements)
    elif len(elements) >= LEAST_ROWS and all(_is_row(element, elements[0]) for element in elements):
        for part in elements[0]:
            yield from _flat([e[part] if np.size(e[part]) else np.nan for e in elements], f"{name}.{part}")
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
    return next((value for part, value in fields if part.casefold() in LABEL_FIELDS and isinstance(value, str)), "")


def _by_time_base(arrays: Arrays, signals: Arrays, chosen: str | None, least_rows: int) -> list[_Group]:
    """`chosen` is the variable that --time-column names."""
    times = {name: a for name, a in arrays.items() if a.ndim and (name == chosen or _is_time(name, a))}
    timed = {name: _Group(len(a), _headed(name, a, chosen)) for name, a in times.items() if len(a) >= least_rows}
    groups, step_s = list(timed.values()), _stated_step_s(arrays)
    untimed: Arrays = {}
    for name, array in signals.items():
        if name in times:
            continue
        if base := _nearest(name, [base for base, group in timed.items() if group.length in array.shape]):
            timed[base].signals[name] = array
        elif array.ndim == 2 and _starts_with_time(array, step_s):
            groups.append(_Group(max(array.shape), {}, {name: array}))
        else:
            untimed[name] = array
    if untimed and not any(group.varies() for group in groups):
        length = max(max(array.shape) for array in untimed.values())
        longest = {name: array for name, array in untimed.items() if length in array.shape}
        groups.append(_Group(length, {"Time": step_s * np.arange(length)} if step_s else {}, longest))
    # A simulator also saves the arrays of models that were not in use.
    return [group for group in groups if group.varies()] or [group for group in groups if group.signals]


def _headed(name: str, time: np.ndarray, chosen: str | None) -> Arrays:
    """A name like time_ms is kept for its unit."""
    if time.ndim == 2:
        return dict(zip((*DATE_VECTOR, "second"), time.T, strict=False))
    return {name if name == chosen or is_time_name(name) else "Time": time}


def _starts_with_time(matrix: np.ndarray, step_s: float | None) -> bool:
    """An unwrapped angle rises evenly too, so a stated rate must agree, unless the numbers are dates."""
    first = _rows(matrix, max(matrix.shape))[0].real.astype(float)
    agrees = not step_s or abs(np.median(np.diff(first)) / step_s - 1) < 0.05 or first[0] > min(DAYS_OF_1970)
    return bool(agrees and rises_evenly(first))


def _is_time(name: str, array: np.ndarray) -> bool:
    if array.dtype.kind == "U":
        return array.ndim == 1 and len(array) > 1 and is_stamp(array[0])
    own = name.rpartition(".")[2]
    if array.dtype.kind not in "iuf" or array.size < 2 or not (is_time_name(own) or TIME_BASE_NAME.fullmatch(own)):
        return False
    is_date_vector = array.ndim == 2 and array.shape[1] == 6 and array[0, 0] > 1970
    rises = array.ndim == 1 and np.mean(array[1:] < array[:-1]) < 0.1 and (array[1:] > array[:-1]).any()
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


def _stated_step_s(arrays: Arrays) -> float | None:
    """From a scalar like `fs` or `tstep`."""
    for name, value in arrays.items():
        is_rate, is_step = (pattern.fullmatch(name.rpartition(".")[2]) for pattern in (RATE_NAME, STEP_NAME))
        if (is_rate or is_step) and value.size == 1 and value.dtype.kind in "iuf" and value > 0:
            return float(1 / value.item() if is_rate else value.item())
    return None


def _rows(array: np.ndarray, length: int) -> np.ndarray:
    """[signals, samples]."""
    return np.moveaxis(array, array.shape.index(length), -1).reshape(-1, length)


def _columns(path: Path, group: _Group, arrays: Arrays) -> pa.Table:
    """A list of texts that fits a matrix names its columns."""
    check_width(path, sum(array.size // group.length for array in group.signals.values()))
    lists = {name: a for name, a in arrays.items() if a.dtype.kind == "U" and a.ndim == 1}
    columns = list(group.time.items())
    for variable, array in group.signals.items():
        rows = _rows(array, group.length)
        given = _nearest(variable, [name for name, labels in lists.items() if len(labels) == len(rows) > 1])
        labels = lists[given] if given else [""] if len(rows) == 1 else map(str, range(1, len(rows) + 1))
        for label, row in zip(labels, rows, strict=True):
            # The DSI Toolbox numbers its channels, as in '%   3  MALN VAngL'; the L is for 'local'.
            label = re.sub(r"^%\s*\d+\s+|(?:(?<=Ang)|(?<=Freq))L\s*$", "", label)
            name = label if given and len(group.signals) == 1 else f"{variable} {label}".strip()
            is_complex = row.dtype.kind == "c"
            columns += [(f"{name} real", row.real), (f"{name} imaginary", row.imag)] if is_complex else [(name, row)]
    if not group.time and rises_evenly(columns[0][1]) and not is_time_name(columns[0][0]):
        columns[0] = "Time", columns[0][1]
    typed = [pa.array(row) if row.dtype.kind == "U" else to_arrow(row) for _, row in columns]
    return pa.Table.from_arrays(typed, [name for name, _ in columns])
