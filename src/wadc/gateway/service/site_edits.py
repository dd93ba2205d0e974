"""What an edit of the site file does to a running gateway. No I/O."""

from collections.abc import Collection, Iterator
from typing import Any

from wadc.controller.runtime.design import Design
from wadc.site import Actuator, Site

NEED_RESTART = (
    "state_dir",
    "rate_hz",
    "operator_group",
    "reader_group",
    "approver_group",
    "separate_approver",
    "log_format",
)  # of [gateway]
# What a running design outlasts: the planner reviews it against the new values. Any other key of these tables ends it.
LIMITS = {
    "control": {"min_damping_pct", "max_settling_s", "band_hz", "min_redesign_s", "start_armed"},
    "actuator": {f"{side}limit_{unit}" for side in ("", "absorb_") for unit in ("mw", "mvar", "pu")},
}


def needs_restart(before: Site, after: Site) -> list[str]:
    keys = [f"[gateway] {key}" for key in NEED_RESTART if _differ(before.gateway, after.gateway, key)]
    keys += ["[standby]"] * (before.standby != after.standby)
    keys += ["whether the pair uses [tls]"] * (after.is_paired and (before.tls is None) != (after.tls is None))
    # The two gateways of a pair settle which of them may write as they start.
    keys = keys or ["the [gateway] mode of a pair"] * (before.is_paired != after.is_paired)
    changes_kind = before.is_field != after.is_field and bool(before.generators or after.generators)
    return keys or ["whether control uses [[generator]] tables"] * changes_kind


def link_settings(actuator: Actuator) -> tuple[str, str]:
    """An actuator keeps its connection while these stay equal."""
    return actuator.quantity, actuator.model_dump_json(exclude=LIMITS["actuator"] | {"lag_s", "dead_time_s"})


def against_design(before: Site, after: Site, fed_back: Collection[str], design: Design | None) -> Iterator[str]:
    """Why a design for `before` is none for `after`. `fed_back` are the signals that a field site has in its loop."""
    if (before.gateway.mode == "monitor") != (after.gateway.mode == "monitor"):
        yield "the mode has changed"
    if before.generators != after.generators:
        yield "the generators have changed"
    if [_but_limits(each) for each in before.actuators] != [_but_limits(each) for each in after.actuators]:
        yield "the actuators have changed"
    if feedback_changes(before, after, fed_back):
        yield "the feedback signals have changed"
    for key in type(after.control).model_fields.keys() - LIMITS["control"] - {"signals"}:
        if _differ(before.control, after.control, key):
            yield f"[control] {key} has changed"
    low_hz, high_hz = after.control.band_hz
    if design and _differ(before.control, after.control, "band_hz"):
        yield from (f"{hz:.2f} Hz has left the band" for hz in design.modes_hz if not low_hz <= hz <= high_hz)


def feedback_changes(before: Site, after: Site, fed_back: Collection[str]) -> bool:
    tables = [{signal.name: signal for signal in site.signals if signal.name in fed_back} for site in (before, after)]
    return after.is_field and (tables[0] != tables[1] or set(before.control.signals) != set(after.control.signals))


def _but_limits(actuator: Actuator) -> tuple[object, ...]:
    return actuator.quantity, actuator.model_dump(exclude=LIMITS["actuator"])


def _differ(before: Any, after: Any, key: str) -> bool:
    return bool(getattr(before, key) != getattr(after, key))
