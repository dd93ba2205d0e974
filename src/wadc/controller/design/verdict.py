"""What any design must achieve and may not do, whichever way its model was found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wadc.estimator.modes import SETTLING_TIME_CONSTANTS, Limits

HEALTHY = "the grid meets both limits without control"
HARMLESS_SHARE = 0.1  # of its decay rate, that a mode which is not to be damped may lose
LOWEST_RAD_S, DRIFT_PER_S = 0.3, 0.08  # below this frequency a pole is no swing, and need only die out this fast
OUTLIER, HARM_OUTLIER = 0.25, 2.0  # the slack that one grid may lack, and the harm that it may show


class NoDesign(Exception):
    """Its text is the reason that the operator sees."""


@dataclass(frozen=True)
class Verdict:
    slack: float  # the least decay over the needed one, among the modes to damp and the law's own poles
    harm: float  # the largest loss of decay over the harmless one
    reach: float  # the targets' mean slack, each counted up to one

    @classmethod
    def of(cls, slacks: np.ndarray, harm: float) -> "Verdict":
        return cls(float(slacks.min()), harm, float(np.minimum(slacks, 1).mean()))

    @classmethod
    def over(cls, trials: Sequence[tuple[np.ndarray, float]]) -> "Verdict":
        """From the targets' slacks and the harm on each grid. One grid may be an outlier in each, within bounds."""
        slacks, harms = zip(*trials, strict=True)
        least, next_least = np.sort([*slacks, np.full_like(slacks[0], np.inf)], axis=0)[:2]
        next_most, most = sorted([0.0, *harms])[-2:]
        return cls.of(np.minimum(least + OUTLIER, next_least), max(most / HARM_OUTLIER, next_most))

    @property
    def safe(self) -> bool:
        return self.harm <= 1

    @property
    def harmful(self) -> bool:
        """Beyond what the estimate's own noise can make of a design that was safe."""
        return self.harm > 3

    @property
    def meets_limits(self) -> bool:
        return self.safe and self.slack >= 1


def needed_decay(poles: np.ndarray, limits: Limits) -> np.ndarray:
    """The decay rate, in 1/s, at which a mode of this frequency meets both limits."""
    ratio = limits.min_damping_pct / 100
    return np.maximum(SETTLING_TIME_CONSTANTS / limits.max_settling_s, poles.imag * ratio / math.sqrt(1 - ratio**2))


def energy_decays(energy: np.ndarray, step_s: float, poles: np.ndarray) -> np.ndarray:
    """The decay rate that each mode's ringdown, energy[samples, modes], shows in the first period after a tenth of it.

    By then the loop has taken hold, and an exponential leaves exp(−2·decay·t) of its energy for after a time t.
    """
    left = np.cumsum(energy[: len(energy) // 10 - 1 : -1], axis=0)[::-1] + 1e-300
    period = np.clip(np.rint(math.tau / poles.imag / step_s).astype(int), 1, len(left) // 2)
    return np.log(left[0] / left[period, range(len(poles))]) / (2 * period * step_s)


def describe(poles: np.ndarray, limits: Limits) -> str:
    """As in "0.57 Hz mode below 10 %"."""
    ratios_pct = -100 * poles.real / np.abs(poles)
    critical = -poles.real < needed_decay(poles, limits)
    groups = {
        f"below {limits.min_damping_pct:g} %": critical & (ratios_pct < limits.min_damping_pct),
        f"slower to settle than {limits.max_settling_s:g} s": critical & (ratios_pct >= limits.min_damping_pct),
        "not surely within the limits": ~critical,
    }
    phrases = []
    for text, chosen in groups.items():
        if listed := [f"{pole.imag / math.tau:.2f}" for pole in poles[chosen]]:
            phrases.append(f"{', '.join(listed)} Hz {'modes' if len(listed) > 1 else 'mode'} {text}")
    return "; ".join(phrases)
