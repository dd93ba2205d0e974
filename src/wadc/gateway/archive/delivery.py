"""What the frame path hands to the archive's process, a few times a second. It imports no Parquet library."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from wadc.gateway.intake.copies import Copy
from wadc.gateway.messages.status import Status
from wadc.site.archive import Archive


class GatewaySample(NamedTuple):
    time_s: float
    mode: str
    state: str
    cause: str
    armed: bool
    active: bool
    loop_closed: bool
    fresh: bool
    starting: bool = False  # no frame is due yet; not a column

    @classmethod
    def of(cls, status: Status) -> "GatewaySample":
        return cls(*(getattr(status, name) for name in cls._fields))


class ArchiveTerms(NamedTuple):
    """What the archive needs of the site file in force."""

    limits: Archive
    sources: tuple[str, ...]
    actuators: tuple[tuple[str, str, bool], ...]  # name, unit, and whether its setpoints are written
    readers: tuple[int, ...] = ()  # the groups that may read it


@dataclass
class Delivery:
    terms: ArchiveTerms | None = None  # only when they are new
    confirmed: bool = False  # a person has agreed to what they delete
    copies: list[Copy] = field(default_factory=list)
    setpoints: list[tuple[float, np.ndarray, np.ndarray]] = field(default_factory=list)  # stamp, setpoints, readbacks
    samples: list[GatewaySample] = field(default_factory=list)
    usage: list[dict[str, float]] = field(default_factory=list)  # for each sample: `used_shares`
    estimates: list[list[dict[str, Any]]] = field(default_factory=list)  # each as rows of the table `modes`
    effects: list[dict[str, Any]] = field(default_factory=list)  # rows of that table


def used_shares(status: Status) -> dict[str, float]:
    """For each source with a station that is not being used: the share of its due samples that is."""
    return {source.name: source.completeness for source in status.sources if source.unused}


def effect_rows(status: Status) -> list[dict[str, Any]]:
    """What the loop's self-check shows now."""
    measured = status.fresh_measurement
    wholes: dict[str, dict[str, Any]] = defaultdict(dict)
    for response in measured.responses:
        low, high = response.gain_interval
        wholes[response.actuator] |= {
            "gain": response.gain,
            "gain_low": low,
            "gain_high": high,
            "later_s": response.later_s,
        }
    for margins in measured.margins:
        wholes[margins.actuator] |= margins._asdict()
    for fault in status.faults:
        for name in fault.actuators:
            wholes[name]["fault"] = fault.cause.value
    rows = [row | {"actuator": name} for name, row in wholes.items()]
    for effect in measured.effects:
        ends = zip(
            ("gain_low", "gain_high", "phase_low_deg", "phase_high_deg"),
            effect.gain_interval + effect.phase_interval_deg,
            strict=True,
        )
        rows.append(
            {key: getattr(effect, key) for key in ("actuator", "frequency_hz", "gain", "phase_deg")} | dict(ends)
        )
    return [row | {"time": round(1e6 * status.time_s), "seconds": measured.seconds} for row in rows]


def mode_rows(status: Status, estimate_s: float) -> list[dict[str, Any]]:
    same = ("id", "kind", "frequency_hz", "damping_pct", "closed_loop_damping_pct", "now_pct", "amplitude", "unit")
    return [
        {name: getattr(mode, name) for name in (*same, "channel", "level", "source")}
        | dict(zip(("damping_low_pct", "damping_high_pct"), mode.damping_interval_pct, strict=True))
        | {"time": round(1e6 * estimate_s), "basis": mode.basis.value, "valid": bool(mode.valid)}
        for mode in status.modes
        if not mode.stale
    ]
