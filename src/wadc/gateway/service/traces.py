"""The swings and setpoints that the page draws, thinned to about ten points a second."""

import math

import numpy as np

from wadc.gateway.loop.pipeline import Pipeline
from wadc.gateway.messages.blocks import Block
from wadc.gateway.messages.status import Trace
from wadc.site import Site

TRACE_HZ = 10
LEVEL_SMOOTHING = 0.1  # about a second: the system frequency's wander would hide the swings
MAX_TRACED, MAX_TRACED_SIGNALS, MAX_TRACE_POINTS = 64, 16, 600


class Traces:
    def __init__(self, site: Site) -> None:
        self._has_feedback = bool(site.generators) or site.is_field
        self._points: list[tuple[float, np.ndarray, np.ndarray]] = []
        self._traced = list[str]()
        self._traced_columns: list[int] = []

    def name_places(self, places: list[str]) -> None:
        self._traced, self._points = places[:MAX_TRACED], []

    def add_instant(self, pipeline: Pipeline) -> None:
        if pipeline.tick % max(1, round(pipeline.rate_hz / TRACE_HZ)) == 0 and len(self._points) < MAX_TRACE_POINTS:
            swing_hz = pipeline.sensing.vitals.swing_rad_s[:MAX_TRACED] / math.tau
            self._points.append((pipeline.tick / pipeline.rate_hz, swing_hz, pipeline.output.setpoints.copy()))

    def name_signals(self, units: dict[str, str]) -> None:
        """A site with no feedback shows its first frequencies and angles instead."""
        if not self._has_feedback:
            columns = [(k, name) for k, (name, unit) in enumerate(units.items()) if unit != "MW"][:MAX_TRACED_SIGNALS]
            self._traced_columns, self._traced = [k for k, _ in columns], [name for _, name in columns]
            self._to_hz = np.array([1.0 if units[name] == "Hz" else 1 / math.tau for name in self._traced])
            self._level_hz = np.full(len(columns), np.nan)
            self._points.clear()

    def add_block(self, block: Block) -> None:
        if not self._traced_columns or len(self._points) >= MAX_TRACE_POINTS:
            return
        hertz, stride = block.columns["signals"][:, self._traced_columns] * self._to_hz, round(block.rate_hz / TRACE_HZ)
        for row in range(0, len(hertz), stride):
            mean_hz = hertz[row : row + stride].mean(axis=0)
            level_hz = np.where(np.isnan(self._level_hz), mean_hz, self._level_hz)
            self._level_hz = np.where(np.isnan(mean_hz), level_hz, level_hz + LEVEL_SMOOTHING * (mean_hz - level_hz))
            self._points.append((block.start_s + row / block.rate_hz, mean_hz - self._level_hz, np.zeros(0)))

    def take(self, driven: list[str]) -> Trace:
        if not self._points:
            return Trace()
        times_s, swings_hz, setpoints = zip(*self._points, strict=True)
        self._points = []
        return Trace(
            list(times_s),
            dict(zip(self._traced, np.transpose(swings_hz).tolist(), strict=True)),
            dict(zip(driven, np.transpose(setpoints).tolist(), strict=False)),
        )
