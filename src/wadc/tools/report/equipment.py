"""Each source's data, and each actuator's work, over a period."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from wadc.c37118.frames import STAT_ERROR, STAT_UNSYNCHRONISED
from wadc.gateway.archive.damping import times_s
from wadc.gateway.archive.parquet import read_series
from wadc.gateway.archive.reader import each_partition, extent, microseconds, scan
from wadc.gateway.archive.summaries import LONGEST_ROW_S, Row, Summaries
from wadc.gateway.archive.tables import FREQUENCY, SETPOINTS

SECONDS_AN_HOUR = 3600
STATE_LAG_S = 1.0  # a state has the host's time and a setpoint its frame's, which is earlier by less than this


class SourceQuality(NamedTuple):
    """Shares are of the frames that were due while the gateway ran. None for a source that never gave its rate."""

    name: str
    frames: int
    received_pct: float | None
    good_pct: float | None
    usual_delay_s: float | None  # the median, which a backlog of old frames does not move
    max_delay_s: float | None


class ActuatorWork(NamedTuple):
    """Energies are in the actuator's unit times hours, and none is negative."""

    name: str
    unit: str
    written: bool  # false in shadow mode, on a standby, and for an untested device
    ordered_up: float
    ordered_down: float
    delivered_up: float
    delivered_down: float
    peak: float


def source_qualities(folder: Path, from_s: float, to_s: float, names: list[str]) -> list[SourceQuality]:
    """The worst first. Those of `names` that the archive does not hold are listed too."""
    how = {"due": "sum", "received": "sum", "good": "sum", "delay_s": "median", "max_delay_s": "max"}
    how |= {"seconds": "sum", "rated_s": "sum"}
    days = []
    for table in scan(folder, "sources", from_s - LONGEST_ROW_S, to_s):
        rows = _cut_to_period(folder, table.to_pandas().assign(first_s=times_s(table)), from_s, to_s)
        rows["rated_s"] = rows["seconds"].where(rows["due"] > 0, 0)
        days.append(rows.groupby("source").agg(how))
    found = {name: SourceQuality(name, 0, None, None, None, None) for name in names}
    for name, row in pd.concat(days).groupby("source").agg(how).iterrows() if days else ():
        # Frames were due also while the source was down from the start, and so had not told its rate.
        due = row["due"] * row["seconds"] / row["rated_s"] if row["rated_s"] else 0
        shares = [min(100.0, float(100 * row[key] / due)) if due else None for key in ("received", "good")]
        delays_s = [None if pd.isna(row[key]) else float(row[key]) for key in ("delay_s", "max_delay_s")]
        found[str(name)] = SourceQuality(str(name), int(row["received"]), *shares, *delays_s)
    return sorted(found.values(), key=lambda source: (source.good_pct or 0, source.name))


def _cut_to_period(folder: Path, rows: pd.DataFrame, from_s: float, to_s: float) -> pd.DataFrame:
    """A row that reaches over an end of the period is counted again from the frames, or left out if they are gone."""
    whole, reaching_over = _split(rows, from_s, to_s)
    parts, held = [whole], extent(folder) if len(reaching_over) else None
    for (first_s, end_s), cut in reaching_over.groupby(["first_s", "end_s"]):
        if held and held[0] < end_s:
            span_s = max(first_s, from_s), min(end_s, to_s)
            counts, seconds = _count_frames(folder, *span_s), span_s[1] - span_s[0]
            part = cut.assign(due=cut["due"] * seconds / cut["seconds"], seconds=seconds)
            for k, column in enumerate(("received", "good")):  # the row knows which were replayed, or went unused
                part[column] = np.minimum([counts[source][k] for source in cut["source"]], cut[column])
            parts.append(part.assign(delay_s=np.nan, max_delay_s=np.nan))
    return pd.concat(parts)


