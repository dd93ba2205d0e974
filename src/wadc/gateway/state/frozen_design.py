"""An approved design, which the site file puts in the place of adaptation."""

from pathlib import Path

from wadc.controller.runtime.design import Design
from wadc.controller.runtime.exported import design_in
from wadc.site import Site
from wadc.support.errors import BadInput

MAX_BYTES = 20_000_000


def frozen_design(site: Site) -> Design | None:
    try:
        return load_design(site.control.frozen_design, site) if site.control.frozen_design else None
    except BadInput as error:
        raise BadInput(f"[control] frozen_design: {error}") from None


def load_design(path: Path, site: Site | None = None) -> Design:
    """With a site, the design must fit it."""
    try:
        with open(path, "rb") as file:
            design = design_in(file.read(MAX_BYTES))
        if site:
            _check_fits(design, site)
    except (OSError, BadInput) as error:
        raise BadInput(f"{path}: {getattr(error, 'strerror', error)}") from None
    return design


def check_units(design: Design, site: Site) -> None:
    """A law for MW would be taken for one in Mvar or per unit, with nothing to show it. Raises BadInput."""
    design.check_units({actuator.name: actuator.quantity for actuator in site.actuators}, "the site file")


def _check_fits(design: Design, site: Site) -> None:
    if site.generators and (unknown := set(design.inputs) - {generator.name for generator in site.generators}):
        raise BadInput(f"it measures {', '.join(map(repr, sorted(unknown)))}, and no [[generator]] has that name")
    if unknown := set(design.actuators) - {actuator.name for actuator in site.actuators}:
        raise BadInput(f"it drives {', '.join(map(repr, sorted(unknown)))}, and no [[actuator]] has that name")
    check_units(design, site)
    if design.rate_hz != (site.gateway.rate_hz or round(design.rate_hz)) or not 10 <= design.rate_hz <= 120:
        raise BadInput(f"it is for {design.rate_hz:g} frames/s, which [gateway] rate_hz does not allow")
