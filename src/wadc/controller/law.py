"""Speeds to setpoints, once a frame, through changes of design without a bump."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wadc.controller.design import Design
from wadc.support.errors import BadInput
from wadc.support.jit import jit

FORMAT = 1
FADE_S = 2.0
WARM_S = 4.0  # of past speeds, through which a new design runs before it has any say


@jit
def _advance(
    system: np.ndarray,
    state: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    weight: float,
    speeds: np.ndarray,
    mw: np.ndarray,
) -> bool:
    """Runs [x; mw] = system·[x; speed] over the rows of `speeds`, and adds the last mw, weighted, to `mw`.

    Returns whether the last row had every input. One that is missing moves with the mean of the others.
    """
    states = len(state)
    given, result = np.empty(system.shape[1]), np.zeros(system.shape[0])
    present = 0
    for speed in speeds:
        present, total = 0, 0.0
        for machine in inputs:
            if np.isfinite(speed[machine]):
                present += 1
                total += speed[machine]
        for k in range(states):
            given[k] = state[k]
        for k, machine in enumerate(inputs):
            given[states + k] = speed[machine] - total / present if np.isfinite(speed[machine]) else 0.0
        finite = True
        for row in range(len(result)):
            value = 0.0
            for column in range(len(given)):
                value += system[row, column] * given[column]
            result[row] = value
            finite = finite and np.isfinite(value)
        if not finite:  # only absurd speeds overflow, and they must not stay in the state
            result[:] = 0.0
        for k in range(states):
            state[k] = result[k]
    for k, machine in enumerate(outputs):
        mw[machine] += weight * result[states + k]
    return present == len(inputs)


@dataclass
class _Running:
    """A design at work. Its weight rises to one while it is the newest, and falls to zero after that."""

    design: Design
    system: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    state: np.ndarray
    weight: float = 0.0

    def advance(self, speeds: np.ndarray, mw: np.ndarray) -> bool:
        return _advance(self.system, self.state, self.inputs, self.outputs, self.weight, speeds, mw)


class Law:
    """Step it on every frame, with or without a design, so that the next design starts warm."""

    def __init__(self, machine_names: Sequence[str], rate_hz: float) -> None:
        self.names, self.rate_hz = tuple(machine_names), rate_hz
        self._history = np.zeros((max(round(WARM_S * rate_hz), 1), len(self.names)))
        self._newest = 0
        self._current: _Running | None = None
        self._fading: list[_Running] = []
        self.acting = np.zeros(len(self.names), dtype=bool)
        nothing = np.zeros(0, dtype=np.int64)  # compile now, and not on the first frame in the loop
        _advance(np.zeros((0, 0)), np.zeros(0), nothing, nothing, 0.0, self._history[:1], np.zeros(0))

    @property
    def design(self) -> Design | None:
        return self._current.design if self._current else None

    def adopt(self, design: Design | None, *, fade: bool = True) -> None:
        """Hands over to `design`, or to none, across FADE_S. Without `fade`, as for an open loop, at once."""
        if design != self.design:
            incoming = self._start(design) if design else None
            if self._current:
                self._fading.append(self._current)
            self._current = incoming
        if not fade:
            self._fading.clear()
            if self._current:
                self._current.weight = 1.0
        self._update_acting()

    def step(self, speed_rad_s: np.ndarray) -> np.ndarray:
        """The setpoint of each machine in MW, always finite, and neither ramped nor clipped."""
        self._newest = (self._newest + 1) % len(self._history)
        self._history[self._newest] = speed_rad_s
        speeds = self._history[self._newest : self._newest + 1]
        mw = np.zeros(len(self.names))
        change = 1 / (FADE_S * self.rate_hz)
        if self._fading:
            self._fade_out(speeds, mw, change)
        if self._current:
            room = 1.0 - sum(running.weight for running in self._fading)  # an int would be compiled for anew
            self._current.weight = min(self._current.weight + change, room)
            self._current.advance(speeds, mw)
        return mw

    def reset(self) -> None:
        """Forgets past speeds, as after bad data. The design stays."""
        self._history[:] = 0
        self._fading.clear()
        if self._current:
            self._current.state[:] = 0
        self._update_acting()

    def snapshot(self) -> dict[str, np.ndarray]:
        stored = {
            "format": np.array(FORMAT),
            "history": self._past_speeds(),
            "weights": np.array([running.weight for running in self._running()]),
            "fading": np.array(len(self._fading)),
        }
        for k, running in enumerate(self._running()):
            stored[f"design_{k}"], stored[f"state_{k}"] = running.design.to_array(), running.state.copy()
        return stored

    def restore(self, stored: dict[str, np.ndarray]) -> None:
        if stored["format"] > FORMAT:
            raise BadInput(f"the stored law has format {stored['format']}, and this release reads up to {FORMAT}")
        if stored["history"].shape[1:] != (len(self.names),):
            raise BadInput(f"the stored law is not for this site's {len(self.names)} generators")
        restored = []
        for k, weight in enumerate(stored["weights"]):
            running = self._start(Design.from_array(stored[f"design_{k}"]))
            running.state[:], running.weight = stored[f"state_{k}"], float(weight)
            restored.append(running)
        self._history = np.array(stored["history"], dtype=float, order="C")
        self._newest = len(self._history) - 1
        self._fading = restored[: int(stored["fading"])]
        self._current = restored[-1] if len(restored) > len(self._fading) else None
        self._update_acting()

    def _start(self, design: Design) -> _Running:
        unknown = sorted({*design.inputs, *design.generators} - set(self.names))
        if unknown:
            raise BadInput(f"the design names {', '.join(map(repr, unknown))}, and the site has no such generator")
        if abs(design.rate_hz / self.rate_hz - 1) > 1e-6:
            raise BadInput(f"the design is for {design.rate_hz:g} frames/s, and the data has {self.rate_hz:g}")
        running = _Running(
            design,
            system=np.ascontiguousarray(np.block([[design.a, design.b], [design.c, design.d]])),
            inputs=np.array([self.names.index(name) for name in design.inputs], dtype=np.int64),
            outputs=np.array([self.names.index(name) for name in design.generators], dtype=np.int64),
            state=np.zeros(len(design.a)),
        )
        running.advance(self._past_speeds(), np.zeros(len(self.names)))
        return running

    def _fade_out(self, speeds: np.ndarray, mw: np.ndarray, change: float) -> None:
        total = sum(running.weight for running in self._fading)
        for running in self._fading:
            running.weight *= 1 - change / total if total > change else 0.0
            share = np.zeros(len(mw))
            if running.advance(speeds, share):
                mw += share
            else:  # the supervisor watches only the newest design's inputs, so an old one may not run blind
                running.weight = 0.0
        if any(running.weight == 0 for running in self._fading):
            self._fading = [running for running in self._fading if running.weight > 0]
            self._update_acting()

    def _past_speeds(self) -> np.ndarray:
        return np.roll(self._history, -self._newest - 1, axis=0)

    def _running(self) -> list[_Running]:
        return [*self._fading, self._current] if self._current else self._fading

    def _update_acting(self) -> None:
        self.acting = np.zeros(len(self.names), dtype=bool)
        for running in self._running():
            self.acting[running.outputs] = True
