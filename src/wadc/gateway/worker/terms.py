"""All that a design rests on, besides the data. A design made on other terms must not come back."""

import ast
import json
import math
from typing import Any

from wadc.controller.runtime.design import Design
from wadc.site import Site
from wadc.site.machines import actuations, machines
from wadc.site.schema import Control


def design_terms(site: Site, frozen: Design | None) -> dict[str, Any]:
    return _terms(
        [
            [m.name, m.rating_mva, m.rated_kv, m.inertia_s, m.damping_pu, m.transient_reactance_pu]
            for m in machines(site)
        ],
        [[a.generator or a.name, a.minimum, a.maximum, a.lag_s, a.dead_time_s, a.ramp_per_s] for a in actuations(site)],
        site.control.model_dump_json(exclude={"start_armed"}),
        frozen.to_json() if frozen else "",
    )


def stored_terms(text: str) -> dict[str, Any]:
    """The first release stored the same values, in the same order, as the text of Python objects."""
    return json.loads(text) if text.startswith("{") else _terms(*_values(ast.parse(text, mode="eval").body))


def _terms(machines: list[list], actuators: list[list], control: str, frozen: str) -> dict[str, Any]:
    defaults = Control().model_dump(mode="json")  # left out, so that a new key changes nothing
    changed = {key: value for key, value in json.loads(control).items() if value != defaults.get(key)}
    law = frozen and [json.loads(frozen)[key] for key in ("generators", "inputs", "a", "b", "c", "d")]
    return {"machines": machines, "actuators": actuators, "control": changed, "frozen": law}


def _values(node: ast.expr) -> Any:
    match node:
        case ast.Call(keywords=keywords):
            return [_values(keyword.value) for keyword in keywords]
        case ast.List(parts) | ast.Tuple(parts):
            return [_values(part) for part in parts]
    return math.inf if isinstance(node, ast.Name) else ast.literal_eval(node)
