"""Notices signals that no longer swing in the model's shapes, as after a rewiring or a large change of the network."""

import numpy as np

from wadc.models.dynamics import Dynamics
from wadc.models.window import SampledSeries

SPAN_S, LEAST_S = 60.0, 30.0
FAINT = 0.04  # of the ambient power at a frequency: a direction with less is foreign to the model
QUIET = 0.2  # of the model's ambient power. Below it the signals are mostly noise, which has no shape
LOWEST_HZ = 0.15


def foreign_share(grid: Dynamics, scales: np.ndarray, series: SampledSeries, top_hz: float) -> float:
    """The share of the swing, less the actuators' part, that lies outside the shapes of the model's ambient one."""
    good = series.good
    if good.sum() * series.step_s < LEAST_S:
        return 0.0
    taper, hertz = (np.hanning(len(good)) * good)[:, None], np.fft.rfftfreq(len(good), series.step_s)
    lines = (hertz >= LOWEST_HZ) & (hertz <= top_hz)
    signals, setpoints = (np.fft.rfft(taper * each, axis=0)[lines] for each in (series.signals, series.setpoints))
    hertz = hertz[lines]
    swing = (signals[..., None] - grid.response(hertz) @ setpoints[..., None]) * (hertz[:, None] / scales)[..., None]
    ambient = grid.ambient(hertz) * hertz[:, None, None] ** 2 / np.outer(scales, scales)
    usual, power = np.einsum("fss->f", ambient).real, np.sum(np.abs(swing) ** 2)
    if not power * 2 * series.step_s / np.sum(taper**2) > QUIET * usual.sum():
        return 0.0
    known = ambient / (FAINT * usual[:, None, None]) + np.eye(len(scales))
    return float(np.sum(swing.conj() * np.linalg.solve(known, swing)).real / power)
