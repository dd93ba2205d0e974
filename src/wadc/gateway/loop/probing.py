"""Plays a probe on the frame path, and stops it if a device or the swing runs wild, or nobody renews it."""

import math
from collections.abc import Sequence

import numpy as np

from wadc.controller.runtime.limits import Output
from wadc.controller.runtime.probe import Probe
from wadc.controller.supervision.supervisor import Cause, Finding
from wadc.support.checkpoint import Checkpointed

PROBE_LIFE_S = 10.0  # without a word from whoever sizes it
MOST_SWING_HZ = 0.1  # of any machine or bus about their centre, whatever the ambient swing
MOST_OVERSHOOT, READBACK_AT_REST = 2.0, 0.1  # a readback may be so many times the probe's peak, plus this of the limit
MOST_SWING = 8.0  # in amplitude, over that before the probe. The worker aims at two; this is for when it fails to


class ProbePlayer(Checkpointed):
    STATE = ("_text", "inputs", "_age_s")
    ADDED = STATE

    def __init__(self, signals: int, actuators: Sequence[str]) -> None:
        self._actuators, self._text = list(actuators), ""
        self.inputs = np.zeros(signals, dtype=bool)  # those that were good at the start, and must stay so
        self._age_s = 0.0
        self.take("")

    def take(self, text: str) -> None:
        """A `Probe` as JSON, or nothing."""
        self._text, self._age_s = text, 0.0
        self.probe = Probe.from_json(text) if text else None
        self._columns = [self._actuators.index(name) for name in self.probe.actuators] if self.probe else []
        self.acting = np.isin(np.arange(len(self._actuators)), self._columns)
        self.blamed: list[str] = []  # the actuators that have stopped this probe
        self.wild: dict[str, float] = {}  # and the readbacks of those that did so by them
        self._plausible = np.full(len(self._actuators), np.inf)
        if probe := self.probe:
            limits = np.abs(probe.bounds).max(axis=1)
            self._plausible[self._columns] = MOST_OVERSHOOT * probe.peaks + READBACK_AT_REST * limits

    def restore(self, stored: dict[str, np.ndarray]) -> None:
        super().restore(stored)
        age_s = self._age_s
        self.take(self._text)
        self._age_s = age_s

    def watch(self, period_s: float, over_ambient: float) -> Finding | None:
        """Why the probe must stop, if it must. `over_ambient` is the swing's amplitude over its ambient one."""
        self._age_s += period_s
        if self._age_s > PROBE_LIFE_S:
            return Finding(Cause.EXPIRED, "nothing sizes the probe any longer")
        if self.probe and not self.probe.is_test and over_ambient > MOST_SWING:
            return Finding(Cause.DISTURBANCE, f"the swing is {over_ambient:.0f} times as large as before the probe")
        return None

    def check_response(
        self, swing_rad_s: np.ndarray, delivered: np.ndarray, delivered_at_s: np.ndarray, output: Output
    ) -> Finding | None:
        """A wrong scale, word order or address shows as a response that the probe cannot have asked for."""
        for k in np.flatnonzero(np.abs(delivered) > self._plausible).tolist():
            # The setpoints of a loop that was closed just before may not have died out yet.
            if abs(delivered[k]) > self._plausible[k] + abs(output.expected_at(k, delivered_at_s[k])):
                name, value = self._actuators[k], float(delivered[k])
                self.blamed, self.wild = [name], {name: value}
                return Finding(Cause.ACTUATOR, f"{name} reads back {value:.4g}, far more than the probe asks for")
        if (np.abs(swing_rad_s) > math.tau * MOST_SWING_HZ).any():
            self.blamed = [self._actuators[k] for k in self._columns]
            return Finding(Cause.DISTURBANCE, f"the frequency at a PMU swings by more than {MOST_SWING_HZ:g} Hz")
        return None

    def setpoints(self, time_s: float) -> np.ndarray:
        wishes = np.zeros(len(self._actuators))
        if self.probe:
            wishes[self._columns] = self.probe.setpoints(time_s)
        return wishes
