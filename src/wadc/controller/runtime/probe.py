"""The signal that moves the actuators while the grid is identified. The worker sizes it and the frame path plays it."""

from functools import lru_cache
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from wadc.support.immutable import Stored
from wadc.support.stored import Format

MIN_PROBE_S, MAX_PROBE_S = 30, 1800
USUAL_PROBE_S, LONG_PROBE_S = 180, 1200  # by default a probe lasts the first, or up to the second if the model needs it
FADE_S = 2.0
CREST = 2.5  # the waveform's peak over its rms, at most
LONGEST_PERIOD_S = 300.0
POINTS_PER_CYCLE = 16  # of the highest line


@lru_cache(maxsize=2)
def waveform(seed: int, count: int, period_s: float, top_hz: float, spectrum: tuple[float, ...]) -> np.ndarray:
    """One period of `count` independent random-phase multisines with an rms near one: [points + 1, count]."""
    lines = round(top_hz * period_s)
    phases = np.random.default_rng(seed).random((lines, count))
    sizes = np.interp(np.arange(1, lines + 1) / lines, np.linspace(0, 1, len(spectrum)), spectrum)
    amplitudes = sizes[:, None] * np.exp(2j * np.pi * phases)
    wave = np.fft.irfft(np.vstack([np.zeros(count), amplitudes]), POINTS_PER_CYCLE * lines, axis=0)
    wave = np.clip(wave / wave.std(axis=0), -CREST, CREST)
    return np.vstack([wave, wave[:1]])


class Probe(Stored):
    """Each actuator plays its own multisine, at an rms that glides from `sizes` to `next_sizes` over `glide_s`."""

    FORMAT = Format("probe", version_key="format")

    actuators: tuple[str, ...] = Field(min_length=1)
    start_s: float
    end_s: float
    seed: int = Field(ge=0)
    period_s: float = Field(ge=1, le=LONGEST_PERIOD_S)
    top_hz: float = Field(gt=0, le=20)
    spectrum: tuple[float, ...] = Field(min_length=2)  # relative amplitudes, at even steps from zero to `top_hz`
    bounds: tuple[tuple[float, float], ...]  # each actuator's least and greatest setpoint
    sizes: tuple[float, ...]
    next_sizes: tuple[float, ...]
    glide_s: tuple[float, float]  # when it begins and ends
    is_test: bool = False  # an actuator test, whose size is fixed and not fitted to the ambient swing

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not len(self.actuators) == len(self.bounds) == len(self.sizes) == len(self.next_sizes):
            raise ValueError("each actuator needs its bounds and sizes")
        if self.glide_s[0] >= self.glide_s[1] or not all(least <= 0 <= most for least, most in self.bounds):
            raise ValueError("the glide must take time, and the bounds must hold zero")
        if min(self.spectrum) < 0 or self.spectrum[-1] == 0 or self.top_hz * self.period_s < 1:
            raise ValueError("the spectrum must hold a line, and none below zero")
        return self

    @property
    def wave(self) -> np.ndarray:
        return waveform(self.seed, len(self.actuators), self.period_s, self.top_hz, self.spectrum)

    @property
    def peaks(self) -> np.ndarray:
        """The largest setpoint that each actuator can be given at its present sizes."""
        return np.maximum(self.sizes, self.next_sizes) * np.abs(self.wave).max(axis=0)

    def setpoints(self, time_s: float) -> np.ndarray:
        """In the order of `actuators`, and zero outside the probe."""
        fade = min(time_s - self.start_s, self.end_s - time_s, FADE_S) / FADE_S
        if not fade > 0:
            return np.zeros(len(self.actuators))
        wave, (begins_s, ends_s) = self.wave, self.glide_s
        point, part = divmod((time_s - self.start_s) / self.period_s % 1 * (len(wave) - 1), 1)
        glided = min(max((time_s - begins_s) / (ends_s - begins_s), 0), 1)
        sizes = np.dot((1 - glided, glided), (self.sizes, self.next_sizes))
        values = fade * sizes * np.dot((1 - part, part), wave[int(point) : int(point) + 2])
        least, most = np.array(self.bounds).T
        return np.minimum(np.maximum(values, least), most)
