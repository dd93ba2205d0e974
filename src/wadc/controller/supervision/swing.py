"""The one monitor of the swing on the frame path: its amplitude over the last seconds, and its ambient level."""

import math

import numpy as np

from wadc.support.checkpoint import Checkpointed

BIN_S, REMEMBERED_BINS = 0.25, 64
LEAST_HOLD_S = 1.0  # the amplitude is the highest peak of this long, or of half the slowest period
FIRST_AMBIENT_S = 10.0
AMBIENT_MEMORY_S, DRIVEN_AMBIENT_MEMORY_S = 120.0, 900.0
AMBIENT_CAP = 2.0  # no swing counts for more towards the ambient amplitude than this many times it
UNDAMPED = 1.5  # the ambient amplitude without the loop over that with it, about
LARGE = 3.0  # over the ambient amplitude
NEGLIGIBLE_RAD_S = math.tau * 0.002  # rms; no swing below 2 mHz is large, however quiet the grid was before


class SwingMonitor(Checkpointed):
    """The swing's amplitude, as an rms in rad/s, every BIN_S. Held peaks have no ripple at any mode's frequency."""

    STATE = ADDED = ("peaks", "amplitudes", "ambient", "learnt_s", "since_driven_s", "peak", "bin_s")

    def __init__(self) -> None:
        self.peaks, self.amplitudes = np.zeros((2, REMEMBERED_BINS))  # the newest last
        self.ambient = self.learnt_s = self.peak = self.bin_s = 0.0
        self.since_driven_s, self.hold_s = math.inf, LEAST_HOLD_S

    def expect(self, slowest_hz: float) -> None:
        self.hold_s = max(LEAST_HOLD_S, 0.5 / slowest_hz)

    def update(self, step_s: float, energy: float, driven: bool) -> bool:
        """Takes the signals' mean square about their centre, in (rad/s)², and returns whether there is a new amplitude.

        Time without data, where `energy` is zero, does not count. `driven` says that a probe or the loop is at work.
        """
        if energy > 0:
            self.bin_s += step_s
            self.peak = max(self.peak, energy)
        if self.bin_s < BIN_S:
            return False
        self.peaks[:-1], self.amplitudes[:-1] = self.peaks[1:], self.amplitudes[1:]
        self.peaks[-1], self.peak, self.bin_s = math.sqrt(self.peak / 2), 0.0, self.bin_s - BIN_S
        self.amplitudes[-1] = amplitude = float(self.peaks[-math.ceil(self.hold_s / BIN_S) :].max())
        self.learnt_s += BIN_S
        if self.learnt_s > FIRST_AMBIENT_S:
            amplitude = min(amplitude * (UNDAMPED if driven else 1.0), AMBIENT_CAP * self.ambient)
        share = BIN_S / min(self.learnt_s, AMBIENT_MEMORY_S)
        self.since_driven_s = 0.0 if driven else self.since_driven_s + BIN_S
        # What a probe or the loop adds to the swing must not come to pass for ambient, nor what is left of it after.
        if self.since_driven_s < AMBIENT_MEMORY_S / 2 and self.learnt_s > FIRST_AMBIENT_S:
            share = BIN_S / DRIVEN_AMBIENT_MEMORY_S
        self.ambient = math.sqrt((1 - share) * self.ambient**2 + share * amplitude**2)
        return True

    def growth(self, seconds: float) -> float:
        """The amplitude over that of so long ago. What it rose below the ambient level is chance, and not counted."""
        return self.amplitude / max(float(self._recent(seconds)[0]), self.ambient, 1e-30)

    def highest(self, seconds: float = math.inf) -> float:
        """The highest amplitude of the last so many seconds, as far as they are remembered."""
        return float(self._recent(seconds).max())

    def times_ambient(self, multiple: float) -> float:
        """That amplitude, or a negligible one on a very quiet grid."""
        return max(multiple * self.ambient, NEGLIGIBLE_RAD_S)

    @property
    def amplitude(self) -> float:
        return float(self.amplitudes[-1])

    @property
    def over_ambient(self) -> float:
        """The amplitude as a multiple of the ambient one, or zero while that is unknown."""
        return self.amplitude / self.ambient if self.ambient else 0.0

    @property
    def large(self) -> bool:
        return self.amplitude > self.times_ambient(LARGE)

    def _recent(self, seconds: float) -> np.ndarray:
        return self.amplitudes[-1 - round(min(seconds / BIN_S, REMEMBERED_BINS - 1)) :]
