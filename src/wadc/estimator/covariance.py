"""The estimator of Zenelis, Wang and Kamwa: the state matrix from covariances at lag zero and the machines' data.

    J = M·Cωω·Cδδ⁻¹ − D·Cωδ·Cδδ⁻¹        A = [[0, I], [−M⁻¹·J, −M⁻¹·D]]

It finds frequencies and shapes. Its damping only repeats the D that it was given.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wadc.estimator.modes import Mode
from wadc.estimator.results import Estimate
from wadc.estimator.signals.accumulator import LagAccumulator
from wadc.estimator.signals.channels import Channels
from wadc.estimator.signals.filters import BandPass
from wadc.estimator.signals.history import History
from wadc.estimator.signals.machines import Machine
from wadc.estimator.signals.screening import choose_channels
from wadc.support.errors import BadInput, JobFailed

BAND_HZ = (0.2, 2.0)  # below it loads wander, and above it differenced angles are mostly noise
SHORTEST_S = 45.0
MAX_MACHINES = 200
UNKNOWN_PCT = (-100.0, 100.0)  # the data has no say in this method's damping


def state_matrix(speed_rad_s: np.ndarray, rate_hz: float, machines: Sequence[Machine], nominal_hz: float) -> np.ndarray:
    """A for x = [angles, speeds] of all the machines, from their speeds as [samples, machines]."""
    seconds = len(speed_rad_s) / rate_hz
    history = History(len(machines), rate_hz, seconds)
    channels = Channels([machine.name for machine in machines], None, machines)
    estimator = CovarianceEstimator(channels, history.ring.rate_hz, seconds, nominal_hz)
    estimator.push(0.0, history.push(0.0, speed_rad_s))
    chosen, rows = estimator.usable()
    if not chosen.all() or rows.sum() < SHORTEST_S * history.ring.rate_hz:
        raise JobFailed(f"the covariance method needs {SHORTEST_S:.0f} s of data from every machine")
    return estimator.state_matrix(chosen, rows)[0]


class CovarianceEstimator:
    def __init__(self, channels: Channels, rate_hz: float, window_s: float, nominal_hz: float | None) -> None:
        count = len(channels.machines)
        if not 2 <= count <= MAX_MACHINES:
            raise BadInput(f'method "covariance" needs the data of 2 to {MAX_MACHINES} machines, and has {count}')
        if not nominal_hz:
            raise BadInput('method "covariance" needs nominal_hz')
        self._channels, self._rate_hz = channels, rate_hz
        self._columns = np.array(list(channels.machines))
        self._inertia = np.array([machine.inertia_mw(nominal_hz) for machine in channels.machines.values()])
        self._damping = np.array([machine.damping_mw(nominal_hz) for machine in channels.machines.values()])
        self._filter = BandPass(count, rate_hz, BAND_HZ, integrating=True)
        self._last_angles = np.full((1, count), np.nan)
        self._accumulator = LagAccumulator(2 * count, 1, round(window_s * rate_hz))
        self._end_s, self._since_s = 0.0, -math.inf

    def push(self, start_s: float, samples: np.ndarray) -> None:
        """Angles and speeds go through the same band-pass, and are taken at the same instants."""
        angles = np.vstack([self._last_angles, self._filter.push(samples[:, self._columns])])
        self._last_angles, self._end_s = angles[-1:], start_s + len(samples) / self._rate_hz
        self._accumulator.push(np.hstack([(angles[1:] + angles[:-1]) / 2, np.diff(angles, axis=0) * self._rate_hz]))

    def forget(self, before_s: float) -> None:
        self._since_s = max(self._since_s, min(before_s, self._end_s))

    def usable(self) -> tuple[np.ndarray, np.ndarray]:
        """Which machines, and which samples of the window."""
        speeds = self._accumulator.samples[:, len(self._columns) :]
        speeds[self._end_s - np.arange(len(speeds), 0, -1) / self._rate_hz < self._since_s] = np.nan
        chosen = choose_channels(speeds, 1) if len(speeds) else np.zeros(len(self._columns), bool)
        return chosen, np.isfinite(speeds[:, chosen]).all(axis=1) & (chosen.sum() > 1)

    def state_matrix(self, chosen: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A of the chosen machines, and the covariance of their states about the centre of inertia."""
        inertia, damping, count = self._inertia[chosen], self._damping[chosen], int(chosen.sum())
        about_centre = np.eye(len(chosen))[:, chosen] @ (np.eye(count) - inertia[:, None] / inertia.sum())
        covariance = self._accumulator.stacked_covariance(np.kron(np.eye(2), about_centre), rows)[0, :, 0]
        angles, speeds = slice(0, count), slice(count, None)
        # About the centre of inertia one angle follows from the others, so Cδδ is inverted on angle differences.
        differences = np.column_stack([np.eye(count - 1), -np.ones(count - 1)])
        reduced = differences @ covariance[angles, angles] @ differences.T
        inverse = differences.T @ np.linalg.pinv(reduced, hermitian=True) @ differences
        jacobian = inertia[:, None] * covariance[speeds, speeds] - damping[:, None] * covariance[speeds, angles]
        swing = np.hstack([-jacobian @ inverse, -np.diag(damping)]) / inertia[:, None]
        return np.vstack([np.eye(count, 2 * count, count), swing]), covariance

    def estimate(self) -> Estimate:
        chosen, rows = self.usable()
        used_s = float(rows.sum() / self._rate_hz)
        if used_s < SHORTEST_S:
            reason = f"not yet: {used_s:.0f} s of good data from two machines, and {SHORTEST_S:.0f} s are needed"
            return Estimate(reason=reason, used_s=used_s)
        a, covariance = self.state_matrix(chosen, rows)
        poles, right = np.linalg.eig(a)
        left, columns = np.linalg.pinv(right), self._columns[chosen]
        modes = []
        for k in np.flatnonzero((poles.imag > math.tau * 0.1) & (poles.imag < math.tau * 5)):
            swing = np.zeros(len(self._channels), complex)
            swing[columns] = right[len(columns) :, k] * math.sqrt(2 * abs(left[k] @ covariance @ left[k].conj()))
            mode = Mode.from_pole(complex(poles[k]), **self._channels.describe(swing, abs(swing)))
            modes.append(replace(mode, damping_interval_pct=UNKNOWN_PCT))
        names = tuple(self._channels.names[k] for k in columns)
        return Estimate(tuple(modes), True, used_s=used_s, channels=names, order=len(a))
