"""Reads and checks a planner's linear model: one operating point, under the names of MATLAB's `ss`."""

import json
import math
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from wadc.controller.runtime.design import Actuation
from wadc.recordings.readers import matfile
from wadc.recordings.readers.column import shown
from wadc.recordings.readers.unpack import by_library
from wadc.support.errors import BadInput
from wadc.support.text import tidy

SUFFIXES = (".mat", ".npz", ".json")
VERSION = 1  # of the optional key `Version`
MAX_STATES, MAX_INPUTS, MAX_OUTPUTS = 5000, 100, 500
MAX_BYTES = 300_000_000  # the largest A takes 200 MB
LONGEST_STEP_S = 0.1
INPUT_UNITS = ("MW", "Mvar", "pu")
OUTPUT_UNITS = {"rad": ("rad", 1.0), "deg": ("rad", math.pi / 180), "rad/s": ("rad/s", 1.0), "Hz": ("rad/s", math.tau)}
OUTPUT_UNITS["MW"] = ("MW", 1.0)
LIMIT = re.compile(r"\s*(\d[\d.eE+-]*|\.\d+)\s*([a-zA-Z]*)\s*")
DELAYS = ("InputDelay", "OutputDelay", "InternalDelay")
KEYS = ("A", "B", "C", "D", "InputName", "InputUnit", "InputLimit", "OutputName", "OutputUnit")
OPTIONAL_KEYS = ("Ts", "E", "Version", "TimeUnit", *DELAYS)


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """x′ = a·x + b·delivered and outputs = c·x + d·delivered. With a `step_s`, x′ is the next sample's x."""

    name: str
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    actuations: tuple[Actuation, ...]
    outputs: dict[str, str]  # each one's unit: rad, rad/s or MW
    step_s: float = 0.0
    of_rotors: bool = False  # the outputs are of machines, and not of buses


def read_model(path: Path) -> LinearSystem:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise BadInput(f"{path}: it is larger than {MAX_BYTES // 10**6} MB; {MAX_STATES:,} states is the limit")
        variables = {".mat": _of_mat, ".npz": _of_npz, ".json": _of_json}[path.suffix.lower()](path)
    except OSError as error:
        raise BadInput(f"{path}: cannot read it: {error.strerror}") from None
    return system_of(variables, str(path))


def system_of(variables: Mapping[str, Any], name: str) -> LinearSystem:
    """From a file's variables, or from the one struct among them that holds a model."""
    structs = [each for each in variables.values() if isinstance(each, Mapping) and "A" in _known(each)]
    found = _known(structs[0] if len(structs) == 1 and "A" not in _known(variables) else variables)
    try:
        return _checked(found, name)
    except BadInput as error:
        raise BadInput(f"{name}: {error}") from None


def limit_of(name: str, limit: float | str) -> tuple[float, str]:
    """From 100, or from "100 Mvar". The unit is empty if none is given."""
    units = {unit.casefold(): unit for unit in ("", *INPUT_UNITS)}
    try:
        if (found := LIMIT.fullmatch(str(limit))) and 0 < float(found[1]) < math.inf:
            return float(found[1]), units[found[2].casefold()]
    except (ValueError, KeyError):
        pass
    raise BadInput(f"the limit of {shown(name)} must be a number above zero, perhaps with MW, Mvar or pu after it")


