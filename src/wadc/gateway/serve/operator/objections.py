"""What in the state folder stands against arming. The gateway and `wadc check` both ask."""

from wadc.gateway.serve.operator.identified import load_identification
from wadc.gateway.serve.operator.tested import untested
from wadc.gateway.state.latch import latch_fault
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site


def stored_objections(site: Site, as_this_user: bool = True) -> list[str]:
    """Reads the disk. Another user than the gateway's cannot tell what that may write."""
    objections = [] if site.control.start_armed else _uncommissioned(site)
    if fault := latch_fault(StatePaths(site.gateway.state_dir).latch, as_this_user):
        objections.append(f"a trip could not be kept: {fault}")
    return objections


def _uncommissioned(site: Site) -> list[str]:
    """A probed model counts as the test: while it serves, feedback moves only the actuators that it vouches for."""
    model, identified, lapsed = load_identification(site)
    measured = model is not None and site.control.design == "robust"
    if measured or not any(actuator.generator for actuator in site.actuators):
        return [] if identified else [*lapsed, "no actuator is identified: run `wadc identify`"]
    return untested(site)
