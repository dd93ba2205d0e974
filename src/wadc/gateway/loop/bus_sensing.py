"""Feedback from PMUs on buses, with no machine data: bus frequencies, their differences, and line power."""

import math
from collections.abc import Sequence

import numpy as np

from wadc.gateway.intake.rotors import Rotors
from wadc.gateway.loop.sensing import Sensing
from wadc.gateway.loop.vitals import Vitals
from wadc.gateway.messages.feedback import UNITS, FeedbackSignal
from wadc.gateway.messages.instant import VOLTS_IM, VOLTS_RE, Instant
from wadc.gateway.messages.quality import GOOD
from wadc.site import Site
from wadc.support.checkpoint import Checkpointed
from wadc.support.jit import jit

VOLTAGE_MEMORY_S = 120.0  # no rating is typed, so one per unit is what a bus has lately had
FORGET_VOLTAGE_S = 10.0  # without good data
POWER_MEMORY_S = 10.0  # a line's flow counts by its change, so that a law starts from rest
MW_PER_RAD_S = 500.0  # a tie's swing for that of its ends, roughly; the swing is judged against its own ambient level
BUS, POWER = -1, -2  # in place of a reference's point


@jit
def _derive(
    values: np.ndarray,
    speed: np.ndarray,
    power_mw: np.ndarray,
    health: np.ndarray,
    references: np.ndarray,
    period_s: float,
    base_v: np.ndarray,
    lost_s: np.ndarray,
    usual_mw: np.ndarray,
    signals: np.ndarray,
) -> float:
    """Sets `signals`, and returns the sum of the squares of the line flows among them."""
    squares_mw2 = 0.0
    for m in range(len(health)):
        volts = math.hypot(values[m, VOLTS_RE], values[m, VOLTS_IM])
        lost_s[m] = 0.0 if health[m] == GOOD else lost_s[m] + period_s
        if lost_s[m] > FORGET_VOLTAGE_S:
            base_v[m] = 0.0
        elif health[m] == GOOD and base_v[m] / 2 < volts < (
            2 * base_v[m] or np.inf
        ):  # a bridged sample may be anything
            base_v[m] += (volts - base_v[m]) * (period_s / VOLTAGE_MEMORY_S if base_v[m] else 1.0)
    for m, reference in enumerate(references):
        if reference != POWER:
            signals[m] = speed[m] - (0.0 if reference == BUS else speed[reference])
        elif health[m] == GOOD:
            usual_mw[m] += (power_mw[m] - usual_mw[m]) * (period_s / POWER_MEMORY_S if np.isfinite(signals[m]) else 1.0)
            signals[m] = power_mw[m] - usual_mw[m]
            squares_mw2 += signals[m] ** 2
        else:
            signals[m] = np.nan
    return squares_mw2


class BusSensing(Sensing, Checkpointed):
    """Every bus counts alike in the swing's energy, since no inertia is known."""

    STATE = ("signals", "_base_v", "_lost_s", "_usual_mw")

    def __init__(self, site: Site, rate_hz: float, feedback: Sequence[FeedbackSignal]) -> None:
        self.names, self.units = [each.name for each in feedback], [UNITS[each.kind] for each in feedback]
        self.absolute = [each.name for each in feedback if each.kind != "bus"]
        self.terminals = np.flatnonzero([each.has_current for each in feedback])
        self._references = np.array([POWER if each.kind == "power" else BUS for each in feedback], dtype=np.int64)
        places, self._flows = list(self.names), np.flatnonzero(self._references == POWER)
        for m, each in enumerate(feedback):
            if each.kind == "difference":
                self._references[m] = len(places)
                places.append(f"{each.name} (reference)")
        self._period_s, self.signals = 1 / rate_hz, np.full(len(feedback), np.nan)
        self._base_v, self._lost_s, self._usual_mw = np.zeros((3, len(places)))
        self._flow_squares_mw2 = 0.0
        rotors = Rotors(rate_hz, np.zeros(len(places)), self._base_v)
        super().__init__(site.supervisor, places, rotors, Vitals(rate_hz, np.ones(len(places))))

    def update(self, instant: Instant) -> None:
        speed_rad_s, power_mw = self.rotors.update(instant), self.rotors.power_mw
        self.vitals.update(speed_rad_s, power_mw)
        tracked, levels = (speed_rad_s, power_mw, self.rotors.health), (self._base_v, self._lost_s, self._usual_mw)
        self._flow_squares_mw2 = _derive(
            instant.values, *tracked, self._references, self._period_s, *levels, self.signals
        )

    @property
    def energy(self) -> float:
        """Line flows count too: they may be all that shows the swing, as when every signal is of one substation."""
        if not len(self._flows):
            return self.vitals.energy
        square_mw2 = self._flow_squares_mw2 / len(self._flows)
        return self.vitals.energy + square_mw2 / MW_PER_RAD_S**2

    def expect(self, inputs: Sequence[str], slowest_hz: float) -> None:
        own = np.array([self.names.index(name) for name in inputs], dtype=np.int64)
        self._inputs = np.concatenate([own, self._references[own][self._references[own] >= 0]])

    def parts(self) -> dict[str, Checkpointed]:
        return super().parts() | {"buses": self}
