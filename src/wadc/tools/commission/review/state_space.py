"""The law as state space, for planning tools."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from wadc.controller.runtime.design import Design
from wadc.gateway.loop.bus_sensing import POWER_MEMORY_S
from wadc.site import Site
from wadc.support.errors import BadInput
from wadc.support.json import plain

FORMAT = 1
SUFFIXES = (".json", ".mat")
WORST_CONDITION = 1e10


def state_space(design: Design, site: Site) -> dict[str, Any]:
    """y = C·x + D·u, with x' = A·x + B·u once a sample or, in `continuous`, as a derivative. No sign is implied."""
    powers = {signal.name for signal in site.signals if signal.kind == "power"}
    actuators = {actuator.name: actuator for actuator in site.actuators}
    outputs = [
        {"name": name}
        | ({"unit": a.quantity, "min": a.minimum, "max": a.maximum} if (a := actuators.get(name)) else {})
        for name in design.actuators
    ]
    return {
        "format": FORMAT,
        "hash": design.digest,
        "sample_s": 1 / design.rate_hz,
        "delay_s": design.delay_s,
        "inputs": [_input(name, design, powers, bool(site.generators)) for name in design.inputs],
        "outputs": outputs,
        "discrete": {"A": design.a, "B": design.b, "C": design.c, "D": design.d},
        "continuous": _continuous(design),
    }


def export(model: dict[str, Any], path: Path) -> None:
    try:
        if path.suffix.lower() == ".json":
            path.write_text(json.dumps(plain(model), indent=1), encoding="utf-8")
            return
        variables = model["discrete"] | {f"{name}c": matrix for name, matrix in (model["continuous"] or {}).items()}
        variables |= {"Ts": model["sample_s"], "delay_s": model["delay_s"], "hash": model["hash"]}
        for side, label in (("inputs", "Input"), ("outputs", "Output")):
            for key in ("name", "unit"):
                variables[label + key.capitalize()] = np.array([each.get(key, "") for each in model[side]], object)
        with open(path, "wb") as file:
            io.savemat(file, variables)
    except OSError as error:
        raise BadInput(f"{path}: cannot write the law: {error.strerror}") from None


def _input(name: str, design: Design, powers: set[str], of_machines: bool) -> dict[str, str]:
    if name not in design.absolute:
        return {"name": name, "unit": "rad/s", "meaning": "rotor speed" if of_machines else "bus frequency"}
    if name in powers:
        return {"name": name, "unit": "MW", "meaning": f"active power, after a washout of {POWER_MEMORY_S:g} s"}
    return {"name": name, "unit": "rad/s", "meaning": "difference of two bus frequencies"}


def _continuous(design: Design) -> dict[str, np.ndarray] | None:
    """By Tustin's rule, which keeps gain and phase far below the frame rate. None for a pole at half that rate."""
    identity, twice_hz = np.eye(len(design.a)), 2 * design.rate_hz
    if len(design.a) and np.linalg.cond(design.a + identity) > WORST_CONDITION:
        return None
    inverse = np.linalg.inv(design.a + identity)
    return {
        "A": twice_hz * inverse @ (design.a - identity),
        "B": twice_hz * inverse @ design.b,
        "C": 2 * design.c @ inverse,
        "D": design.d - design.c @ inverse @ design.b,
    }