def _split(rows: pd.DataFrame, from_s: float, to_s: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows that lie within the period, and those that reach over one of its ends."""
    rows["end_s"] = rows["first_s"] + rows["seconds"]
    rows = rows[rows["end_s"] > from_s]
    is_whole = (rows["first_s"] >= from_s) & (rows["end_s"] <= to_s)
    return rows[is_whole], rows[~is_whole]


def _count_frames(folder: Path, from_s: float, to_s: float) -> dict[str, tuple[float, float]]:
    """By source: the instants for which it sent a frame, and a good one, as the mean over its stations."""
    span_us = microseconds(from_s), microseconds(to_s)

    def count(paths: list[Path]) -> dict[tuple[str, ...], tuple[int, int]]:
        pieces = defaultdict(list)
        for series in (each for path in paths for each in read_series(path, FREQUENCY, None, span_us)):
            ticks = np.rint(series.time_us * (series.key[4] / 1e6))
            is_good = (series.values[0] & (STAT_ERROR | STAT_UNSYNCHRONISED) == 0) & np.isfinite(series.values[2])
            pieces[series.key[:3]].append((ticks, ticks[is_good]))
        joined = {key: map(np.concatenate, zip(*each, strict=True)) for key, each in pieces.items()}
        return {key: (len(np.unique(sent)), len(np.unique(good))) for key, (sent, good) in joined.items()}

    stations: dict[str, dict[object, np.ndarray]] = defaultdict(lambda: defaultdict(lambda: np.zeros(2)))
    for counts in each_partition(folder, FREQUENCY, from_s, to_s, count):
        for key, pair in counts.items():
            stations[key[2]][key] += pair
    means = {source: np.mean(list(each.values()), axis=0) for source, each in stations.items()}
    return defaultdict(lambda: (0.0, 0.0), {source: (sent, good) for source, (sent, good) in means.items()})


def actuator_work(
    folder: Path, from_s: float, to_s: float, probes: Sequence[tuple[float, float]]
) -> tuple[list[ActuatorWork], list[ActuatorWork]]:
    """Each actuator's work for control, and its work in the `probes`, which are spans in order of time.

    A row that reaches over an end of the period is summed again from the setpoints, or left out if they are gone.
    """
    keys = ["probing", "actuator", "unit", "written"]
    energies = ["setpoint_up", "setpoint_down", "readback_up", "readback_down"]
    how = dict.fromkeys(energies, "sum") | {"peak": "max"}
    days = []
    for table in scan(folder, "actuators", from_s - LONGEST_ROW_S, to_s):
        whole, reaching_over = _split(table.to_pandas().assign(first_s=times_s(table)), from_s, to_s)
        spans_s = set(
            zip(reaching_over["first_s"].clip(lower=from_s), reaching_over["end_s"].clip(upper=to_s), strict=True)
        )
        again = pd.DataFrame([row for span_s in sorted(spans_s) for row in _sum_setpoints(folder, *span_s)])
        for rows in filter(len, (whole, again)):
            days.append(rows.assign(probing=_touch(rows, probes)).groupby(keys).agg(how))
    if not days:
        return [], []
    sums = pd.concat(days).groupby(keys).agg(how)
    sums[energies] /= SECONDS_AN_HOUR
    totals = list(sums.reset_index().itertuples(index=False))
    control = [ActuatorWork(*total[1:]) for total in totals if not total.probing]
    return control, [ActuatorWork(*total[1:]) for total in totals if total.probing and total.peak]


def _touch(rows: pd.DataFrame, probes: Sequence[tuple[float, float]]) -> np.ndarray:
    """Whether each row touches a probe. Control may so lose a few seconds to a probe, but never gains any."""
    starts_s, ends_s = np.array([*probes, (np.inf, np.inf)]).T
    next_probe = np.searchsorted(ends_s, rows["first_s"], side="right")
    return (starts_s[next_probe] - STATE_LAG_S < rows["first_s"] + rows["seconds"]).to_numpy()


def _sum_setpoints(folder: Path, from_s: float, to_s: float) -> list[Row]:
    """As rows of the table `actuators`."""
    span_us = microseconds(from_s), microseconds(to_s)

    def sums(paths: list[Path]) -> list[Row]:
        found = (each for path in paths for each in read_series(path, SETPOINTS, None, span_us))
        rows = (row for series in found for row in Summaries().actuator_rows([series]))
        return [row | {"first_s": row["time"] / 1e6} for row in rows]

    return [row for rows in each_partition(folder, SETPOINTS, from_s, to_s, sums) for row in rows]
