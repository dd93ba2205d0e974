"""The recent signals and setpoints, averaged down to the rate of the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its parts load on first use, which the frame path never makes
from numpy.lib.stride_tricks import sliding_window_view

from wadc.estimator.signals.channels import carry_over
from wadc.models.model import Signal, about_mean
from wadc.support.checkpoint import Arrays

MODEL_HZ = 7.5
SAMPLES_PER_CYCLE = 6  # at the top of the band, at least
WASHOUT_HZ = 0.05
PRESENT = 0.6  # of a sample's frames, below which it is lost
SETTLE_S = 2.0  # after a gap, across which an angle's change is unknown


def frames_per_sample(rate_hz: float, top_hz: float) -> int:
    return max(min(round(rate_hz / MODEL_HZ), int(rate_hz / (SAMPLES_PER_CYCLE * top_hz))), 1)


def washout(hertz: np.ndarray, step_s: float, corner_hz: float = WASHOUT_HZ) -> np.ndarray:
    """The response of the filter that every column of a Series has been through."""
    back = np.exp(-1j * math.tau * hertz * step_s)
    return (1 - back) / (1 - math.exp(-math.tau * corner_hz * step_s) * back)


@dataclass(frozen=True, eq=False)
class SampledSeries:
    """Signals, with rates as angles about their mean, and setpoints: both washed out, a row for each sample."""

    step_s: float
    times_s: np.ndarray
    signals: np.ndarray
    setpoints: np.ndarray
    good: np.ndarray
    moved: np.ndarray  # for each actuator, whether its setpoint was other than zero

    def of(self, actuators: Sequence[int]) -> "SampledSeries":
        return replace(self, setpoints=self.setpoints[:, actuators], moved=self.moved[:, actuators])


class ProbeWindow:
    def __init__(
        self, signals: Sequence[Signal], actuators: Sequence[str], rate_hz: float, frames: int, seconds: float
    ) -> None:
        self.signals, self.rate_hz, self.frames, self.seconds = tuple(signals), rate_hz, frames, seconds
        self.step_s = frames / rate_hz
        self._is_rate = np.array([signal.is_rate for signal in signals] + [False] * len(actuators))
        self._columns = [*(f"{signal.unit} {signal.name}" for signal in signals), *(f"to {name}" for name in actuators)]
        # A triangle over a rate is the change of its angle's mean, so all columns are averaged alike.
        box = np.full(frames, 1 / frames)
        self._kernels = np.where(self._is_rate[:, None], np.convolve(box, box), np.pad(box, (frames - 1, 0)))
        self._rows = self._pending = np.zeros((0, len(self._is_rate)))
        self._next_s = -math.inf  # of the frame that is due

    def push(self, start_s: float, signals: np.ndarray, setpoints: np.ndarray) -> None:
        frames, gap_s = np.hstack([signals, setpoints]), start_s - self._next_s
        if not -0.5 / self.rate_hz < gap_s < self.seconds:
            self._rows, self._pending, gap_s = self._rows[:0], self._pending[:0], 0.0
        lost = np.full((round(gap_s * self.rate_hz), frames.shape[1]), np.nan)
        self._pending, self._next_s = np.vstack([self._pending, lost, frames]), start_s + len(frames) / self.rate_hz
        if len(self._pending) >= 2 * self.rate_hz:
            self._average()

    def times_s(self) -> np.ndarray:
        self._average()
        end_s = self._next_s - (len(self._pending) - self.frames + 2) / self.rate_hz
        return end_s - self.step_s * np.arange(len(self._rows))[::-1]

    def present(self, since_s: float) -> np.ndarray:
        """[samples, signals]: whether each has a value."""
        recent = self.times_s() >= since_s
        return np.isfinite(self._rows[recent, : len(self.signals)])

    def series(
        self, signals: Sequence[Signal], since_s: float = -math.inf, washout_hz: float = WASHOUT_HZ
    ) -> SampledSeries:
        times_s, count = self.times_s(), len(signals)
        columns = [*map(self.signals.index, signals), *range(len(self.signals), len(self._is_rate))]
        rows, is_rate = self._rows[times_s >= since_s][:, columns], self._is_rate[columns]
        changes = np.where(is_rate, rows * self.step_s, np.diff(rows, axis=0, prepend=rows[:1]))
        lost = np.asarray(~np.isfinite(changes).all(axis=1))
        changes[lost], lost[:1] = 0.0, True
        changes[:, :count] = changes[:, :count] @ about_mean(signals)
        levels = scipy.signal.lfilter([1], [1, -math.exp(-math.tau * washout_hz * self.step_s)], changes, axis=0)
        good = ~lately(lost, round(SETTLE_S / self.step_s))
        moved = np.abs(rows[:, count:]) > 1e-9
        return SampledSeries(
            self.step_s, times_s[times_s >= since_s], levels[:, :count], levels[:, count:], good, moved
        )

    def snapshot(self) -> Arrays:
        stored = {"rows": self._rows, "pending": self._pending, "next_s": np.array(self._next_s)}
        return stored | {"columns": np.array(self._columns), "timing": np.array([self.rate_hz, self.frames])}

    def restore(self, stored: Arrays) -> None:
        """Signals and actuators keep their past by name. At another rate, or for another band, it stays empty."""
        if np.array_equal(stored.get("timing", ()), [self.rate_hz, self.frames]):
            then, count = stored["columns"].tolist(), len(self.signals)
            self._rows, self._pending = (
                np.hstack(
                    [
                        carry_over(stored[key], then, self._columns[:count], np.nan),
                        carry_over(stored[key], then, self._columns[count:], 0.0),
                    ]
                )
                for key in ("rows", "pending")
            )
            self._next_s = float(stored["next_s"])

    def _average(self) -> None:
        span = 2 * self.frames - 1
        if len(self._pending) < span:
            return
        spans = sliding_window_view(self._pending, span, axis=0)[:: self.frames]
        weights = self._kernels * np.isfinite(spans)
        present = weights.sum(axis=2)
        rows = np.sum(weights * np.where(weights > 0, spans, 0), axis=2) / np.where(present < PRESENT, np.nan, present)
        self._rows = np.vstack([self._rows, rows])[-round(self.seconds / self.step_s) :]
        self._pending = self._pending[len(rows) * self.frames :]


def lately(flags: np.ndarray, samples: int) -> np.ndarray:
    """Whether a flag is set in this row or in one of the `samples` before it."""
    return scipy.ndimage.maximum_filter1d(flags, samples + 1, axis=0, mode="constant", origin=samples // 2)
