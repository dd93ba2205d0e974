"""A design as state space with named signals, for other programs, and the way back from that."""

import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from wadc.controller.runtime.design import Actuation, Design
from wadc.support.errors import BadInput
from wadc.support.json import plain
from wadc.support.stored import MISFITS, Format

FORMAT = Format("exported law", version_key="format")
WORST_CONDITION = 1e10
ROTOR, BUS, DIFFERENCE = "rotor speed", "bus frequency", "difference of two bus frequencies"


def exported(
    design: Design, actuations: Collection[Actuation], powers: Mapping[str, float], of_machines: bool
) -> dict[str, Any]:
    """y = C·x + D·u, with x' = A·x + B·u once a sample or, in `continuous`, as a derivative. No sign is implied.

    `powers` has the signals that are in MW, each with the time constant of its washout.
    """

    def described(name: str) -> dict[str, str]:
        if name not in design.absolute:
            return {"unit": "rad/s", "meaning": ROTOR if of_machines else BUS}
        if name in powers:
            return {"unit": "MW", "meaning": f"active power, after a washout of {powers[name]:g} s"}
        return {"unit": "rad/s", "meaning": DIFFERENCE}

    ranges = {each.name: {"unit": each.unit, "min": each.minimum, "max": each.maximum} for each in actuations}
    content = {
        "hash": design.digest,
        "sample_s": 1 / design.rate_hz,
        "delay_s": design.delay_s,
        "inputs": [{"name": name} | described(name) for name in design.inputs],
        "outputs": [{"name": name} | ranges.get(name, {}) for name in design.actuators],
        "discrete": {"A": design.a, "B": design.b, "C": design.c, "D": design.d},
        "continuous": _continuous(design),
        "design": design.summary(),
    }
    return FORMAT.stamp(content)


def design_of(document: object) -> Design:
    """The law of an exported document, checked as a stored design is. Raises BadInput."""
    law = FORMAT.upgrade(document)
    try:
        inputs, outputs = (tuple(each["name"] for each in law[side]) for side in ("inputs", "outputs"))
        absolute = [each["name"] for each in law["inputs"] if each["unit"] == "MW" or each.get("meaning") == DIFFERENCE]
        if odd := [each for each in law["inputs"] if each["unit"] not in ("rad/s", "MW")]:
            raise BadInput(f"the law takes {odd[0]['name']!r} in {odd[0]['unit']}, and must take it in rad/s or MW")
        units = tuple(str(each.get("unit", "")) for each in law["outputs"])
        a, b, c, d = (law["discrete"][key] for key in "ABCD")
        rate_hz = round(1 / law["sample_s"], 9)
        design = Design(
            outputs, inputs, rate_hz, a, b, c, d, delay_s=law["delay_s"], absolute=tuple(absolute), units=units
        )
        # What was expected of it holds only while nobody has edited the law.
        expected = law["design"] if law.get("design", {}).get("hash") == design.digest else {}
        return Design.from_json(json.dumps(json.loads(design.to_json()) | plain(expected)))
    except KeyError as error:
        raise BadInput(f"the law has no {error}") from None
    except BadInput:
        raise
    except (*MISFITS, ZeroDivisionError) as error:
        raise BadInput(f"the law is damaged: {error}") from None


def design_in(text: bytes) -> Design:
    """From the JSON of a stored design or of an exported law. Raises BadInput."""
    try:
        document = json.loads(text)
    except MISFITS:
        document = None
    return design_of(document) if isinstance(document, dict) and "discrete" in document else Design.from_json(text)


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
