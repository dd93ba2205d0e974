"""The probe that an actuator test plays: a few sines at once, bounded in size and slope."""

from collections.abc import Mapping, Sequence

import numpy as np

from wadc.controller.runtime.probe import FADE_S, Probe, waveform
from wadc.site import Actuator
from wadc.support.errors import BadInput

PERIOD_S = 5.0
# Odd harmonics only: a device that treats the two directions differently answers at the even ones.
TONES_HZ = np.arange(1, 20, 2) / PERIOD_S
FRAMES_PER_CYCLE = 5
# Default peaks, of the smaller limit. A PMU must see the first through the grid's noise; a readback needs far less.
PMU_SHARE, READBACK_SHARE = 0.25, 0.05
SEEDS = 200  # among which the phases with the most power for a given peak are chosen


def tones_hz(actuator: Actuator, rate_hz: float) -> np.ndarray:
    """Readings come only some ten times a second, so a test by the readback alone plays the slowest tone."""
    return TONES_HZ[rate_hz >= TONES_HZ * FRAMES_PER_CYCLE] if actuator.generator else TONES_HZ[:1]


def peak_for(actuator: Actuator, asked: float | None = None) -> float:
    """The largest setpoint of its test."""
    limit = min(actuator.maximum, -actuator.minimum)
    if asked is not None and not 0 < asked <= limit:
        raise BadInput(f"--amplitude must be above 0 and at most {limit:g} {actuator.quantity}, its limit")
    small = max(READBACK_SHARE * limit, actuator.endpoint.least_test_peak)
    return asked or (PMU_SHARE * limit if actuator.generator else min(small, PMU_SHARE * limit))


def probe_for(
    actuators: Sequence[Actuator], peaks: Mapping[str, float], start_s: float, seconds: float, rate_hz: float
) -> Probe:
    """At full size for `seconds`, between two fades. An actuator's ramp rate may make it smaller than its peak."""
    top_hz = float(tones_hz(actuators[0], rate_hz)[-1])
    spectrum = tuple(float(line % 2) for line in range(round(top_hz * PERIOD_S) + 1))
    shape = len(actuators), PERIOD_S, top_hz, spectrum
    seed = min(range(SEEDS), key=lambda seed: np.abs(waveform(seed, *shape)).max())
    wave = waveform(seed, *shape)
    crests = np.abs(wave).max(axis=0)
    slopes = np.abs(np.diff(wave, axis=0)).max(axis=0) * (len(wave) - 1) / PERIOD_S + crests / FADE_S
    sizes = tuple(
        min(peaks[each.name] / crest, each.ramp_per_s / slope)
        for each, crest, slope in zip(actuators, crests.tolist(), slopes.tolist(), strict=True)
    )
    return Probe(
        actuators=tuple(each.name for each in actuators),
        start_s=start_s,
        end_s=start_s + seconds + 2 * FADE_S,
        seed=seed,
        period_s=PERIOD_S,
        top_hz=top_hz,
        spectrum=spectrum,
        bounds=tuple((each.minimum, each.maximum) for each in actuators),
        sizes=sizes,
        next_sizes=sizes,
        glide_s=(start_s - 1, start_s),
        is_test=True,
    )
