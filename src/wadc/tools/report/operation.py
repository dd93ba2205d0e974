"""The gateway's own doings over a period: when it ran, in which states, and why it paused or tripped."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from wadc.controller.supervision.supervisor import IN_LOOP, Cause, State
from wadc.gateway.archive.damping import times_s
from wadc.gateway.archive.reader import scan
from wadc.gateway.archive.summaries import LONGEST_ROW_S

MIN_OUTAGE_S = 2.0
KEYS = ["mode", "state", "cause"]


@dataclass
class Operation:
    """Counters are by the site file's mode, the supervisor's state and its cause."""

    fresh_s: float = 0.0  # with data, and an estimate of the present
    seconds: Counter[tuple[str, str, str]] = field(default_factory=Counter)
    openings: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # pauses of a closed loop, and trips
    outages: list[tuple[float, float]] = field(default_factory=list)  # in which nothing was archived
    probes: list[tuple[float, float]] = field(default_factory=list)  # in which it tested or probed, in order of time

    @property
    def running_s(self) -> float:
        return sum(self.seconds.values())

    def in_loop_s(self, mode: str) -> float:
        return sum(seconds for key, seconds in self.seconds.items() if key[0] == mode and key[1] in IN_LOOP)


def sum_up(folder: Path, from_s: float, to_s: float) -> Operation:
    operation, end_s, state = Operation(), from_s, ""
    for table in scan(folder, "gateway", from_s - LONGEST_ROW_S, to_s):
        if not len(table):
            continue
        rows, starts_s = table.select([*KEYS, "fresh"]).to_pandas().fillna({"cause": ""}), times_s(table)
        # The rows must not overlap, as they would after the host's clock was set back.
        ends_s = np.maximum.accumulate(np.r_[end_s, np.minimum(starts_s + table["seconds"].to_numpy(), to_s)])
        rows["seconds"] = np.maximum(ends_s[1:] - np.maximum(starts_s, ends_s[:-1]), 0)
        gaps = starts_s - ends_s[:-1] > MIN_OUTAGE_S
        operation.outages += zip(ends_s[:-1][gaps].tolist(), starts_s[gaps].tolist(), strict=True)
        probing = (rows["state"] == State.PROBING) & (rows["seconds"] > 0)
        operation.probes += zip(starts_s[probing].tolist(), ends_s[1:][probing].tolist(), strict=True)
        operation.fresh_s += float(rows["seconds"][rows["fresh"]].sum())
        operation.seconds.update(rows[rows["seconds"] > 0].groupby(KEYS)["seconds"].sum().to_dict())
        begun_inside, before = starts_s >= from_s, rows["state"].shift(fill_value=state)
        operation.openings.update(_openings(rows[begun_inside], before[begun_inside]))
        end_s, state = float(ends_s[-1]), rows["state"].iloc[-1]
    if to_s - end_s > MIN_OUTAGE_S:
        operation.outages.append((end_s, to_s))
    return operation


def _openings(rows: pd.DataFrame, before: pd.Series) -> dict[tuple[str, str, str], int]:
    pauses = (rows["state"] == State.PAUSED) & before.isin(IN_LOOP)
    trips = (rows["state"] == State.TRIPPED) & ~before.isin([State.TRIPPED, ""]) & (rows["cause"] != Cause.LATCHED)
    return rows[pauses | trips].groupby(KEYS).size().to_dict()
