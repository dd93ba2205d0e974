"""Signs that one model of the whole window would mislead: a changed grid, a growing swing, a forced oscillation."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, signal

from wadc.models.machines.equations import Equations
from wadc.models.machines.fit import SWING_BAND_RAD_S
from wadc.models.machines.model import SwingFit
from wadc.models.machines.window import Swings

BLOCK_S = 2.0
FEWEST_BLOCKS = 7
WIDTH_RAD_S = 2.0
CHANGE_SIGNIFICANCE = 16.0  # a pole's jump, squared, over its variance
CHANGE_OF_FREQUENCY_RAD_S = 0.15
CHANGE_OF_DECAY_PER_S = 0.25
DRIVEN_CHANGE_OF_DECAY_PER_S = 0.7  # actuators that are weaker than modelled seem to move it as the loop closes
LOUD = 50.0  # a ringdown's energy over the usual
CHANGE_IN_RINGDOWN_PER_S = 0.35

GROWTH = ((7.0, 1.12), (3.5, 1.4))  # a span in seconds, and the least rise of amplitude from one such span to the next
STIRRED = 2.2  # amplitude over the usual one

STEADY_S = 50.0
STEADY_SHARE = 0.85
STEADY_BAND_HZ = 0.08


class Misfit:
    """How far the poles of some modes would have to move to fit each part of the window."""

    def __init__(self, model: SwingFit, swings: Swings, modes: np.ndarray, forced_hz: Sequence[float] = ()) -> None:
        equations = Equations.of(swings.without(forced_hz), model.basis, model.wander_per_s)
        residuals = equations.residuals(model.coefficients)
        weights = equations.weights(residuals)
        poles, pickers = model.poles[modes], model.pickers[modes]
        pushed = pickers[:, len(model.coefficients) :].T
        past = equations.instruments(equations.speeds @ pushed, poles.imag, weights, forced_hz, WIDTH_RAD_S).conj()
        # The equations are differentiated once, so a mode's own coordinate in them is x′, and x″ = pole·x′ + push.
        coordinates = equations.regressors @ pickers.T
        stride = round(BLOCK_S / swings.step_s)
        taper = signal.windows.hann(2 * stride + 1)[:, None]
        ends = np.arange(len(weights) - 1, -1, -stride)[::-1]
        self._pushes = signal.fftconvolve(past * (residuals @ pushed), taper, "same", axes=0)[ends]
        self._swings = signal.fftconvolve(past * coordinates, taper, "same", axes=0)[ends]
        self._energies = signal.fftconvolve(np.abs(coordinates / poles) ** 2, taper, "same", axes=0)[ends]
        self._time_s, self._errors = swings.time_s[ends], model.errors[modes]
        self._driven = bool((np.abs(swings.power_mw) > 1e-9).any())

    def change_s(self) -> float | None:
        """When the grid changed, if it did."""
        if len(self._time_s) < 2 * FEWEST_BLOCKS or not self._pushes.size:
            return None
        found_s = [at_s for at_s in (self._ringdown_s(), self._jump_s()) if at_s is not None]
        return max(found_s, default=None)

    def _ringdown_s(self) -> float | None:
        """The start of the last ringdown, if one of its strong modes rings at another pole than the model's."""
        energy = self._energies.sum(axis=1)
        runs = ndimage.find_objects(ndimage.label(energy > LOUD * np.median(energy))[0])
        if not runs or runs[-1][0].stop - runs[-1][0].start < 4:
            return None
        start, stop = runs[-1][0].start, runs[-1][0].stop
        free = slice(start + 2, stop)  # the first two blocks may hold the disturbance itself
        energies, pushes, swings = (part[free].sum(axis=0) for part in (self._energies, self._pushes, self._swings))
        moved = (energies > 0.2 * energies.max()) & (np.abs(pushes) > CHANGE_IN_RINGDOWN_PER_S * np.abs(swings))
        return float(self._time_s[start]) if moved.any() else None

    def _jump_s(self) -> float | None:
        """Where the poles before and after differ most, if one jumped both beyond chance and far enough to matter."""
        splits = slice(FEWEST_BLOCKS - 1, -FEWEST_BLOCKS)
        before, before_variance = (part[splits] for part in _running_fit(self._pushes, self._swings))
        after, after_variance = (part[splits][::-1] for part in _running_fit(self._pushes[::-1], self._swings[::-1]))
        jump = after - before
        least_per_s = DRIVEN_CHANGE_OF_DECAY_PER_S if self._driven else CHANGE_OF_DECAY_PER_S
        matters = (np.abs(jump.imag) > CHANGE_OF_FREQUENCY_RAD_S) | (np.abs(jump.real) > least_per_s)
        # A few blocks can agree by chance, so no side counts as surer than its share of the whole fit makes it.
        energy = np.abs(self._swings) + 1e-60
        usual = 1.4 * np.median(energy, axis=0) * len(energy)  # the whole, without ringdowns
        earlier, later = np.cumsum(energy, axis=0)[splits], np.cumsum(energy[::-1], axis=0)[splits][::-1]
        variance = np.maximum(before_variance + after_variance, 2 * self._errors**2 * (usual / earlier + usual / later))
        significance = np.abs(jump) ** 2 / variance
        found = (significance * matters).max(axis=1) > CHANGE_SIGNIFICANCE
        return float(self._time_s[splits][np.argmax(significance.sum(axis=1) * found)]) if found.any() else None


