"""The swing's amplitude over the last seconds, its ambient level, and the manner in which it has grown."""

import math

import numpy as np

from wadc.support.checkpoint import Checkpointed

BIN_S, REMEMBERED_BINS = 0.25, 64
AMBIENT_MEMORY_S, DRIVEN_AMBIENT_MEMORY_S = 120.0, 900.0
AMBIENT_CAP = 2.0  # no swing counts for more towards the ambient amplitude than this many times it
UNDAMPED = 1.5  # the ambient amplitude without the loop over that with it, about
FIRST_AMBIENT_S = 10.0
STIRRED, LARGE = 2.0, 3.0  # over the ambient amplitude
NEGLIGIBLE_RAD_S = math.tau * 0.002  # rms; no swing below 2 mHz is large, however quiet the grid was before

STEP_BINS = 3  # a kick does its rising within them
JUMP, KICK = 4.0, 1.3  # a step that is a disturbance by its size, and one that is if it stands alone
# Shares of a steady growth, on a logarithmic scale: a kick has most of it in one step, and a forcing bulges above the
# straight line as it levels off.
MOST_STEP, MOST_BULGE = 0.4, 0.3
STEADY_GROWTH, LEAST_STEADY_S = 4.0, 4.0


class SwingMonitor(Checkpointed):
    """The swing's amplitude, as an rms in rad/s, every BIN_S. Held peaks have no ripple at any mode's frequency."""

    STATE = ("peaks", "amplitudes", "ambient", "learnt_s", "since_driven_s", "peak", "bin_s")
    ADDED = STATE

    def __init__(self) -> None:
        self.peaks, self.amplitudes = np.zeros((2, REMEMBERED_BINS))  # the newest last
        self.ambient = self.learnt_s = self.peak = self.bin_s = 0.0
        self.since_driven_s = math.inf

    def update(self, step_s: float, energy: float, hold_s: float, driven: bool) -> bool:
        """Returns whether there is a new amplitude. Time without data, where `energy` is zero, does not count."""
        if energy > 0:
            self.bin_s += step_s
            self.peak = max(self.peak, energy)
        if self.bin_s < BIN_S:
            return False
        self.peaks[:-1], self.amplitudes[:-1] = self.peaks[1:], self.amplitudes[1:]
        self.peaks[-1], self.peak, self.bin_s = math.sqrt(self.peak / 2), 0.0, self.bin_s - BIN_S
        self.amplitudes[-1] = amplitude = float(self.peaks[-math.ceil(hold_s / BIN_S) :].max())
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

    def growth(self, bins: int) -> float:
        """The amplitude over that of so many bins ago."""
        return self.amplitude / max(float(self.amplitudes[-1 - bins]), 1e-30)

    def seconds_to_grow(self, factor: float) -> float:
        smaller = np.flatnonzero(self.amplitudes * factor < self.amplitude)
        return BIN_S * (REMEMBERED_BINS - 1 - int(smaller.max(initial=0)))

    def was_kicked(self, hold_s: float) -> bool:
        """Whether one step holds over two thirds of the growth of the last period or so, on a logarithmic scale."""
        recent = np.maximum(self.amplitudes[-1 - round((2 * hold_s + 1.0) / BIN_S) :], 1e-30)
        step = float(np.max(recent[STEP_BINS:] / recent[:-STEP_BINS]))
        return step > KICK and step**1.5 > recent.max() / recent.min()

    def grew_steadily(self, hold_s: float) -> bool:
        """Whether it has just grown by STEADY_GROWTH at one pace, as only an instability does."""
        bins = round(self.seconds_to_grow(STEADY_GROWTH) / BIN_S)
        if bins * BIN_S < max(LEAST_STEADY_S, 2 * hold_s) or self.growth(bins) < STEADY_GROWTH:
            return False
        course, step = np.log(self.amplitudes[-1 - bins :] + 1e-30), math.ceil(hold_s / BIN_S)
        course = (course - course[0]) / (course[-1] - course[0])
        bulge = course - np.linspace(0, 1, len(course))
        return bool(np.max(course[step:] - course[:-step]) < MOST_STEP and bulge.max() < MOST_BULGE)

    @property
    def amplitude(self) -> float:
        return float(self.amplitudes[-1])

    @property
    def over_ambient(self) -> float:
        """The amplitude as a multiple of the ambient one, or zero while that is unknown."""
        return self.amplitude / self.ambient if self.ambient else 0.0

    @property
    def jumps(self) -> bool:
        return self.stirred and self.growth(STEP_BINS) > JUMP

    @property
    def stirred(self) -> bool:
        return self.amplitude > STIRRED * self.ambient

    @property
    def large(self) -> bool:
        return self.amplitude > max(LARGE * self.ambient, NEGLIGIBLE_RAD_S)
