"""The reasons to pause, in the order in which they are looked for."""

import math
from collections.abc import Sequence

import numpy as np

from wadc.controller.design import Design
from wadc.controller.supervisor import Cause, Finding
from wadc.gateway.intake.rotors import Rotors
from wadc.gateway.loop.vitals import MAX_SLIP_RAD, Vitals
from wadc.gateway.messages import quality
from wadc.site.schema import Supervision
from wadc.support.checkpoint import Checkpointed
from wadc.support.jit import jit

MAX_EARLY_S = 0.02  # a frame that arrives before its timestamp means that a clock is wrong
DELAY_MEMORY_S = 1.0
MIN_DELAY_SLACK_S = 0.03
DESIGN_LIFE_S = 60.0  # without a word from the worker
CLOCK_SETTLE_S = 5.0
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


class Interlocks(Checkpointed):
    STATE = ("delay_s", "_oldest_s", "_design_age_s", "_clock_wait_s", "_clock_step_s")

    def __init__(self, settings: Supervision, names: Sequence[str], rotors: Rotors, vitals: Vitals) -> None:
        self._settings, self._names, self._rotors, self._vitals = settings, names, rotors, vitals
        self.delay_s = math.nan  # from timestamp to setpoint sent, lately
        self._oldest_s = 0.0  # sinks half as fast as the age of history does
        self._design_age_s = self._clock_wait_s = self._clock_step_s = 0.0
        self.expect(None)

    def expect(self, design: Design | None) -> None:
        self._design = design
        slowest_hz = min(design.modes_hz, default=math.nan) if design else math.nan
        self._least_stiffness = (SOFTEST * math.tau * slowest_hz) ** 2
        self._inputs = np.array([self._names.index(name) for name in design.inputs] if design else [], dtype=np.int64)

    def confirm_design(self) -> None:
        self._design_age_s = 0.0

    def note_clock_step(self, step_s: float) -> None:
        self._clock_wait_s, self._clock_step_s = CLOCK_SETTLE_S, step_s

    def advance(self, elapsed_s: float) -> None:
        self._design_age_s += elapsed_s
        self._clock_wait_s -= elapsed_s

    def about_time(self, age_s: float, period_s: float, transit_s: float) -> Finding | None:
        self._oldest_s = max(age_s, self._oldest_s - period_s / 2)
        if self._clock_wait_s > 0:
            return Finding(Cause.CLOCK, f"the host's clock jumped by {self._clock_step_s:+.2f} s")
        if age_s < -MAX_EARLY_S:
            return Finding(Cause.CLOCK, f"frames arrive {-age_s:.2f} s before their timestamps: a clock is wrong")
        if not age_s <= self._settings.max_age_s:
            if 2 < age_s < self._oldest_s - 1:
                return Finding(Cause.LATE, f"catching up on history: {age_s:.0f} s to go")
            return Finding(Cause.LATE, f"frames are {age_s:.2f} s old, past the {self._settings.max_age_s:g} s allowed")
        if math.isnan(self.delay_s):
            self.delay_s = age_s
        self.delay_s += period_s / DELAY_MEMORY_S * (age_s - self.delay_s)
        if design := self._design:
            delay_s = self.delay_s + transit_s
            if delay_s - design.delay_s > max(design.delay_margin_s, MIN_DELAY_SLACK_S):
                text = f"the delay is {1000 * delay_s:.0f} ms, too far from the design's {1000 * design.delay_s:.0f} ms"
                return Finding(Cause.LATE, text)
            if self._design_age_s > DESIGN_LIFE_S:
                return Finding(Cause.EXPIRED, f"design {design.version} has expired: no new estimate confirms it")
        return None

    def about_grid(self) -> Finding | None:
        settings, rotors, vitals = self._settings, self._rotors, self._vitals
        if (m := _first_unfit(self._inputs, rotors.health, rotors.voltage_pu, *settings.voltage_pu)) >= 0:
            if code := int(rotors.health[m]):
                return Finding(CAUSES.get(code, Cause.MISSING), f"{self._names[m]}: {quality.WORDS[code]}")
            return Finding(Cause.VOLTAGE, f"{self._names[m]}: its voltage is {rotors.voltage_pu[m]:.2f} per unit")
        if not abs(vitals.frequency_error_hz) <= settings.max_frequency_error_hz:
            return Finding(Cause.FREQUENCY, f"the frequency is {vitals.frequency_error_hz:+.2f} Hz off nominal")
        if vitals.split_hz > settings.islanding_hz or vitals.slip_rad > MAX_SLIP_RAD:
            return Finding(Cause.ISLANDING, f"machines drift {vitals.split_hz:.3f} Hz apart: the grid may have split")
        if vitals.moved_rad > LEAST_MOVE_RAD and vitals.pull_rad_s2 < self._least_stiffness * vitals.moved_rad:
            return Finding(Cause.ABSURD, "angles move and no power does: a PMU's clock may be drifting")
        return None
