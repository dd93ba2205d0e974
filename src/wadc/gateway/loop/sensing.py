"""From an aligned instant to feedback signals, their health and the swing's energy."""

import math
from typing import Protocol

import numpy as np

from wadc.controller.design import Design
from wadc.controller.supervisor import Cause, Finding
from wadc.gateway.intake.rotors import Rotors
from wadc.gateway.loop.vitals import MAX_SLIP_RAD, Vitals
from wadc.gateway.messages import quality
from wadc.gateway.messages.instant import Instant
from wadc.site import Site
from wadc.site.machines import machines
from wadc.support.checkpoint import Checkpointed
from wadc.support.jit import jit

EITHER_NOMINAL_HZ = 55  # the vital signs need the inertias only roughly
LEAST_MOVE_RAD = 0.01
SOFTEST = 0.6  # of the slowest damped frequency: even after an outage, true motion is stiffer than a mode at that
CAUSES = {
    quality.FLAGGED: Cause.FLAGGED,
    quality.UNSYNCHRONISED: Cause.FLAGGED,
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


class Sensing(Protocol):
    names: list[str]  # of the signals
    signals: np.ndarray  # their latest values, NaN where one is lost
    rotors: Rotors  # the angle and the health at each point of the instants
    vitals: Vitals

    def update(self, instant: Instant) -> None: ...

    def expect(self, design: Design | None) -> None:
        """Its inputs are those that must be healthy."""

    def interlock(self) -> Finding | None: ...

    def parts(self) -> dict[str, Checkpointed]: ...


class RotorSensing:
    """The signals are the machines' rotor speeds, in rad/s."""

    def __init__(self, site: Site, rate_hz: float) -> None:
        fleet, self._settings = machines(site), site.supervisor
        self.names = [machine.name for machine in fleet]
        base_v = np.array([machine.rated_kv * 1e3 / math.sqrt(3) for machine in fleet])
        self.rotors = Rotors(rate_hz, np.array([machine.reactance_ohm for machine in fleet]), base_v)
        self.vitals = Vitals(rate_hz, np.array([machine.inertia_mw(EITHER_NOMINAL_HZ) for machine in fleet]))
        self.signals = self.rotors.speed_rad_s
        self.expect(None)

    def update(self, instant: Instant) -> None:
        self.vitals.update(self.rotors.update(instant), self.rotors.power_mw)

    def expect(self, design: Design | None) -> None:
        slowest_hz = min(design.modes_hz, default=math.nan) if design else math.nan
        self._least_stiffness = (SOFTEST * math.tau * slowest_hz) ** 2
        self._inputs = np.array([self.names.index(name) for name in design.inputs] if design else [], dtype=np.int64)

    def interlock(self) -> Finding | None:
        settings, rotors, vitals = self._settings, self.rotors, self.vitals
        if (m := _first_unfit(self._inputs, rotors.health, rotors.voltage_pu, *settings.voltage_pu)) >= 0:
            if code := int(rotors.health[m]):
                return Finding(CAUSES.get(code, Cause.MISSING), f"{self.names[m]}: {quality.WORDS[code]}")
            return Finding(Cause.VOLTAGE, f"{self.names[m]}: its voltage is {rotors.voltage_pu[m]:.2f} per unit")
        if not abs(vitals.frequency_error_hz) <= settings.max_frequency_error_hz:
            return Finding(Cause.FREQUENCY, f"the frequency is {vitals.frequency_error_hz:+.2f} Hz off nominal")
        if vitals.split_hz > settings.islanding_hz or vitals.slip_rad > MAX_SLIP_RAD:
            return Finding(Cause.ISLANDING, f"machines drift {vitals.split_hz:.3f} Hz apart: the grid may have split")
        if vitals.moved_rad > LEAST_MOVE_RAD and vitals.pull_rad_s2 < self._least_stiffness * vitals.moved_rad:
            return Finding(Cause.ABSURD, "angles move and no power does: a PMU's clock may be drifting")
        return None

    def parts(self) -> dict[str, Checkpointed]:
        return {"rotors": self.rotors, "vitals": self.vitals}
