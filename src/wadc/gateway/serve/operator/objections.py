"""What the state folder says about moving the actuators. The gateway and `wadc check` both ask."""

from typing import NamedTuple

from wadc.gateway.serve.operator.identified import load_identification
from wadc.gateway.serve.operator.tested import lacking_tests
from wadc.gateway.state.latch import latch_fault
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site


class Clearance(NamedTuple):
    objections: list[str]  # to arming
    proven: frozenset[str] = frozenset()  # the actuators that a test or the probed model vouches for


def clearance(site: Site, as_this_user: bool = True) -> Clearance:
    """Reads the disk. Another user than the gateway's cannot tell what that may write."""
    model, identified, lapsed = load_identification(site)
    lacking, at_machines = lacking_tests(site), [each.name for each in site.actuators if each.generator]
    if site.control.start_armed:
        objections = []
    elif not at_machines or (model is not None and site.control.design == "robust"):
        # While the model serves, feedback moves only the actuators that it vouches for.
        objections = [] if identified else [*lapsed, "no actuator is identified: run `wadc identify`"]
    else:
        objections = [f"the actuator of {name}: {lacking[name]}" for name in at_machines if name in lacking]
    if fault := latch_fault(StatePaths(site.gateway.state_dir).latch, as_this_user):
        objections.append(f"a trip could not be kept: {fault}")
    proven = (each.name for each in site.actuators if each.name in identified or each.name not in lacking)
    return Clearance(objections, frozenset(proven))
