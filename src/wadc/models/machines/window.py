"""The last minutes of rotor speeds and injected power, thinned to about eight samples a second."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wadc.estimator.signals.channels import carry_over
from wadc.support.errors import BadInput
from wadc.support.stored import Format

FORMAT = Format("window of swings", version_key="format")
LOWEST_RATE_HZ = 8.0
LONGEST_S = 1200.0  # a longer window only follows the grid more slowly


@dataclass(frozen=True)
class Swings:
    """Thinned so that inertia·(speed[k] − speed[k−1])/step_s is the net power that power_mw[k] is part of."""

    names: tuple[str, ...]
    inertia_mw: np.ndarray
    speed_rad_s: np.ndarray  # [samples, machines]; NaN where there is no data
    power_mw: np.ndarray
    step_s: float
    end_s: float

    @property
    def time_s(self) -> np.ndarray:
        return self.end_s - self.step_s * np.arange(len(self.speed_rad_s))[::-1]

    def between(self, start_s: float, end_s: float = np.inf) -> "Swings":
        first, last = np.searchsorted(self.time_s, [start_s, end_s])
        last_s = self.end_s - (len(self.speed_rad_s) - int(last)) * self.step_s
        rows = slice(first, last)
        return Swings(self.names, self.inertia_mw, self.speed_rad_s[rows], self.power_mw[rows], self.step_s, last_s)

    def of(self, names: Sequence[str]) -> "Swings":
        """These machines alone. While another one injects power, their motion is not the open loop's: no data."""
        kept = np.isin(self.names, names)
        speed_rad_s = self.speed_rad_s[:, kept]
        speed_rad_s[(np.abs(self.power_mw[:, ~kept]) > 1e-6).any(axis=1)] = np.nan
        kept_names = tuple(name for name, keep in zip(self.names, kept, strict=True) if keep)
        return Swings(kept_names, self.inertia_mw[kept], speed_rad_s, self.power_mw[:, kept], self.step_s, self.end_s)

    def without(self, lines_hz: Sequence[float]) -> "Swings":
        """Less a sine at each frequency, whose amplitude and phase may drift. The swing equations hold as before."""
        complete = self.complete
        if not len(lines_hz) or complete.sum() < 20 * len(lines_hz):
            return self
        turns = np.exp(2j * np.pi * np.outer(self.time_s - self.end_s, lines_hz))
        drifting = np.hstack([turns * np.linspace(-1, 1, len(turns))[:, None] ** power for power in range(3)])
        sines = np.hstack([drifting.real, drifting.imag])
        fit = np.linalg.pinv(sines[complete], rcond=1e-4)
        speed_rad_s, power_mw = (each - sines @ (fit @ each[complete]) for each in (self.speed_rad_s, self.power_mw))
        return replace(self, speed_rad_s=speed_rad_s, power_mw=power_mw)

    @property
    def complete(self) -> np.ndarray:
        """The samples at which every machine had data."""
        return np.isfinite(self.speed_rad_s + self.power_mw).all(axis=1)

    @property
    def complete_s(self) -> float:
        return float(self.complete.sum() * self.step_s)


class SwingWindow:
    """Takes frames in blocks. A jump forward in time is a gap; one backward starts the window again."""

    _next_s: float
    _frames: np.ndarray
    _blocks: list[np.ndarray]

    def __init__(self, names: Sequence[str], inertia_mw: np.ndarray, rate_hz: float, window_s: float) -> None:
        self.names, self.inertia_mw, self.rate_hz = tuple(names), inertia_mw, rate_hz
        self._stride = max(int(rate_hz / LOWEST_RATE_HZ), 1)
        self.step_s = self._stride / rate_hz
        self.seconds = min(window_s, LONGEST_S)
        self._capacity = max(round(self.seconds / self.step_s), 1)
        # Two running means of speed are one of angle, which is where a PMU's noise is white.
        mean = np.full(self._stride, 1 / self._stride)
        self._speed_kernel = np.convolve(mean, mean)
        self._power_kernel = np.convolve(np.convolve(self._speed_kernel, mean), [0.5, 0.5])
        self._start_again(-np.inf)

    def push(self, start_s: float, speed_rad_s: np.ndarray, delivered_mw: np.ndarray) -> None:
        if not speed_rad_s.shape == delivered_mw.shape == (len(speed_rad_s), len(self.names)):
            raise ValueError(
                f"speeds {speed_rad_s.shape} and power {delivered_mw.shape} need {len(self.names)} columns"
            )
        missed = (start_s - self._next_s) * self.rate_hz
        if not -0.5 < missed < self._capacity * self._stride:
            self._start_again(start_s)
            missed = 0
        gap = np.full((round(missed), 2, len(self.names)), np.nan)
        frames = np.concatenate([self._frames, gap, np.stack([speed_rad_s, delivered_mw], axis=1)])
        frames[~np.isfinite(frames)] = np.nan
        self._next_s = start_s + len(speed_rad_s) / self.rate_hz

        span = len(self._power_kernel)
        ends = np.arange(span - 1, len(frames), self._stride)
        self._frames = frames[len(ends) * self._stride :].copy()
        if len(ends):
            speed = sum(weight * frames[ends - lag, 0] for lag, weight in enumerate(self._speed_kernel))
            power = sum(weight * frames[ends - lag, 1] for lag, weight in enumerate(self._power_kernel))
            self._blocks.append(np.stack([speed, power], axis=1))
        if len(self._blocks) > 256:
            self._join()

    def swings(self) -> Swings:
        samples = self._join()
        waiting = len(self._frames) - (len(self._power_kernel) - self._stride)
        end_s = self._next_s - (waiting + 1) / self.rate_hz
        return Swings(self.names, self.inertia_mw, samples[:, 0], samples[:, 1], self.step_s, end_s)

    def snapshot(self) -> dict[str, np.ndarray]:
        return {
            "format": np.array(FORMAT.version),
            "names": np.array(self.names, dtype=str),
            "rate_hz": np.array(self.rate_hz),
            "next_s": np.array(self._next_s),
            "frames": self._frames,
            "samples": self._join(),
        }

    def restore(self, stored: dict[str, np.ndarray]) -> None:
        stored = FORMAT.upgrade(stored)
        if stored["rate_hz"] != self.rate_hz:
            raise BadInput("the stored swings are of another frame rate")
        then, self._next_s = stored["names"].tolist(), float(stored["next_s"])
        self._frames, samples = (carry_over(stored[key], then, self.names, np.nan) for key in ("frames", "samples"))
        # As in `Swings.of`: while a machine that is now gone injected power, the others' motion is of no use.
        samples[(np.abs(stored["samples"][:, 1, ~np.isin(then, self.names)]) > 1e-6).any(axis=1), 0] = np.nan
        self._blocks = [samples]

    def _start_again(self, start_s: float) -> None:
        self._next_s = start_s
        self._frames = np.full((len(self._power_kernel) - self._stride, 2, len(self.names)), np.nan)
        self._blocks = [np.zeros((0, 2, len(self.names)))]

    def _join(self) -> np.ndarray:
        self._blocks = [np.concatenate(self._blocks)[-self._capacity :]]
        return self._blocks[0]
