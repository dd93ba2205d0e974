"""What the site files of a pair must agree on: all that decides what the loop does. No I/O."""

from typing import Any

from wadc.site import Site
from wadc.site.changes import between

# Each host has its own addresses, folders and servers, and may read the same PMUs from another PDC.
SHARED: dict[str, Any] = dict.fromkeys(
    ("estimator", "alarms", "control", "supervisor", "relearn", "permissive", "generators", "signals", "actuators"),
    True,
)
SHARED["gateway"] = {"mode", "rate_hz", "wait_s", "separate_approver"}
SHARED["sources"] = {"__all__": {"name", "ignore_time_quality", "use_modified_data"}}


def shared_keys(site: Site) -> dict[str, Any]:
    """Keys at their defaults are left out, so that a release with more keys still agrees with the one before."""
    keys = site.model_dump(mode="json", by_alias=True, include=SHARED, exclude_defaults=True)
    if site.control.frozen_design:
        keys["control"]["frozen_design"] = site.control.frozen_design.name
    return keys


def differences(own: dict[str, Any], other: dict[str, Any]) -> list[str]:
    """The keys, as the site file names them."""
    tables = [{name: keys.get(name, {}) for name in own | other} for keys in (own, other)]
    return [change.key for change in between("", *tables)]
