"""A set of points at one rate: which sources carry them, and the way from a decoded frame to their instants."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from wadc.c37118 import DataFrame, Layout
from wadc.gateway.intake.align import Aligner
from wadc.gateway.intake.channels import Binding, Point
from wadc.gateway.intake.resample import Resampler
from wadc.gateway.messages.instant import Instant

MIN_RATE_HZ, MAX_RATE_HZ = 10, 60


def common_rate_hz(rates_hz: Iterable[float]) -> int:
    return round(min(max(min(rates_hz), MIN_RATE_HZ), MAX_RATE_HZ))


@dataclass
class _Tap:
    binding: Binding
    resampler: Resampler
    quality: np.ndarray | None = None  # of its last frame


class Lane:
    def __init__(self, points: Sequence[Point], rate_hz: int, wait_s: float, emit: Callable[[Instant], None]) -> None:
        self.points, self.rate_hz = points, rate_hz
        self.aligner = Aligner(len(points), rate_hz, wait_s, emit)
        self.taps: dict[int, _Tap] = {}
        self.faults: dict[int, list[str]] = {}
        self._rows: dict[str, list[int]] = defaultdict(list)
        for row, point in enumerate(points):
            self._rows[point.station].append(row)
        self._idcodes: dict[int, dict[int, int]] = defaultdict(dict)  # by row, then by source
        self._layouts: dict[int, tuple[Layout, bool]] = {}

    def bind(self, source: int, layout: Layout, ignore_time_quality: bool, now_s: float) -> None:
        self._layouts[source] = layout, ignore_time_quality
        before = self._ambiguous()
        for carriers in self._idcodes.values():
            carriers.pop(source, None)
        for row, idcode in Binding(layout, self._candidates(layout)).idcodes.items():
            self._idcodes[row][source] = idcode
        ambiguous = self._ambiguous()
        for each in {source, *(other for row in ambiguous ^ before for other in self._idcodes[row])}:
            self._tap(each, ambiguous, now_s)

    def unbind(self, source: int, now_s: float) -> None:
        before = self._ambiguous()
        tables: list[dict] = [self._layouts, self.taps, self.faults, *self._idcodes.values()]
        for table in tables:
            table.pop(source, None)
        self.aligner.forget(source)
        ambiguous = self._ambiguous()
        for other in {other for row in before - ambiguous for other in self._idcodes[row]}:
            self._tap(other, ambiguous, now_s)

    def add(self, source: int, frame: DataFrame, now_s: float) -> str | None:
        """Returns why the frame was dropped, if it was."""
        tap = self.taps[source]
        values, tap.quality = tap.binding.extract(frame.values, frame.flags)
        samples = tap.resampler.add(frame.time_s, values, tap.quality)
        if isinstance(samples, str):
            return samples
        dropped = None
        for tick, values, quality in samples:
            dropped = self.aligner.add(source, tick, tap.binding.rows, values, quality, now_s) or dropped
        return dropped

    def unbound(self) -> list[Point]:
        bound = {row for tap in self.taps.values() for row in tap.binding.idcodes}
        return [point for row, point in enumerate(self.points) if row not in bound]

    def _candidates(self, layout: Layout) -> list[tuple[int, Point]]:
        names = dict.fromkeys(station.name for station in layout.config.stations)
        return [(row, self.points[row]) for name in names for row in self._rows.get(name, ())]

    def _ambiguous(self) -> set[int]:
        """Two streams may carry one station. Two stations that only share a name must never be mixed."""
        return {row for row, by in self._idcodes.items() if len(by) > 1 and len(set(by.values())) > 1}

    def _tap(self, source: int, ambiguous: set[int], now_s: float) -> None:
        layout, ignore_time_quality = self._layouts[source]
        candidates = self._candidates(layout)
        binding = Binding(layout, [each for each in candidates if each[0] not in ambiguous], ignore_time_quality)
        self.faults[source] = binding.faults + [
            f"{point.name}: stations named {point.station!r} have IDCODE "
            f"{' and '.join(map(str, sorted(set(self._idcodes[row].values()))))}; choose with station_idcode"
            for row, point in candidates
            if row in ambiguous
        ]
        self.taps.pop(source, None)
        if len(binding.rows):
            self.taps[source] = _Tap(binding, Resampler(layout.config.rate_hz, self.rate_hz))
            self.aligner.expect(source, now_s)
