"""The natural modes of a window: from its samples to `Mode`s with intervals."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wadc.estimator.ambient.forced import ForcedLine, LineSearch, without_forced
from wadc.estimator.ambient.subspace import (
    MAX_ACCUMULATED,
    MAX_COMPONENTS,
    SHORTEST_S,
    AngleAccumulator,
    FittedPole,
    Identified,
    identify,
    identify_window,
)
from wadc.estimator.modes import Z_90, Mode, is_narrow
from wadc.estimator.results import Estimate
from wadc.estimator.sightings import SAME_FREQUENCY, is_overtone
from wadc.estimator.signals.channels import Channels, move_together
from wadc.estimator.signals.filters import Decimator
from wadc.estimator.signals.history import Ring

LOWEST_HZ, HIGHEST_HZ = 0.1, 5.0
INTER_AREA_HZ = 1.1
SLOW_HZ = 5.5  # about the rate at which modes up to 2 Hz are identified
USABLE_SHARE = 0.42  # of a rate: the band that decimation leaves clean
GOVERNOR_HZ, SLOWEST_INTER_AREA_HZ = 0.2, 0.15
RECOVERY_DAMPING = 0.05  # a slow swing with less is told, whatever it is
MAX_OVERLAP = 1.0  # a pole that may be modes of half its damping says nothing, unless it is weak either way
NONLINEAR_RAD = 0.008  # rms over the window

# An estimate of the decay rate is too high by about this over the window's length, as for any autoregression.
DECAY_BIAS = 1.25


def slow_emphasis(hertz: np.ndarray) -> np.ndarray:
    """Where channels are too many to model, inter-area modes come first."""
    return (hertz >= 0.15) * np.where(hertz <= INTER_AREA_HZ, 1.0, 0.3) * (hertz <= 2.5)


class AmbientEstimator:
    """Keeps the window at about 5 Hz, and its lagged covariances from one estimate to the next."""

    def __init__(self, channels: Channels, fast_hz: float, window_s: float, shortest_s: float = SHORTEST_S) -> None:
        factor = max(1, round(fast_hz / SLOW_HZ))
        self._channels, self._shortest_s = channels, shortest_s
        self._decimator = Decimator(len(channels), factor)
        self._ring = Ring(len(channels), fast_hz / factor, window_s)
        self._levels: AngleAccumulator | None = None
        self._accumulated = 0  # the number of the ring's next sample for the accumulator

    def push(self, start_s: float, samples: np.ndarray) -> None:
        if math.isnan(self._ring.origin_s):
            self._ring.origin_s = start_s
        self._ring.push(self._decimator.push(samples))

    def forget(self, before_s: float) -> None:
        self._ring.forget(before_s)
        self._levels = None

    def estimate(self, fast: Ring, lines: LineSearch) -> Estimate:
        """The natural modes; those that turn out to be forced are left with `lines`."""
        ring, is_speed, forced = self._ring, self._channels.is_speed, [line for line in lines.forced if line.coherent]
        signals = ring.read()
        if forced or len(is_speed) > MAX_ACCUMULATED:
            signals = without_forced(signals, ring.start_s, ring.rate_hz, forced)
            found = identify_window(signals, is_speed, ring.rate_hz, slow_emphasis, MAX_COMPONENTS, self._shortest_s)
        else:
            found = identify(self._caught_up(), signals, slow_emphasis, MAX_COMPONENTS, self._shortest_s)
        if not found.chosen.any():
            lack = f"{self._shortest_s:.0f} s are needed" if found.used_s < self._shortest_s else "this rate needs more"
            reason = f"not yet: {math.floor(found.used_s)} s of good, moving data, and {lack}"
            return Estimate(reason=reason, used_s=found.used_s)

        top_hz = min(HIGHEST_HZ, USABLE_SHARE * ring.rate_hz)
        modes = self._modes(found, (LOWEST_HZ, top_hz))
        if fast.rate_hz > ring.rate_hz and any(hertz > top_hz for hertz in lines.bumps_hz):
            local = self._local_modes(fast, forced, top_hz)
            modes += [m for m in local if all(m.frequency_hz > 1.03 * slow.frequency_hz for slow in modes)]
        modes = [mode for mode in modes if not lines.explains(mode, modes, found.used_s)]
        if sum(line.coherent for line in lines.forced) > len(forced):  # a line that was left in has bent the model
            return self.estimate(fast, lines)
        modes = [mode for mode in modes if not is_overtone_of_any(mode, modes)]
        modes = [replace(mode, valid=False) if lines.may_explain(mode) else mode for mode in modes]
        modes = [mode for mode in modes if _shows_in_spectrum(mode, ring.rate_hz, lines.bumps_hz)]
        names = tuple(name for name, chosen in zip(self._channels.names, found.chosen, strict=True) if chosen)
        return Estimate(tuple(modes), True, used_s=found.used_s, channels=names, order=found.order)

    def _caught_up(self) -> AngleAccumulator:
        ring = self._ring
        if self._levels is None or self._accumulated < ring.first:
            self._levels = AngleAccumulator(self._channels.is_speed, ring.rate_hz, ring.length)
            self._accumulated = ring.first
        self._levels.push(ring.read(self._accumulated))
        self._accumulated = ring.end
        return self._levels

    def _local_modes(self, fast: Ring, forced: Sequence[ForcedLine], above_hz: float) -> list[Mode]:
        band_hz = (0.97 * above_hz, min(HIGHEST_HZ, USABLE_SHARE * fast.rate_hz))

        def emphasis(hertz: np.ndarray) -> np.ndarray:
            return 1.0 * ((hertz >= band_hz[0]) & (hertz <= band_hz[1]))

        signals = without_forced(fast.read(), fast.start_s, fast.rate_hz, forced)
        found = identify_window(signals, self._channels.is_speed, fast.rate_hz, emphasis, 8)
        return self._modes(found, band_hz)

    def _modes(self, found: Identified, band_hz: tuple[float, float]) -> list[Mode]:
        swings = [swing for swing in found.swings if band_hz[0] <= swing.pole.imag / math.tau <= band_hz[1]]
        return [
            replace(with_interval(swing, found.used_s), **self._channels.describe(swing.rms, found.spread))
            for swing in swings
            if not self._is_governor_mode(swing, found.used_s)
        ]

    def _is_governor_mode(self, swing: FittedPole, seconds: float) -> bool:
        """The slow mode in which all machines move together is the frequency control's, and no swing.

        Other channels may all lie in one area, and so move together in an inter-area mode too. For them it must
        also be the recovery after a disturbance: damped, and known better than ambient data would allow.
        """
        hertz, decay, speeds = swing.pole.imag / math.tau, -swing.pole.real, swing.rms[self._channels.is_speed]
        if hertz >= GOVERNOR_HZ:
            return False
        if move_together(swing.rms[list(self._channels.machines)]):
            return True
        recovers = decay > RECOVERY_DAMPING * abs(swing.pole) and swing.error < 0.7 * math.sqrt(decay / seconds)
        return recovers and (move_together(speeds) if len(speeds) > 1 else hertz < SLOWEST_INTER_AREA_HZ)


def _shows_in_spectrum(mode: Mode, rate_hz: float, bumps_hz: Sequence[float]) -> bool:
    """High in a band there is mostly noise, shaped by filters into broad poles: a mode there must show a peak."""
    return mode.frequency_hz < rate_hz / 3 or any(abs(hertz - mode.frequency_hz) < 0.06 for hertz in bumps_hz)


def is_overtone_of_any(mode: Mode, others: Sequence[Mode]) -> bool:
    """Whether a pole is only what the bent power-angle curve makes of larger swings.

    A swing of θ radians has overtones of about θ times its size. One no larger than that is too faint for its decay
    to be told, so its frequency alone counts. That of a swing of a degree or more must also decay as an overtone does.
    """
    speeds = sorted((other for other in others if other.unit == "Hz"), key=lambda other: -other.amplitude)
    large = []
    for other in speeds:
        swing_rad, ratio = other.amplitude / other.frequency_hz, mode.frequency_hz / other.frequency_hz
        faint = mode.unit == "Hz" and mode.amplitude < min(swing_rad, 0.1) * other.amplitude
        if faint and any(abs(ratio / multiple - 1) < SAME_FREQUENCY for multiple in (2, 3)):
            return True
        if swing_rad > NONLINEAR_RAD and (mode.unit != "Hz" or mode.amplitude < 0.1 * other.amplitude):
            large.append(other)
    return is_overtone(mode, large)


def with_interval(swing: FittedPole, seconds: float) -> Mode:
    decay, error, lean = -swing.pole.real, swing.error, 0.0
    if decay > 0:
        # A ringdown in the window makes it worth more than its length.
        seconds = max(seconds, decay / swing.error**2)
        decay *= decay * seconds / (decay * seconds + DECAY_BIAS)
        # The error grows with the true decay, so the interval leans towards more damping.
        lean = min((Z_90 * error) ** 2 / (2 * decay), Z_90 * error / 2)
    pole = complex(-decay, swing.pole.imag)
    low, high = (100 * (decay + lean + side * Z_90 * error) / abs(pole) for side in (-1, 1))
    low /= 1 + swing.overlap * (low > 0)
    valid = is_narrow(low, high, 100 * decay / abs(pole) if swing.overlap < MAX_OVERLAP else 0.0)
    return replace(
        Mode.from_pole(pole, frequency_error_hz=error / math.tau), damping_interval_pct=(low, high), valid=valid
    )
