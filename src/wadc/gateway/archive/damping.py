"""The archived damping of each mode, in steps of time coarse enough to draw."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wadc.gateway.archive.reader import scan


class DampingStep(NamedTuple):
    """One mode in one step of time. None where it was not known."""

    time_s: float  # the middle of the step
    id: str
    estimates: int
    frequency_hz: float
    damping_pct: float  # the mean, without control
    low_pct: float | None  # the ends of the widest 90 % interval, so that no mean hides a dip
    high_pct: float | None
    closed_estimates: int
    closed_pct: float | None  # the mean of those measured with control
    least_now_pct: float
    alarmed: int  # estimates at which its level was "warning" or "alarm"


AGGREGATES = [
    ("damping_pct", "count"),
    ("frequency_hz", "mean"),
    ("damping_pct", "mean"),
    ("damping_low_pct", "min"),
    ("damping_high_pct", "max"),
    ("closed_loop_damping_pct", "count"),
    ("closed_loop_damping_pct", "mean"),
    ("now_pct", "min"),
    ("alarmed", "sum"),
]
ALARM_LEVELS = ["warning", "alarm"]
STEPS_S = (10, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 21600, 86400)  # each divides a day, as the archive does


def step_for(span_s: float, most_steps: int) -> int:
    return next((step_s for step_s in STEPS_S if span_s / step_s <= most_steps), STEPS_S[-1])


def times_s(table: pa.Table) -> np.ndarray:
    return table["time"].cast(pa.int64()).to_numpy() / 1e6


def damping_steps(folder: Path, from_s: float, to_s: float, step_s: int) -> list[DampingStep]:
    """Of the natural modes whose estimates were valid, in order of time."""
    counted = pc.field("valid") & pc.is_finite(pc.field("damping_pct"))
    return list(map(DampingStep._make, _by_step(folder, from_s, to_s, step_s, counted, AGGREGATES)))


class WorstStep(NamedTuple):
    """The least of each of one mode's figures in one step of time. None where it was not known."""

    time_s: float  # the middle of the step
    id: str
    frequency_hz: float  # the mean
    damping_pct: float | None  # without control
    low_pct: float | None  # the ends of its 90 % interval
    high_pct: float | None
    closed_pct: float | None  # measured with control
    now_pct: float | None  # with the loop as it was
    alarmed: bool  # its level was "warning" or "alarm" at some time


def worst_steps(folder: Path, from_s: float, to_s: float, step_s: int) -> list[WorstStep]:
    """Of the natural modes that were valid or in alarm, also those seen only with control, in order of time."""
    figures = ("damping_pct", "damping_low_pct", "damping_high_pct", "closed_loop_damping_pct", "now_pct")
    aggregates = [("frequency_hz", "mean"), *((name, "min") for name in figures), ("alarmed", "any")]
    counted = pc.field("valid") | pc.field("level").isin(ALARM_LEVELS)
    return list(map(WorstStep._make, _by_step(folder, from_s, to_s, step_s, counted, aggregates)))


def _by_step(
    folder: Path, from_s: float, to_s: float, step_s: int, counted: pc.Expression, aggregates: list[tuple[str, str]]
) -> list[tuple[Any, ...]]:
    """For each step and natural mode: the step's middle, the id and the aggregates. It holds one day at a time."""
    steps: list[tuple[Any, ...]] = []
    for rows in scan(folder, "modes", from_s, to_s):
        rows = rows.filter((pc.field("kind") == "natural") & counted)
        columns = {
            "time_s": (np.floor(times_s(rows) / step_s) + 0.5) * step_s,
            "id": rows["id"],
            "alarmed": pc.is_in(rows["level"], pa.array(ALARM_LEVELS)),
        }
        for name in {name for name, _ in aggregates} - columns.keys():
            columns[name] = pc.if_else(pc.is_finite(rows[name]), rows[name], None)
        sums = pa.table(columns).group_by(["time_s", "id"], use_threads=False).aggregate(aggregates)
        names = ["time_s", "id", *(f"{name}_{function}" for name, function in aggregates)]
        steps += zip(*(sums[name].to_pylist() for name in names), strict=True)
    return sorted(steps, key=lambda step: step[0])


def steps_in_loop(folder: Path, from_s: float, to_s: float, step_s: int) -> set[float]:
    """The middles of the steps for most of which the loop was closed, or in shadow mode would have been."""
    balance_s: dict[float, float] = {}
    for rows in scan(folder, "gateway", from_s, to_s):
        acting = pc.is_in(rows["state"], pa.array(["ramping", "active"])).to_numpy(zero_copy_only=False)
        numbers, where = np.unique(np.floor(times_s(rows) / step_s), return_inverse=True)
        sums_s = np.bincount(where, np.where(acting, 1, -1) * rows["seconds"].to_numpy(), len(numbers))
        balance_s |= zip(((numbers + 0.5) * step_s).tolist(), sums_s.tolist(), strict=True)
    return {time_s for time_s, seconds in balance_s.items() if seconds > 0}
