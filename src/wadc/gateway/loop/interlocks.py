"""The reasons to pause that lie in time: clocks, delay and the age of the design."""

import math

from wadc.controller.runtime.design import Design
from wadc.controller.supervision.supervisor import Cause, Finding
from wadc.site.schema import Supervision
from wadc.support.checkpoint import Checkpointed

MAX_EARLY_S = 0.02  # a frame that arrives before its timestamp means that a clock is wrong
DELAY_MEMORY_S = 1.0
MIN_DELAY_SLACK_S = 0.03
DESIGN_LIFE_S = 60.0  # without a word from the worker
CLOCK_SETTLE_S = 5.0


class Interlocks(Checkpointed):
    STATE = ("delay_s", "_oldest_s", "_design_age_s", "_clock_wait_s", "_clock_step_s")

    def __init__(self, settings: Supervision) -> None:
        self._settings = settings
        self.delay_s = math.nan  # from timestamp to setpoint sent, lately
        self._oldest_s = 0.0  # sinks half as fast as the age of history does
        self._design_age_s = self._clock_wait_s = self._clock_step_s = 0.0
        self.design: Design | None = None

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
        if design := self.design:
            delay_s = self.delay_s + transit_s
            if delay_s - design.delay_s > max(design.delay_margin_s, MIN_DELAY_SLACK_S):
                text = f"the delay is {1000 * delay_s:.0f} ms, too far from the design's {1000 * design.delay_s:.0f} ms"
                return Finding(Cause.LATE, text)
            if self._design_age_s > DESIGN_LIFE_S:
                return Finding(Cause.EXPIRED, f"design {design.version} has expired: no new estimate confirms it")
        return None
