"""The result file of Dymola or OpenModelica as a table. It is a MATLAB file with a fixed set of variables.

`name` lists every variable of the model. Its row of `dataInfo` says which matrix and which column hold it: `data_1`
has the parameters and `data_2` the trajectories. Variables that are equal share a column, negated if its number is.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from wadc.recordings.readers import dialects, unpack
from wadc.recordings.readers.column import Quantity
from wadc.recordings.readers.reading import NoRecording, Reading, check_width, fits
from wadc.recordings.readers.table import Table, to_arrow, whole_table

TRAJECTORIES = 2
UNIT = re.compile(r"\[([^\[\]|:]*)[^\[\]]*\]\s*$")  # a description ends in [unit], or [unit|the one to display]


def is_result(variables: dict[str, Any]) -> bool:
    return "Aclass" in variables and "Atrajectory" in (*_texts(variables["Aclass"]), *_texts(variables["Aclass"], True))


def result_table(path: Path, variables: dict[str, Any], reading: Reading) -> Table:
    with unpack.by_library(path, "a Modelica result"):
        names, units, numbers, data = _trajectories(variables)
        by_column = defaultdict(list)
        for k in np.flatnonzero(np.abs(numbers) > 1).tolist():
            by_column[abs(numbers[k])].append(k)
        kept = [k for aliases in by_column.values() for k in _shown(aliases, names, units, numbers, reading)]
        check_width(path, len(kept))
        rows = [data[0], *(np.sign(numbers[k]) * data[abs(numbers[k]) - 1] for k in kept)]
    if not kept:
        raise NoRecording(f"{path}: this Modelica result has no variable that changes with time")
    columns = pa.Table.from_arrays(list(map(to_arrow, rows)), ["Time", *(names[k] for k in kept)])
    table = whole_table(path, dialects.MODELICA, columns, ["s", *(units[k] for k in kept)])
    return replace(table, title="", simulated=True)


def _trajectories(variables: dict[str, Any]) -> tuple[list[str], list[str], np.ndarray, np.ndarray]:
    """Each variable's name, unit and signed column, which is 0 for a parameter, and the data as [columns, rows]."""
    if "dataInfo" not in variables:  # version 1.0 has one matrix, and no aliases
        names = _texts(variables["names"])
        return names, [""] * len(names), np.arange(len(names)) + 1, np.atleast_2d(variables["data"]).T
    transposed = "binTrans" in (*_texts(variables["Aclass"]), *_texts(variables["Aclass"], True))
    info, data = (np.atleast_2d(variables[name]) for name in ("dataInfo", "data_2"))
    matrices, numbers = (info if transposed else info.T)[:2].astype(int)
    names, descriptions = (_texts(variables.get(name, ""), transposed) for name in ("name", "description"))
    if len(descriptions) != len(names):
        descriptions = [""] * len(names)
    units = [unit[1] if (unit := UNIT.search(text)) else "" for text in descriptions]
    return names, units, np.where(matrices == TRAJECTORIES, numbers, 0), data if transposed else data.T


def _texts(rows: Any, transposed: bool = False) -> list[str]:
    """Of a matrix of characters, which SciPy gives as a string for each row, without the NULs that end it."""
    rows = np.atleast_1d(np.asarray(rows, str))
    if transposed:
        letters = np.ascontiguousarray(rows.view("U1").reshape(len(rows), -1).T)
        rows = letters.view(f"U{len(rows)}")[:, 0]
    return [text.partition("\0")[0].strip() for text in rows.tolist()]


def _shown(aliases: list[int], names: list[str], units: list[str], numbers: np.ndarray, reading: Reading) -> list[int]:
    """The names under which one column is offered: those that an option names in full, or else the most telling."""
    options = reading.options
    patterns = [*options.channels, *options.exclude, *(pattern for pattern, _ in options.measures)]
    if named := [k for k in aliases if names[k].casefold() in map(str.casefold, patterns)]:
        return named

    def rank(k: int) -> tuple[bool, bool, int, bool]:
        is_unknown = dialects.describe(names[k], units[k], format=dialects.MODELICA).quantity is Quantity.OTHER
        return not any(fits(pattern, names[k]) for pattern in patterns), is_unknown, names[k].count("."), numbers[k] < 0

    return [min(aliases, key=rank)] if len(aliases) > 1 else aliases
