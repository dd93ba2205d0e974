"""The files that hold a law as state space, for planning tools."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from wadc.controller.runtime.design import Actuation, Design
from wadc.controller.runtime.exported import design_of, exported
from wadc.gateway.loop.bus_sensing import POWER_MEMORY_S
from wadc.gateway.state.frozen_design import load_design
from wadc.recordings.readers import matfile
from wadc.site import Site
from wadc.support.errors import BadInput
from wadc.support.json import plain
from wadc.support.outputs import writing
from wadc.support.stored import reading

SUFFIXES = (".json", ".mat")
JSON_OPENING = b'{\n "format": '
SIDES = {"inputs": "Input", "outputs": "Output"}


def state_space(design: Design, site: Site) -> dict[str, Any]:
    """A site's design, with the units and limits that the site file gives."""
    powers = {signal.name: POWER_MEMORY_S for signal in site.signals if signal.kind == "power"}
    actuations = [Actuation(each.name, each.minimum, each.maximum, unit=each.quantity) for each in site.actuators]
    return exported(design, actuations, powers, bool(site.generators))


def check_destination(path: Path) -> None:
    """Before the work. A model is a .mat or a .json file too, and a slip of the hand must not replace one."""
    if path.suffix.lower() not in SUFFIXES:
        raise BadInput(f"--export {path}: the name must end in {' or '.join(SUFFIXES)}")
    if path.is_dir() or not path.parent.is_dir():
        raise BadInput(f"{path}: cannot write the law: it is a folder, or in one that does not exist")
    if path.is_file() and path.stat().st_size:
        try:
            read_law(path)
        except BadInput:
            raise BadInput(f"{path}: another kind of file has this name; choose another, or delete that file") from None


def export(law: dict[str, Any], path: Path) -> None:
    check_destination(path)
    if path.suffix.lower() == ".json":
        with writing(path, JSON_OPENING) as file:
            file.write(json.dumps(plain(law), indent=1).encode())
        return
    variables = law["discrete"] | {f"{name}c": matrix for name, matrix in (law["continuous"] or {}).items()}
    variables |= {"Ts": law["sample_s"]} | {key: law[key] for key in ("format", "delay_s", "hash")}
    for side, label in SIDES.items():
        for key in ("name", "unit", "meaning") if side == "inputs" else ("name", "unit"):
            variables[label + key.capitalize()] = np.array([each.get(key, "") for each in law[side]], object)
    with writing(path, b"MATLAB") as file:
        io.savemat(file, variables)


def read_law(path: Path) -> Design:
    """From what `export` writes, or from a stored design."""
    if path.suffix.lower() != ".mat":
        return load_design(path)
    with reading(path):
        file = path.open("rb")
    with file:
        variables = matfile.load(path, file)
    with reading(path):
        if "hash" not in variables:
            raise BadInput("it is not a law that wadc has exported")
        return design_of(_of_mat(variables))


def _of_mat(variables: dict[str, Any]) -> dict[str, Any]:
    """MATLAB's files lose the direction of a single row or column. The first ones held no `format` and no meanings."""
    law: dict[str, Any] = {"format": int(variables.get("format", 1))}
    for side, label in SIDES.items():
        keys = [key for key in ("name", "unit", "meaning") if label + key.capitalize() in variables]
        columns = (np.atleast_1d(variables[label + key.capitalize()]).tolist() for key in keys)
        law[side] = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
    states, inputs, outputs = round(np.size(variables["A"]) ** 0.5), len(law["inputs"]), len(law["outputs"])
    shapes = {"A": (states, states), "B": (states, inputs), "C": (outputs, states), "D": (outputs, inputs)}
    discrete = {key: np.reshape(variables[key], shape) for key, shape in shapes.items()}
    return law | {"discrete": discrete, "sample_s": float(variables["Ts"]), "delay_s": float(variables["delay_s"])}
