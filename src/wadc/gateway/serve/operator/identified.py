"""The stored result of `wadc identify`. It vouches for each actuator with the settings that it had, and no others."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any, NamedTuple

from wadc.gateway.serve.operator import tested
from wadc.gateway.state.layout import StatePaths
from wadc.site import Actuator, Site
from wadc.support.errors import BadInput
from wadc.support.stored import Document, Format
from wadc.support.text import utc

if TYPE_CHECKING:  # they need NumPy, which `wadc check` loads only if there is a model
    from wadc.controller.runtime.readback import Following
    from wadc.models.probed.stored import ProbedModel

FORMAT = Format("wadc-probed-model")


class Identification(NamedTuple):
    model: ProbedModel | None
    identified: dict[str, Following]
    lapsed: list[str]  # why the model, or an actuator's part in it, no longer holds


def save_identification(
    site: Site, time_s: float, who: str, model: ProbedModel, identified: dict[str, Following]
) -> None:
    actuators = {
        each.name: {"lag_s": own.lag_s, "dead_time_s": own.dead_time_s, "settings": _settings(site, each)}
        for each in site.actuators
        if (own := identified.get(each.name))
    }
    content = {"actuators": actuators, "wiring": _wiring(site), "model": json.loads(model.to_json())}
    FORMAT.save(StatePaths(site.gateway.state_dir).model, {"time": utc(time_s), "who": who, **content})


def load_identification(site: Site) -> Identification:
    """The stored model, as far as it holds for this site. A file of no use gives no model, and says why."""
    try:
        found = FORMAT.load(StatePaths(site.gateway.state_dir).model, lambda stored: _identification(site, stored))
    except BadInput as error:
        return Identification(None, {}, [str(error)])
    return found or Identification(None, {}, [])


def _identification(site: Site, stored: Document) -> Identification:
    from wadc.controller.runtime.readback import Following
    from wadc.models.probed.stored import ProbedModel

    model = ProbedModel.from_json(json.dumps(stored["model"]))
    then, now = stored["wiring"], _wiring(site)
    if rewired := [
        each.name for each in model.signals if then.get(each.name) != now.get(each.name, then.get(each.name))
    ]:
        return Identification(model, {}, [f"{', '.join(rewired)} had another wiring when the grid was probed"])
    identified, lapsed = {}, []
    for each in site.actuators:
        if own := stored["actuators"].get(each.name):
            then, now = own["settings"], _settings(site, each)
            if changed := sorted(key for key in then | now if then.get(key) != now.get(key)):
                lapsed.append(f"the actuator {each.name} was probed with another {', '.join(changed)}")
            elif tested.read_result(site, each).failed_at > stored["time"]:
                lapsed.append(f"the actuator {each.name} has failed a test since it was probed")
            else:
                identified[each.name] = Following(float(own["lag_s"]), float(own["dead_time_s"]))
    return Identification(model, identified, lapsed)


def _settings(site: Site, actuator: Actuator) -> dict[str, Any]:
    """The probe measures the lag and the dead time itself."""
    settings = tested.settings(site, actuator) | {"quantity": actuator.quantity}
    return json.loads(
        json.dumps({key: value for key, value in settings.items() if key not in ("lag_s", "dead_time_s")})
    )


def _wiring(site: Site) -> dict[str, Any]:
    generators = {
        g.name: g.model_dump(mode="json", include=tested.GENERATOR_KEYS, exclude_defaults=True) for g in site.generators
    }
    return generators | {each.name: each.model_dump(mode="json", exclude_defaults=True) for each in site.signals}
