"""From an aligned instant to feedback signals, their health and the swing's energy."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from wadc.controller.supervision.supervisor import Cause, Finding
from wadc.gateway.intake.rotors import Rotors
from wadc.gateway.loop.vitals import MAX_SLIP_RAD, Vitals
from wadc.gateway.messages import quality
from wadc.gateway.messages.assessment import Setup
from wadc.gateway.messages.blocks import CONTROL_LANE
from wadc.gateway.messages.instant import Instant
from wadc.site import Site
from wadc.site.machines import machines
from wadc.site.schema import Supervision
from wadc.support.checkpoint import Checkpointed
from wadc.support.jit import jit

EITHER_NOMINAL_HZ = 55  # the vital signs need the inertias only roughly
FIRST_SWINGS_S = 8.0  # after a short circuit, in which the angles may swing a radian apart and come back
LEAST_MOVE_RAD = 0.01
SOFTEST = 0.6  # of the slowest damped frequency: even after an outage, true motion is stiffer than a mode at that
CAUSES = {
    quality.FLAGGED: Cause.FLAGGED,
    quality.UNSYNCHRONISED: Cause.FLAGGED,
    quality.MODIFIED: Cause.FLAGGED,
    quality.DEAD: Cause.ABSURD,
    quality.ABSURD: Cause.ABSURD,
    quality.FROZEN: Cause.FROZEN,
    quality.SPIKING: Cause.SPIKING,
}


@jit
def _first_unfit(inputs: np.ndarray, health: np.ndarray, voltage_pu: np.ndarray, low: float, high: float) -> int:
    for m in inputs:
        if health[m] != quality.GOOD or not low <= voltage_pu[m] <= high:
            return int(m)
    return -1


class Sensing(ABC):
    """The angle at each point of the instants is tracked, whatever the signals are made of."""

    names: list[str]  # of the signals
    units: list[str]
    absolute: list[str]  # those that hold no common frequency
    signals: np.ndarray  # their latest values, NaN where one is lost
    terminals: np.ndarray  # the points with a current, whose phasors help to find the source of a forced oscillation

    def __init__(self, settings: Supervision, places: list[str], rotors: Rotors, vitals: Vitals) -> None:
        self._settings, self.places, self.rotors, self.vitals = settings, places, rotors, vitals
        self._inputs = np.zeros(0, dtype=np.int64)
        self._least_stiffness = math.nan  # known only where the machines are

    @abstractmethod
    def update(self, instant: Instant) -> None: ...

    @abstractmethod
    def expect(self, inputs: Sequence[str], slowest_hz: float) -> None:
        """The signals that must be healthy, and the slowest mode that is damped, or NaN."""

    @property
    def energy(self) -> float:
        """The swing's mean square, in (rad/s)². Zero without data."""
        return self.vitals.energy

    def setup(self, rate_hz: float, nominal_hz: float) -> Setup:
        terminals = tuple(self.places[m] for m in self.terminals)
        return Setup(CONTROL_LANE, rate_hz, nominal_hz, (*self.names,), (*self.units,), terminals, (*self.absolute,))

    def interlock(self) -> Finding | None:
        settings, rotors, vitals = self._settings, self.rotors, self.vitals
        if rotors.since_dip_s == 0:
            m, depth = rotors.dip
            return Finding(Cause.DISTURBANCE, f"a disturbance: the voltage dips by {depth:.0%} at {self.places[m]}")
        first_swings = rotors.since_dip_s < FIRST_SWINGS_S
        if (m := _first_unfit(self._inputs, rotors.health, rotors.voltage_pu, *settings.voltage_pu)) >= 0:
            if code := int(rotors.health[m]):
                return Finding(CAUSES.get(code, Cause.MISSING), f"{self.places[m]}: {quality.WORDS[code]}")
            cause = Cause.DISTURBANCE if first_swings else Cause.VOLTAGE
            return Finding(cause, f"{self.places[m]}: its voltage is {rotors.voltage_pu[m]:.2f} per unit")
        if not abs(vitals.frequency_error_hz) <= settings.max_frequency_error_hz:
            return Finding(Cause.FREQUENCY, f"the frequency is {vitals.frequency_error_hz:+.2f} Hz off nominal")
        if (vitals.split_hz > settings.islanding_hz and not first_swings) or vitals.slip_rad > MAX_SLIP_RAD:
            return Finding(Cause.ISLANDING, f"stations drift {vitals.split_hz:.3f} Hz apart: the grid may have split")
        if vitals.moved_rad > LEAST_MOVE_RAD and vitals.pull_rad_s2 < self._least_stiffness * vitals.moved_rad:
            return Finding(Cause.ABSURD, "angles move and no power does: a PMU's clock may be drifting")
        return None

    def parts(self) -> dict[str, Checkpointed]:
        return {"rotors": self.rotors, "vitals": self.vitals}


class RotorSensing(Sensing):
    """The signals are the machines' rotor speeds."""

    def __init__(self, site: Site, rate_hz: float) -> None:
        fleet = machines(site)
        self.names, self.units, self.absolute = [machine.name for machine in fleet], ["rad/s"] * len(fleet), []
        base_v = np.array([machine.rated_kv * 1e3 / math.sqrt(3) for machine in fleet])
        rotors = Rotors(rate_hz, np.array([machine.reactance_ohm for machine in fleet]), base_v)
        vitals = Vitals(rate_hz, np.array([machine.inertia_mw(EITHER_NOMINAL_HZ) for machine in fleet]))
        super().__init__(site.supervisor, self.names, rotors, vitals)
        self.signals, self.terminals = rotors.speed_rad_s, np.arange(len(fleet))

    def update(self, instant: Instant) -> None:
        self.vitals.update(self.rotors.update(instant), self.rotors.power_mw)

    def expect(self, inputs: Sequence[str], slowest_hz: float) -> None:
        self._least_stiffness = (SOFTEST * math.tau * slowest_hz) ** 2
        self._inputs = np.array([self.names.index(name) for name in inputs], dtype=np.int64)
