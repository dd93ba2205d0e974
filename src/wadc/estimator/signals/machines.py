"""Synchronous machines, and their rotor angle as seen from the terminals."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Machine:
    name: str
    rating_mva: float
    rated_kv: float  # line to line
    inertia_s: float  # H, on rating_mva
    damping_pu: float = 0.0  # D, on rating_mva; only the covariance method needs it
    transient_reactance_pu: float = 0.3

    def inertia_mw(self, nominal_hz: float) -> float:
        """M = 2·H·S/ω0, in MW per rad/s²."""
        return 2 * self.inertia_s * self.rating_mva / (math.tau * nominal_hz)

    def damping_mw(self, nominal_hz: float) -> float:
        """D = d·S/ω0, in MW per rad/s."""
        return self.damping_pu * self.rating_mva / (math.tau * nominal_hz)

    @property
    def reactance_ohm(self) -> float:
        """X′ = x′·kV²/MVA."""
        return self.transient_reactance_pu * self.rated_kv**2 / self.rating_mva


def rotor_angle_rad(voltage_v: ArrayLike, current_a: ArrayLike, reactance_ohm: ArrayLike) -> np.ndarray:
    """The angle of E′ = V + jX′I, from volts line to neutral and amperes out of the machine."""
    return np.angle(np.asarray(voltage_v) + 1j * np.asarray(reactance_ohm) * np.asarray(current_a))


def angle_speed_rad_s(angle_rad: np.ndarray, rate_hz: float) -> np.ndarray:
    """Speed over each frame interval, along the first axis, whatever the angle's wrapping. The first is NaN."""
    steps_rad = np.diff(angle_rad, axis=0, prepend=np.nan)
    return (steps_rad - math.tau * np.rint(steps_rad / math.tau)) * rate_hz
