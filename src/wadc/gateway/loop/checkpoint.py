"""The version of the pipeline's stored state, in event records and in the supervisor's memory, and its migrations."""

import numpy as np

from wadc.support.checkpoint import Arrays
from wadc.support.stored import Format

# Version 1 kept the names that attributes once had, some with their underscore.
RENAMED = {
    "peak_mw": "peaks",
    "output.mw": "output.setpoints",
    "output.expected_mw": "output.lagged",
    "output._written_mw": "output.written",
    "follow._error_mw2": "follow.error_square",
    "follow._expected_mw2": "follow.expected_square",
    "player.probe": "player.text",
}
RENAMED_PARTS = {"doubts": "interlocks", "swing": "saturation", "envelope": "swing"}
GONE = {
    *("_pending_mw", "_pending_s"),  # never read
    *("swing._energies", "swing._ambient", "swing._sum", "swing._span_s"),  # of the first test for growth
    *("swing._in_loop_spans", "swing._saturated", "swing._least_gain"),
    *("player.ambient", "player.swing", "player.heard_s"),  # the probe had a swing monitor of its own
    *("supervisor.hold_off_s", "supervisor.recent_pauses", "supervisor.lasting_pauses"),  # of the hold-off
    *("supervisor.swing_large", "supervisor.swing_doubtful", "supervisor.closed"),
}
GONE_PARTS = ("growth.",)  # the growth checks, before the ceiling


def _name_keys_as_attributes(stored: Arrays) -> Arrays:
    def renamed(key: str) -> str:
        *parts, name = RENAMED.get(key, key).split(".")
        return ".".join([*(RENAMED_PARTS.get(part, part) for part in parts), name.removeprefix("_")])

    return {renamed(key): array for key, array in stored.items() if key not in GONE and not key.startswith(GONE_PARTS)}


FORMAT = Format("checkpoint", migrations=(_name_keys_as_attributes,), version_key="version")


def stamped(state: Arrays) -> Arrays:
    return state | {"version": np.array(FORMAT.version)}


def upgraded(stored: Arrays) -> Arrays:
    """The state under today's keys. Version 1 did not say its version. Raises BadInput for a later one."""
    return FORMAT.upgrade({"version": 1} | stored)
