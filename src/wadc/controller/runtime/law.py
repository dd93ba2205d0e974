"""Signals to setpoints, once a frame, through changes of design without a bump."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wadc.controller.runtime.design import Design
from wadc.support.errors import BadInput
from wadc.support.jit import jit
from wadc.support.stored import Format

FORMAT = Format("stored law", version_key="format")
FADE_S = 2.0
WARM_S = 4.0  # of past signals, through which a new design runs before it has any say


@jit
def _advance(
    system: np.ndarray,
    state: np.ndarray,
    inputs: np.ndarray,
    relative: np.ndarray,
    outputs: np.ndarray,
    weight: float,
    samples: np.ndarray,
    setpoints: np.ndarray,
) -> bool:
    """Runs [x; u] = system·[x; signals] over the rows of `samples`, and adds the last u, weighted, to `setpoints`.

    Returns whether the last row had every input. A relative one that is missing moves with the mean of the others.
    """
    states = len(state)
    given, result = np.empty(system.shape[1]), np.zeros(system.shape[0])
    missing = 0
    for signals in samples:
        missing, sharing, total = 0, 0, 0.0
        for k, signal in enumerate(inputs):
            if not np.isfinite(signals[signal]):
                missing += 1
            elif relative[k]:
                sharing += 1
                total += signals[signal]
        for k in range(states):
            given[k] = state[k]
        for k, signal in enumerate(inputs):
            value = signals[signal] - (total / sharing if relative[k] else 0.0)
            given[states + k] = value if np.isfinite(signals[signal]) else 0.0
        finite = True
        for row in range(len(result)):
            value = 0.0
            for column in range(len(given)):
                value += system[row, column] * given[column]
            result[row] = value
            finite = finite and np.isfinite(value)
        if not finite:  # only absurd signals overflow, and they must not stay in the state
            result[:] = 0.0
        for k in range(states):
            state[k] = result[k]
    for k, actuator in enumerate(outputs):
        setpoints[actuator] += weight * result[states + k]
    return missing == 0


@dataclass
class _Running:
    """A design at work. Its weight rises to one while it is the newest, and falls to zero after that."""

    design: Design
    system: np.ndarray
    inputs: np.ndarray
    relative: np.ndarray
    outputs: np.ndarray
    state: np.ndarray
    weight: float = 0.0

    def advance(self, samples: np.ndarray, setpoints: np.ndarray) -> bool:
        return _advance(
            self.system, self.state, self.inputs, self.relative, self.outputs, self.weight, samples, setpoints
        )


class Law:
    """Step it on every frame, with or without a design, so that the next design starts warm."""

    def __init__(self, signals: Sequence[str], actuators: Sequence[str], rate_hz: float) -> None:
        self.signals, self.actuators, self.rate_hz = tuple(signals), tuple(actuators), rate_hz
        self._history = np.zeros((max(round(WARM_S * rate_hz), 1), len(self.signals)))
        self._newest = 0
        self._current: _Running | None = None
        self._fading: list[_Running] = []
        self.acting = np.zeros(len(self.actuators), dtype=bool)
        nothing = np.zeros(0, dtype=np.int64)  # compile now, and not on the first frame in the loop
        _advance(np.zeros((0, 0)), np.zeros(0), nothing, nothing > 0, nothing, 0.0, self._history[:1], np.zeros(0))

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

    def step(self, signals: np.ndarray) -> np.ndarray:
        """The setpoint of each actuator, always finite, and neither ramped nor clipped."""
        self._newest = (self._newest + 1) % len(self._history)
        self._history[self._newest] = signals
        samples = self._history[self._newest : self._newest + 1]
        setpoints = np.zeros(len(self.actuators))
        change, room = 1 / (FADE_S * self.rate_hz), 1.0
        if self._fading:
            self._fade_out(samples, setpoints, change)
            room -= sum(running.weight for running in self._fading)
        if self._current:
            self._current.weight = min(self._current.weight + change, room)
            self._current.advance(samples, setpoints)
        return setpoints

    def reset(self) -> None:
        """Forgets past signals, as after bad data. The design stays."""
        self._history[:] = 0
        self._fading.clear()
        if self._current:
            self._current.state[:] = 0
        self._update_acting()

    def snapshot(self) -> dict[str, np.ndarray]:
        stored = {
            "format": np.array(FORMAT.version),
            "history": self._past_samples(),
            "weights": np.array([running.weight for running in self._running()]),
            "fading": np.array(len(self._fading)),
        }
        for k, running in enumerate(self._running()):
            stored[f"design_{k}"], stored[f"state_{k}"] = running.design.to_array(), running.state.copy()
        return stored

    def restore(self, stored: dict[str, np.ndarray]) -> None:
        stored = FORMAT.upgrade(stored)
        if stored["history"].shape[1:] != (len(self.signals),):
            raise BadInput(f"the stored law is not for this site's {len(self.signals)} signals")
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
        unknown = sorted({*design.inputs} - {*self.signals} | {*design.actuators} - {*self.actuators})
        if unknown:
            raise BadInput(f"the design names {', '.join(map(repr, unknown))}, and the site has no such name")
        if abs(design.rate_hz / self.rate_hz - 1) > 1e-6:
            raise BadInput(f"the design is for {design.rate_hz:g} frames/s, and the data has {self.rate_hz:g}")
        running = _Running(
            design,
            system=np.ascontiguousarray(np.block([[design.a, design.b], [design.c, design.d]])),
            inputs=np.array([self.signals.index(name) for name in design.inputs], dtype=np.int64),
            relative=design.relative,
            outputs=np.array([self.actuators.index(name) for name in design.actuators], dtype=np.int64),
            state=np.zeros(len(design.a)),
        )
        running.advance(self._past_samples(), np.zeros(len(self.actuators)))
        return running

    def _fade_out(self, samples: np.ndarray, setpoints: np.ndarray, change: float) -> None:
        total = sum(running.weight for running in self._fading)
        for running in self._fading:
            running.weight *= 1 - change / total if total > change else 0.0
            share = np.zeros(len(setpoints))
            if running.advance(samples, share):
                setpoints += share
            else:  # the supervisor watches only the newest design's inputs, so an old one may not run blind
                running.weight = 0.0
        if any(running.weight == 0 for running in self._fading):
            self._fading = [running for running in self._fading if running.weight > 0]
            self._update_acting()

    def _past_samples(self) -> np.ndarray:
        return np.roll(self._history, -self._newest - 1, axis=0)

    def _running(self) -> list[_Running]:
        return [*self._fading, self._current] if self._current else self._fading

    def _update_acting(self) -> None:
        self.acting = np.zeros(len(self.actuators), dtype=bool)
        for running in self._running():
            self.acting[running.outputs] = True
