"""Each source's data, and each actuator's work, over a period."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from wadc.gateway.archive.reader import scan

SECONDS_AN_HOUR = 3600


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
    written: bool  # false for what shadow mode would have written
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
    for table in scan(folder, "sources", from_s, to_s):
        rows = table.to_pandas()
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


def actuator_work(folder: Path, from_s: float, to_s: float) -> list[ActuatorWork]:
    keys, energies = ["actuator", "unit", "written"], ["setpoint_up", "setpoint_down", "readback_up", "readback_down"]
    how = dict.fromkeys(energies, "sum") | {"peak": "max"}
    days = [table.to_pandas().groupby(keys).agg(how) for table in scan(folder, "actuators", from_s, to_s)]
    if not days:
        return []
    sums = pd.concat(days).groupby(keys).agg(how)
    sums[energies] /= SECONDS_AN_HOUR
    return [ActuatorWork(*row) for row in sums.reset_index().itertuples(index=False)]
