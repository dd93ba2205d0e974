"""What in the state folder stands against arming. The gateway and `wadc check` both ask."""

from wadc.gateway.operator.tested import untested
from wadc.gateway.state.latch import latch_fault
from wadc.gateway.state.layout import StatePaths
from wadc.site import Site


def stored_objections(site: Site, as_this_user: bool = True) -> list[str]:
    """Reads the disk. Another user than the gateway's cannot tell what that may write."""
    objections = [] if site.control.start_armed else untested(site)
    if fault := latch_fault(StatePaths(site.gateway.state_dir).latch, as_this_user):
        objections.append(f"a trip could not be kept: {fault}")
    return objections
