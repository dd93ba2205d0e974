"""Plays a probe on the frame path, and stops it if the swing grows too large or the worker falls silent."""

import math
from collections.abc import Sequence

import numpy as np

from wadc.controller.runtime.probe import Probe
from wadc.controller.supervision.supervisor import Cause, Finding
from wadc.support.checkpoint import Checkpointed

PROBE_LIFE_S = 10.0  # without a word from the worker, which sizes it
AMBIENT_MEMORY_S, SWING_MEMORY_S = 60.0, 4.0
MOST_SWING = 8.0  # in amplitude, over that before the probe. The worker aims at two; this is for when it fails to


class ProbePlayer(Checkpointed):
    STATE = ("_text", "inputs", "_age_s", "_ambient", "_swing", "_heard_s")
    ADDED = STATE

    def __init__(self, signals: int, actuators: Sequence[str]) -> None:
        self._actuators, self._text = list(actuators), ""
        self.inputs = np.zeros(signals, dtype=bool)  # those that were good at the start, and must stay so
        self._age_s = self._ambient = self._swing = self._heard_s = 0.0
        self.take("")

    def take(self, text: str) -> None:
        """A `Probe` as JSON, or nothing."""
        self._text, self._age_s = text, 0.0
        self.probe = Probe.from_json(text) if text else None
        self._columns = [self._actuators.index(name) for name in self.probe.actuators] if self.probe else []
        self.acting = np.isin(np.arange(len(self._actuators)), self._columns)

    def restore(self, stored: dict[str, np.ndarray]) -> None:
        super().restore(stored)
        age_s = self._age_s
        self.take(self._text)
        self._age_s = age_s

    def listen(self, period_s: float, energy: float) -> None:
        """While no probe plays."""
        if energy > 0:
            self._heard_s = min(self._heard_s + period_s, AMBIENT_MEMORY_S)
            self._ambient = self._swing = self._ambient + (energy - self._ambient) * period_s / self._heard_s

    def watch(self, period_s: float, energy: float) -> Finding | None:
        self._age_s += period_s
        if energy > 0:
            self._swing += (energy - self._swing) * period_s / SWING_MEMORY_S
        if self._age_s > PROBE_LIFE_S:
            return Finding(Cause.EXPIRED, "the worker no longer sizes the probe")
        if self._swing > MOST_SWING**2 * self._ambient:
            ratio = math.sqrt(self._swing / max(self._ambient, 1e-30))
            return Finding(Cause.DISTURBANCE, f"the swing is {ratio:.0f} times as large as before the probe")
        return None

    def setpoints(self, time_s: float) -> np.ndarray:
        wishes = np.zeros(len(self._actuators))
        if self.probe:
            wishes[self._columns] = self.probe.setpoints(time_s)
        return wishes
