"""All that a design rests on, besides the data. A design made on other terms must not come back."""

import json
from typing import Any

from wadc.controller.runtime.design import Design
from wadc.site import Site
from wadc.site.machines import actuations, machines
from wadc.site.schema import Control


def design_terms(site: Site, frozen: Design | None) -> dict[str, Any]:
    return terms_of(
        [
            [m.name, m.rating_mva, m.rated_kv, m.inertia_s, m.damping_pu, m.transient_reactance_pu]
            for m in machines(site)
        ],
        [[a.generator or a.name, a.minimum, a.maximum, a.lag_s, a.dead_time_s, a.ramp_per_s] for a in actuations(site)],
        site.control.model_dump_json(exclude={"start_armed"}),
        frozen.to_json() if frozen else "",
    )


def terms_of(machines: list[list], actuators: list[list], control: str, frozen: str) -> dict[str, Any]:
    defaults = Control().model_dump(mode="json")  # left out, so that a new key changes nothing
    changed = {key: value for key, value in json.loads(control).items() if value != defaults.get(key)}
    law = frozen and [json.loads(frozen)[key] for key in ("generators", "inputs", "a", "b", "c", "d")]
    return {"machines": machines, "actuators": actuators, "control": changed, "frozen": law}
