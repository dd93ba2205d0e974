"""The one model that designs rest on: the path from named actuators to named signals, with its uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wadc.estimator.modes import Mode
from wadc.models.dynamics import Dynamics
from wadc.models.probe_quality import ProbeQuality

COMMON_SHARE = 0.7  # of a mode's energy. With more in the centre of inertia, it is the governors' mode and no swing
ABOVE_BAND = 1.4  # times the band's top. Further up, modes crowd so that one pole may stand for several


class Signal(NamedTuple):
    """A measurement that a law can feed back."""

    name: str
    unit: str = "rad/s"
    relative: bool = True  # it holds the grid's common frequency
    rotor: bool = False  # it is a machine's speed, and not a bus's frequency

    @property
    def is_rate(self) -> bool:
        """Such a signal is modelled as the angle that it is the rate of."""
        return self.unit == "rad/s"


def about_mean(signals: Sequence[Signal]) -> np.ndarray:
    """The projection that takes the common frequency out of these signals."""
    relative = np.array([signal.relative for signal in signals], dtype=float)
    return np.eye(len(signals)) - np.outer(relative, relative) / max(relative.sum(), 1)


@dataclass(frozen=True, eq=False)
class Model:
    """The grid without the gateway. Machine data, a probe and a planner's file each give one."""

    signals: tuple[Signal, ...]
    actuators: tuple[str, ...]
    rate_hz: float  # of the frames. `grid` may have one sample for several of them
    grid: Dynamics
    modes: np.ndarray  # the indices of those of the grid's poles that are oscillations beyond doubt
    scales: np.ndarray  # each signal's usual size, which makes signals of different kinds comparable
    setpoint_scales: np.ndarray  # for each actuator, the rms setpoint under which its path is known
    # What stands between each setpoint and `grid`. A probe measures these with the rest, so there they are zero.
    lags_s: np.ndarray
    dead_times_s: np.ndarray
    gain_error: float = 0.0  # relative standard deviation of an actuator's effect, which no fit can know
    seconds: float = math.inf  # of data behind it
    inertia_mw: np.ndarray | None = None  # of each signal's machine, where the signals are rotor speeds
    probe: ProbeQuality | None = None  # if it was measured by one

    @property
    def frames(self) -> int:
        """How many frames one sample of `grid` stands for."""
        return round(self.grid.step_s * self.rate_hz)

    @cached_property
    def names(self) -> list[str]:
        return [signal.name for signal in self.signals]

    @cached_property
    def swings(self) -> np.ndarray:
        """Those of `modes` in which machines swing against each other. A law is blind to any other."""
        if self.inertia_mw is None:
            return self.modes
        shapes, weights = self.grid.shapes[:, self.modes], self.inertia_mw / self.inertia_mw.sum()
        return self.modes[np.abs(weights @ shapes) ** 2 < COMMON_SHARE * (weights @ np.abs(shapes) ** 2)]

    def shown(self, band_top_hz: float) -> np.ndarray:
        """Those of `swings` that are worth reporting and following."""
        return self.swings[self.grid.poles[self.swings].imag < math.tau * ABOVE_BAND * band_top_hz]

    def rows(self, names: Sequence[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def columns(self, actuators: Sequence[str]) -> list[int]:
        return [self.actuators.index(name) for name in actuators]

    def between(self, inputs: Sequence[str], actuators: Sequence[str]) -> Dynamics:
        """The grid from only these actuators to only these signals, which are taken about their own mean."""
        rows = self.rows(inputs)
        outputs = about_mean([self.signals[k] for k in rows]) @ np.eye(len(self.signals))[rows]
        return self.grid.of(outputs, self.columns(actuators))

    def delivery(self, s: np.ndarray) -> np.ndarray:
        """The response of each actuator's dead time and lag at these points of the s-plane: [points, actuators]."""
        return np.exp(-s[:, None] * self.dead_times_s) / (1 + s[:, None] * self.lags_s)

    def response(self, hertz: np.ndarray) -> np.ndarray:
        """Signals, with rates as their angles, over the setpoints that arrive: [frequencies, signals, actuators]."""
        return self.grid.response(hertz) * self.delivery(1j * math.tau * hertz)[:, None]

    def mode(self, index: int, more_error_per_s: float = 0.0) -> Mode:
        """One of the poles as the mode meter would report it, at its ambient size."""
        grid, largest = self.grid, int(np.abs(self.grid.shapes[:, index] / self.scales).argmax())
        pole, seen_on = complex(grid.poles[index]), self.signals[largest]
        shape = grid.shapes[:, index] / grid.shapes[largest, index]
        rms = abs(grid.shapes[largest, index] * (pole if seen_on.is_rate else 1)) * math.sqrt(2 * grid.variances[index])
        participation = {}
        if self.inertia_mw is not None:
            energies = self.inertia_mw * np.abs(shape) ** 2
            participation = dict(zip(self.names, (energies / energies.sum()).tolist(), strict=True))
        return Mode.from_pole(
            pole,
            math.hypot(grid.errors[index], more_error_per_s),
            amplitude=float(rms / math.tau if seen_on.rotor else rms),
            shape={each.name: complex(shape[k]) for k, each in enumerate(self.signals) if each.unit == seen_on.unit},
            participation=participation,
            valid=bool(index in grid.clear),
            channel=seen_on.name,
            unit="Hz" if seen_on.rotor else seen_on.unit,
            frequency_error_hz=float(grid.errors[index] / math.tau),
        )
