"""The rating of modes on estimates that a test makes up, with a real supervisor."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.controller.supervision.supervisor import Cause, Finding, Supervisor
from wadc.estimator import Mode
from wadc.gateway.messages.assessment import Assessment
from wadc.gateway.messages.blocks import Block
from wadc.gateway.messages.status import Status
from wadc.gateway.worker.mode_rater import ModeRater
from wadc.site import parse_site

START_S, STEP_S, PERIOD_S = 1_800_000_000.0, 0.5, 5
DESIGN = Design(("G1",), ("G1", "G2"), 50, [], [], [], [[-1, 1]], version=3, delay_s=0.04, delay_margin_s=0.2)
DESIGN = replace(DESIGN, modes_hz=(0.57,), expected_damping_pct=(16.0,), meets_limits=True)
SOURCE = {"name": "pdc", "url": "tcp://127.0.0.1:4712", "idcode": 1}


@cache
def plain_site():
    return parse_site({"source": [SOURCE]})


def mode(frequency_hz=0.57, damping_pct=2.1, error_pct=1.2, **details):
    interval_pct = damping_pct - error_pct, damping_pct + error_pct
    return Mode(frequency_hz, damping_pct, interval_pct, **{"id": "m1", "amplitude": 0.004, "unit": "Hz"} | details)


class RatedGrid:
    """Between runs a test changes `modes` (None: the worker is dead), `reason`, `design`, `doubt` and `sample`.

    A mode's `closed_loop_damping_pct` is what the meter finds of it under control.
    """

    def __init__(self, modes, site=None, armed=False, start_s=START_S, used_s=60.0):
        self.rater, self.now_s, self.used_s = ModeRater(site or plain_site()), start_s, used_s
        self.supervisor = Supervisor("control", start_armed=armed, resume_s=2, ramp_s=3)
        self.modes, self.alarms, self.reason, self.design, self.doubt, self.sample = modes, (), "", DESIGN, False, 0.0
        self._steps, self._switched_s, self._closed = 0, -math.inf, False

    def run(self, seconds):
        """Returns the status at each step."""
        return [self._step() for _ in range(round(seconds / STEP_S))]

    def _assessment(self, time_s, modes):
        """As the analyst's: after the loop has opened or closed, the meter needs a while."""
        if self.rater.closed != self._closed:
            self._closed, self._switched_s = self.rater.closed, self.now_s
        since_s = self.now_s - self._switched_s
        used_s = 0.0 if since_s < 20 or self.reason else self.used_s if since_s == math.inf else min(since_s, 300)
        poles = {
            each.id: mode(each.frequency_hz, percent, percent / 3, time_s=self.now_s)
            for each in modes
            if self._closed and used_s and (percent := each.closed_loop_damping_pct)
        }
        found = Assessment(time_s, self.reason, used_s, modes, tuple(self.alarms))
        return replace(found, loop_closed=self._closed, with_control=poles)

    def _step(self):
        self.now_s += STEP_S
        self.supervisor.update(STEP_S, Finding(Cause.STALE, "late") if self.doubt else None, bool(self.design))
        self.rater.hear(Block("signals", self.now_s, 10, {"signals": np.full((1, 1), self.sample)}), self.now_s)
        if self.modes is not None and self._steps % (PERIOD_S / STEP_S) == 0:
            modes = tuple(replace(mode, time_s=self.now_s) for mode in self.modes)
            time_s = None if self.reason else self.now_s
            self.rater.take(self._assessment(time_s, modes))
        self._steps += 1
        self.rater.update(self.now_s, self.supervisor, self.design)
        status = Status(self.now_s, START_S, "control")
        self.rater.report(status)
        return status