def _of_mat(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        if not matfile.is_matlab(head := file.peek()):
            raise BadInput(f"{path}: it is not a MATLAB file. In Octave, save it with the flag -v7")
        if not head.startswith(b"MATLAB 7.3"):
            with by_library(path, "a MATLAB file"):
                listing = io.whosmat(path)
            for key, shape, _ in listing:
                if key in ("A", "a") and max(shape, default=0) > MAX_STATES:
                    raise BadInput(f"{path}: {_too_many(max(shape))}")
        return matfile.load(path, file)


def _of_npz(path: Path) -> dict[str, Any]:
    variables = {}
    with path.open("rb") as file, by_library(path, "a NumPy archive"), zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if not _known({(key := member.filename.removesuffix(".npy")): None}):
                continue
            if member.file_size > 8 * (MAX_STATES + 1) ** 2:
                raise BadInput(f"{path}: its {key} is too large; {MAX_STATES:,} states is the limit")
            with archive.open(member) as array:
                if b"'|O'" in array.peek(128)[:128]:  # type: ignore[attr-defined]
                    raise BadInput(f"{path}: its {key} holds Python objects. Save dense matrices, and lists of text")
                variables[key] = np.lib.format.read_array(array)
    return variables


def _of_json(path: Path) -> dict[str, Any]:
    text = path.read_bytes()
    with by_library(path, "JSON"):
        return dict(json.loads(text))


def _known(variables: Mapping[str, Any]) -> dict[str, Any]:
    """A whole workspace may have been saved, so only the matrices are also taken in lower case."""
    lower = {key: variables[key.lower()] for key in "ABCD" if key.lower() in variables}
    return lower | {key: variables[key] for key in (*KEYS, *OPTIONAL_KEYS) if key in variables}


def _checked(found: dict[str, Any], name: str) -> LinearSystem:
    if "Version" in found and _numbers(found["Version"], "Version").tolist() not in (VERSION, [VERSION]):
        raise BadInput(f"its Version is not {VERSION}, the only one that this wadc reads")
    if missing := [key for key in KEYS if key not in found]:
        advice = ". Save an ss object's properties as variables, and not the object" if "A" in missing else ""
        raise BadInput(f"it has no {', '.join(missing)}{advice}")
    inputs, outputs = _names(found, "InputName", MAX_INPUTS), _names(found, "OutputName", MAX_OUTPUTS)
    a = np.atleast_2d(_numbers(found["A"], "A"))
    if a.ndim != 2 or len(a) != len(a.T) or not a.size:
        raise BadInput(f"A must be square, and is {_size(a.shape)}")
    _check_plain(found, len(a))
    b = _matrix(found, "B", (len(a), len(inputs)), "A and InputName")
    c = _matrix(found, "C", (len(outputs), len(a)), "OutputName and A")
    d = _matrix(found, "D", (len(outputs), len(inputs)), "OutputName and InputName")

    limits = _numbers(found["InputLimit"], "InputLimit").ravel()
    if len(limits) != len(inputs) or (limits <= 0).any():
        raise BadInput(f"InputLimit must have a number above zero for each of the {len(inputs)} in InputName")
    actuations = tuple(
        Actuation(each, -limit, limit, unit=unit)
        for each, limit, unit in zip(inputs, limits.tolist(), _units(found, "InputUnit", inputs), strict=True)
    )
    units, factors = zip(*(OUTPUT_UNITS[unit] for unit in _units(found, "OutputUnit", outputs)), strict=True)
    to_units, step_s = np.array(factors)[:, None], _numbers(found.get("Ts", 0), "Ts").ravel()
    if len(step_s) > 1 or not 0 <= step_s.sum() <= LONGEST_STEP_S:
        raise BadInput(f"Ts must be 0 for a continuous model, or else its step, of at most {LONGEST_STEP_S} s")
    named = dict(zip(outputs, units, strict=True))
    return LinearSystem(name, a, b, to_units * c, to_units * d, actuations, named, float(step_s.sum()))


def _check_plain(found: dict[str, Any], states: int) -> None:
    """What else an `ss` can hold would change the result, so it is not passed over."""
    if (e := _numbers(found.get("E", []), "E")).size and not np.array_equal(np.atleast_2d(e), np.eye(states)):
        raise BadInput("it is a descriptor model, with a matrix E. Eliminate its algebraic equations first")
    for key in DELAYS:
        if _numbers(found.get(key, 0), key).any():
            raise BadInput(f"its {key} is not zero. Export it without, and give the delay with --delay-ms")
    if "TimeUnit" in found and _texts(found["TimeUnit"], "TimeUnit") not in (["seconds"], ["s"]):
        raise BadInput("its TimeUnit must be seconds")


def _numbers(value: Any, key: str) -> np.ndarray:
    if sparse.issparse(value):
        if max(value.shape) > MAX_STATES:
            raise BadInput(_too_many(max(value.shape)))
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "iufbO" or (array.dtype.kind == "O" and value is None):
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise BadInput(f"{key} must hold real numbers only, in rows of one length") from None
    if max(array.shape, default=0) > MAX_STATES:
        raise BadInput(_too_many(max(array.shape)))
    if not np.isfinite(array).all():
        place = ", ".join(str(k + 1) for k in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        raise BadInput(f"{key}({place}) is not a finite number")
    return array


def _matrix(found: dict[str, Any], key: str, shape: tuple[int, int], by: str) -> np.ndarray:
    """A single row or column may have lost its direction in the file, and a D of 0 stands for all zeros."""
    matrix = _numbers(found[key], key)
    if key == "D" and matrix.size <= 1 and not matrix.any():
        return np.zeros(shape)
    if matrix.ndim < 2 and 1 in shape and matrix.size == math.prod(shape):
        return matrix.reshape(shape)
    if matrix.shape != shape:
        raise BadInput(f"{key} is {_size(matrix.shape)}, but {by} make it {_size(shape)}")
    return matrix


def _texts(value: Any, key: str) -> list[str]:
    """From one text, a list, a cell array, or a matrix of characters with its padding."""
    texts = []
    for each in np.asarray(value, dtype=object).ravel():
        text = each.decode(errors="replace") if isinstance(each, bytes) else each
        if not isinstance(text, str) and np.size(text):
            raise BadInput(f"{key} must be a list of texts: in MATLAB a cell array of chars, and no string array")
        texts.append(tidy(text) if isinstance(text, str) else "")
    return texts


def _names(found: dict[str, Any], key: str, most: int) -> list[str]:
    names = _texts(found[key], key)
    if len(names) > most:
        raise BadInput(f"{key} has {len(names):,} names; the limit is {most}")
    if not names or "" in names:
        raise BadInput(f"name {[*names, ''].index('') + 1} of {key} is empty")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise BadInput(f"{key} has {shown(repeated[0])} more than once")
    return names


def _units(found: dict[str, Any], key: str, names: list[str]) -> list[str]:
    """One unit may stand for all."""
    known = {unit.casefold(): unit for unit in (INPUT_UNITS if key == "InputUnit" else OUTPUT_UNITS)}
    units = _texts(found[key], key)
    if len(units) not in (1, len(names)):
        raise BadInput(f"{key} has {len(units)} units for {len(names)} names")
    units *= len(names) // len(units)
    for name, unit in zip(names, units, strict=True):
        if unit.casefold() not in known:
            raise BadInput(f"{key} of {shown(name)} is {shown(unit)}; it must be one of {', '.join(known.values())}")
    return [known[unit.casefold()] for unit in units]


def _size(shape: tuple[int, ...]) -> str:
    return " by ".join(map(str, (1, 1, *shape)[-max(len(shape), 2) :]))


def _too_many(states: int) -> str:
    return f"it has {states:,} states; the limit is {MAX_STATES:,}. Make an equivalent of the far parts of the grid"