def _running_fit(pushes: np.ndarray, swings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shift Σpush/Σswing over the first blocks, for each number of them, and its variance from their scatter."""
    total = np.cumsum(swings, axis=0) + 1e-30
    shift = np.cumsum(pushes, axis=0) / total
    energy = np.cumsum(np.abs(swings) ** 2, axis=0)
    scatter = np.cumsum(np.abs(pushes) ** 2, axis=0) + np.abs(shift) ** 2 * energy
    scatter -= 2 * (shift * np.cumsum(pushes.conj() * swings, axis=0)).real
    # After a kick a few blocks hold all the energy, and a fit to them leaves too little scatter.
    blocks = np.cumsum(np.abs(swings), axis=0) ** 2 / (energy + 1e-60)
    return shift, np.maximum(scatter, 0) / np.abs(total) ** 2 * (blocks + 3) / np.maximum(blocks - 2, 0.01)


def is_growing(swings: Swings, paces: Sequence[tuple[float, float]] = GROWTH) -> bool:
    """Whether the swing has kept rising for three spans. A kick raises it at once, and a forcing soon levels off."""
    motion = motion_of(swings)
    smooth = signal.lfilter(*signal.butter(2, 1.5, fs=1 / swings.step_s), motion, axis=0) if len(motion) else motion
    energy = np.sum(smooth**2, axis=1)
    for span_s, rise in paces:
        span = round(span_s / swings.step_s)
        if len(energy) >= 6 * span:
            levels = np.sqrt(energy[len(energy) % span :].reshape(-1, span).mean(axis=1))
            first, second, third = levels[-3:]
            if first > STIRRED * np.median(levels[:-3]) > 0 and second > rise * first and third > rise * second:
                return True
    return False


def steady_lines_hz(swings: Swings) -> list[float]:
    """Frequencies that keep their phase through the whole window, as no damped mode does."""
    if swings.complete_s < STEADY_S:
        return []
    motion = motion_of(swings)
    motion = motion @ np.linalg.eigh(motion.T @ motion)[1][:, -8:]
    length = fft.next_fast_len(4 * len(motion), real=True)
    power = np.sum(np.abs(fft.rfft(motion, length, axis=0)) ** 2, axis=1)
    hertz = fft.rfftfreq(length, swings.step_s)
    width = 2 * round(STEADY_BAND_HZ / hertz[1]) + 1
    around = ndimage.uniform_filter1d(power, width) * width * len(motion) / length  # equals the peak of a pure line
    steady = (power == ndimage.maximum_filter1d(power, width)) & (power > STEADY_SHARE * around) & (power > 0)
    return [float(line) for line in hertz[steady] if SWING_BAND_RAD_S[0] < math.tau * line < SWING_BAND_RAD_S[1]]


def motion_of(swings: Swings) -> np.ndarray:
    """Speeds about the centre of inertia, scaled so that their squares sum to the swing's energy."""
    centre = swings.speed_rad_s @ swings.inertia_mw / swings.inertia_mw.sum()
    return np.nan_to_num((swings.speed_rad_s - centre[:, None]) * np.sqrt(swings.inertia_mw))
