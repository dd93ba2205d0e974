"""What a stream's data shows and its configuration does not: which phasors are live, and which stations are slower."""

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from wadc.c37118 import Layout, Phasor
from wadc.c37118.frames import STAT_ERROR

WATCH_S, LEAST_FRAMES = 1.5, 10  # long against a short circuit, in which the zero sequence may be the largest
LIVE = 0.2  # of the station's largest phasor of its kind
REGULAR = 0.75  # the share of a slower station's gaps that are exactly its period
POSITIVE_SEQUENCE = re.compile(r"^[VI]\W?(1|P|POS)(?![A-Z0-9])|[VI]1$|POS|\+|^[VI]1\w?PM$", re.IGNORECASE)


@dataclass(frozen=True)
class StreamTraits:
    """Stations are counted by their place in the frame. Only what differs from the first guess is listed."""

    phasors: dict[tuple[int, bool], str] = field(default_factory=dict)  # by station, and whether it is the current
    cadences: dict[int, tuple[int, int]] = field(default_factory=dict)  # in every nth frame, and that tick modulo n


def likeliest(phasors: Sequence[Phasor], is_current: bool) -> list[Phasor]:
    """Those that may be monitored. Any phase will do, but what seems to be the positive sequence comes first."""
    names = Counter(phasor.name for phasor in phasors)
    usable = [
        phasor
        for phasor in phasors
        if phasor.is_current == is_current and names[phasor.name] == 1 and phasor.component not in ("zero", "negative")
    ]
    return sorted(usable, key=lambda each: (each.component != "positive", not POSITIVE_SEQUENCE.search(each.name)))


class TraitWatch:
    """Looks at a short run of frames, for all stations or those named. What it cannot tell stays as `before`."""

    def __init__(self, layout: Layout, before: StreamTraits, names: Collection[str] | None = None) -> None:
        self._layout, self._before = layout, before
        self._places = [k for k, each in enumerate(layout.config.stations) if names is None or each.name in names]
        # Of each station: STAT, then the magnitudes or, for want of any, the frequency.
        own = [(at.stat, *(at.phasors or [at.frequency_hz])) for at in (layout.stations[k] for k in self._places)]
        self._columns = np.array([column for each in own for column in each], dtype=np.int64)
        self._starts = np.cumsum([0, *map(len, own)])
        self._left = max(LEAST_FRAMES, math.ceil(WATCH_S * layout.config.rate_hz))
        self._rows: dict[int, np.ndarray] = {}  # by tick

    def add(self, frame: bytes) -> None:
        if self._left:
            self._left, decoded = self._left - 1, self._layout.decode(frame)
            self._rows[round(decoded.time_s * self._layout.config.rate_hz)] = decoded.values[self._columns]

    @property
    def is_full(self) -> bool:
        return not self._left

    def traits(self) -> StreamTraits:
        ticks = np.array(sorted(self._rows))
        values, stats = np.array([self._rows[tick] for tick in ticks]), self._starts[:-1]
        present = (values[:, stats].astype(np.int64) & STAT_ERROR == 0) & np.isfinite(values[:, stats + 1])
        phasors, cadences = dict(self._before.phasors), dict(self._before.cadences)
        for k, (place, count) in enumerate(zip(self._places, present.sum(axis=0).tolist(), strict=True)):
            station = self._layout.config.stations[place]
            if count == len(ticks):
                cadences.pop(place, None)
            elif count >= 3 and (cadence := _cadence(ticks[present[:, k]])):
                cadences[place] = cadence
            if count and len(station.phasors) > len({each.is_current for each in station.phasors}):
                magnitudes = np.nan_to_num(abs(values[present[:, k], stats[k] + 1 : self._starts[k + 1]]))
                sizes = dict(zip(station.phasors, np.sort(magnitudes, axis=0)[count // 2].tolist(), strict=True))
                for is_current in (False, True):
                    candidates = likeliest(station.phasors, is_current)
                    least = LIVE * max((sizes[each] for each in candidates), default=0.0)
                    live = [each.name for each in candidates if sizes[each] >= least]
                    if live and phasors.get((place, is_current), candidates[0].name) not in live:
                        phasors[place, is_current] = live[0]
        return StreamTraits(phasors, cadences)


def _cadence(ticks: np.ndarray) -> tuple[int, int] | None:
    gaps = np.diff(ticks)
    stride = int(np.gcd.reduce(gaps))
    return (stride, int(ticks[0] % stride)) if stride > 1 and (gaps == stride).mean() >= REGULAR else None
