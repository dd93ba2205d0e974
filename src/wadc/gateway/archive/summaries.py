"""The small tables that outlive the phasors: what the gateway, its sources and its actuators did."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from wadc.gateway.archive.batch import DecodedStream
from wadc.gateway.archive.delivery import GatewaySample
from wadc.gateway.archive.parquet import ArchiveSeries

Row = dict[str, Any]

SOURCES_S = 60.0
LONGEST_ROW_S = 600.0  # a reader looks back this far for a row that reaches into its period
MAX_STATUS_GAP_S = 5.0  # across a longer one, nothing is known of the gateway
HISTORY_S = 10.0  # a frame that is older when it comes was replayed, and says nothing of the link
MAX_INSTANT_S = 0.1  # the period of the slowest control


@dataclass
class _SourceCount:
    received: int = 0
    good: float = 0.0
    total_delay_s: float = 0.0
    max_delay_s: float = -math.inf
    unused: float = 0.0  # summed over the samples: the share of its data that the gateway could not use


class Summaries:
    def __init__(self) -> None:
        self._sample: GatewaySample | None = None
        self._counts: dict[str, _SourceCount] = defaultdict(_SourceCount)
        self._rates_hz: dict[str, float] = {}
        self._counted_s = 0.0  # the time that `_counts` cover
        self._instant_us: int | None = None
        self._started_s = math.inf  # frames from before were not due
        self._ticks: dict[str, np.ndarray] = defaultdict(lambda: np.empty(0, np.int64))  # lately counted, by source
        self._samples = 0  # that `_counts` cover

    def follow(self, samples: Sequence[GatewaySample], usage: Sequence[Mapping[str, float]]) -> None:
        """Takes a batch's samples, before its frames are counted."""
        self._started_s = min([self._started_s, *(sample.time_s for sample in samples if not sample.starting)])
        self._samples += len(usage)
        for source, share in chain.from_iterable(shares.items() for shares in usage):
            self._counts[source].unused += 1 - share

    def count(self, stream: DecodedStream) -> None:
        """Each reporting instant counts once, and only if its frame came live."""
        source, rate_hz = stream.source, stream.layout.config.rate_hz
        count, self._rates_hz[source] = self._counts[source], rate_hz
        live = np.flatnonzero((stream.delay_s < HISTORY_S) & (stream.time_us >= 1e6 * self._started_s))
        ticks, firsts = np.unique(np.rint(stream.time_us[live] * (rate_hz / 1e6)).astype(np.int64), return_index=True)
        is_new = ~np.isin(ticks, self._ticks[source])
        if len(rows := live[firsts[is_new]]):
            self._ticks[source] = np.r_[self._ticks[source], ticks[is_new]][-math.ceil(HISTORY_S * rate_hz) :]
            count.received += len(rows)
            count.good += float(stream.good_shares()[rows].sum())
            count.total_delay_s += float(stream.delay_s[rows].sum())
            count.max_delay_s = max(count.max_delay_s, float(stream.delay_s[rows].max()))

    def gateway_rows(self, samples: Sequence[GatewaySample]) -> list[Row]:
        """A row for each run of equal samples. A sample holds until the next."""
        rows: list[Row] = []
        run: tuple[object, ...] | None = None
        for sample in samples:
            before, self._sample = self._sample, sample
            if before is None or not 0 < (seconds := sample.time_s - before.time_s) <= MAX_STATUS_GAP_S:
                run = None
                continue
            if before[1:] != run:
                run = before[1:]
                rows.append(before._asdict() | {"time": round(1e6 * before.time_s), "seconds": 0.0})
            rows[-1]["seconds"] += seconds
            self._counted_s += 0.0 if before.starting else seconds
        return rows

    def source_rows(self, sources: Sequence[str], is_last: bool) -> Iterator[Row]:
        """Once a minute, a row for each source."""
        if self._sample is None or not self._counted_s or (self._counted_s < SOURCES_S and not is_last):
            return
        counts, seconds, self._counts, self._counted_s = self._counts, self._counted_s, defaultdict(_SourceCount), 0.0
        samples, self._samples = self._samples, 0
        for source in sources:
            count = counts[source]
            row = {"time": round(1e6 * (self._sample.time_s - seconds)), "source": source, "seconds": seconds}
            row |= {"received": count.received, "good": count.good}
            if source in self._rates_hz:
                row["due"] = seconds * self._rates_hz[source]
                if count.unused:
                    row["good"] = min(count.good, seconds * self._rates_hz[source] * (1 - count.unused / samples))
            if count.received:
                row |= {"delay_s": count.total_delay_s / count.received, "max_delay_s": count.max_delay_s}
            yield row

    def actuator_rows(self, setpoints: Sequence[ArchiveSeries]) -> Iterator[Row]:
        """The integrals of the setpoints and readbacks, each sign by itself. The series share their times."""
        if not setpoints:
            return
        time_us = setpoints[0].time_us
        steps_s = (np.diff(time_us, prepend=self._instant_us or time_us[0]) / 1e6).clip(0, MAX_INSTANT_S)
        self._instant_us = int(time_us[-1])
        for (actuator, unit, written), _, columns in setpoints:
            row = {"time": int(time_us[0]), "actuator": actuator, "unit": unit, "written": written}
            row |= {"seconds": float(steps_s.sum()), "peak": float(np.abs(columns[0]).max())}
            for name, values in zip(("setpoint", "readback"), columns, strict=True):
                row[f"{name}_up"] = float(np.fmax(values, 0) @ steps_s)
                row[f"{name}_down"] = float(np.fmax(-values, 0) @ steps_s)
            yield row
