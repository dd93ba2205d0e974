"""Follows the open-loop poles while the loop is closed, by prediction error with the known setpoints.

A closed loop with no probe cannot tell a weaker actuator from a weaker grid. So only the poles move here, and each
mode's shape and drive stay as they were probed.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage
from scipy.signal import fftconvolve

from wadc.models.dynamics import simulate
from wadc.models.model import Model
from wadc.models.probed import shapes
from wadc.models.probed.predictor import Predictor
from wadc.models.window import ProbeWindow, SampledSeries

FOLLOWED_DAMPING = 0.22  # a pole with more may stand for noise, and is left where it is
# The predictor assumes this much white noise, over a signal's usual size. It then heeds only the resonances, and not
# the quiet parts of the spectrum between them, which change with the network.
DISTRUST = 1.2
PREDICTOR_MEMORY_S = 30.0  # after which it has forgotten a sample
LOUDEST = 4.0  # no sample counts for more than one with this much of the ambient energy
WARM_S = 5.0
SPAN_S = 4.0  # a change of the grid is dated to within this
LEAST_SPANS = 2  # after a change, before it is believed
SURPRISE = 20.0  # the chi-squared of one pole's shift that shows a change
DRIFT_PER_S, DRIFT_S = 0.03, 600.0  # a pole wanders about this far in this time
UNKNOWN = (0.06, 0.1)  # and by these shares of its size, in decay and in frequency, when the grid changes
MOST_STEP_PER_S, MOST_STEPS = 0.4, 6


class Evidence(NamedTuple):
    """For each span of data, the Gauss-Newton terms in the poles' shifts: real parts first, and then imaginary."""

    starts_s: np.ndarray
    information: np.ndarray
    score: np.ndarray


class PoleTracker:
    """`modes` index the model's poles. `poles` and `errors` are where those are now."""

    def __init__(self, model: Model, made_s: float, band_top_hz: float, memory_s: float) -> None:
        self._model, self.made_s, self.memory_s, grid = model, made_s, memory_s, model.grid
        self._top_hz, shown = band_top_hz, model.shown(band_top_hz)
        self.modes = shown[-grid.poles[shown].real < FOLLOWED_DAMPING * np.abs(grid.poles[shown])]
        self.probed, self.errors = grid.poles[self.modes], grid.errors[self.modes]
        self.poles, self.changed_s, self.misfit = self.probed, -math.inf, 0.0

    def model(self, closed: bool) -> Model:
        """The model with its modes at `poles`, and no surer of them than `errors` say.

        After a change the drives are no longer as probed. With the loop `closed`, that passes for damping which the
        grid has gained, so no such gain is believed.
        """
        poles = self.poles
        if closed and self.changed_s > -math.inf:
            poles = np.maximum(poles.real, self.probed.real) + 1j * poles.imag
        grid = self._model.grid.moved(self.modes, poles)
        followed = grid.indices_of(poles)
        modes = np.union1d(followed, grid.clear)
        modes = modes[np.argsort(grid.poles[modes].imag)]
        return replace(self._model, grid=grid.widened(followed, self.errors), modes=modes)

    def update(
        self, window: ProbeWindow, actuators: list[int], measured: Collection[str], now_s: float, since_s: float
    ) -> None:
        """`actuators` are the model's, as columns of the window. No data before `since_s` is used."""
        model, count = self._model, len(self.modes)
        since_s = max(since_s, self.made_s, now_s - self.memory_s)
        present = window.present(max(since_s, self.changed_s) - WARM_S)
        whole = present.sum(axis=0) > 0.8 * len(present)
        usable = {
            signal for signal, good in zip(window.signals, whole, strict=True) if good and signal.name in measured
        }
        rows = [k for k, signal in enumerate(model.signals) if signal in usable]
        if not count or len(rows) < min(2, len(model.signals)):
            return
        signals, scales = [model.signals[k] for k in rows], model.scales[rows]
        lately = window.series(signals, max(since_s, now_s - shapes.SPAN_S)).of(actuators)
        grid = model.between([each.name for each in signals], model.actuators)
        self.misfit = shapes.foreign_share(grid, scales, lately, self._top_hz)
        series = window.series(signals, max(since_s, self.changed_s) - 2 * WARM_S).of(actuators)
        for _ in range(MOST_STEPS):
            evidence = self._evidence(series, rows, max(since_s, self.changed_s))
            if evidence is None:
                return
            first = self._change(evidence, now_s, closed=bool(series.moved.any()))
            if first:
                self.changed_s = float(evidence.starts_s[first])
            precision, pull = self._prior(now_s)
            covariance = np.linalg.inv(evidence.information[first:].sum(axis=0) + precision)
            step = covariance @ (evidence.score[first:].sum(axis=0) + pull)
            step *= min(MOST_STEP_PER_S / (np.abs(step).max() + 1e-12), 1)
            moved = self.poles + step[:count] + 1j * step[count:]
            self.poles = moved.real + 1j * np.maximum(moved.imag, self.probed.imag / 3)
            self.errors = np.sqrt(np.diag(covariance)[:count])
            if (step**2 < np.diag(covariance)).all():  # within the errors: the next update goes on from here
                return

    def _unknown(self) -> np.ndarray:
        return np.outer(UNKNOWN, np.abs(self.probed)).ravel() ** 2

    def _prior(self, now_s: float) -> tuple[np.ndarray, np.ndarray]:
        """What the probe still says of the poles: its precision, and its term in the score."""
        drift = DRIFT_PER_S**2 * max(now_s - self.made_s, 0) / DRIFT_S
        unknown = self._unknown()
        wander = unknown if self.changed_s > -math.inf else np.minimum(drift, unknown)
        precision, back = (
            1 / (np.tile(self._model.grid.errors[self.modes], 2) ** 2 + wander),
            self.probed - self.poles,
        )
        return np.diag(precision), precision * np.concatenate([back.real, back.imag])

    def _change(self, evidence: Evidence, now_s: float, closed: bool) -> int:
        """The span from which the data disagrees most with what came before, or 0 if it does not."""
        count, (precision, pull) = len(self.modes), self._prior(now_s)
        after, later = (np.cumsum(each[::-1], axis=0)[::-1] for each in (evidence.information, evidence.score))
        splits = np.arange(1, len(after) - LEAST_SPANS + 1)
        if not len(splits):
            return 0
        old = np.linalg.inv(after[0] - after[splits] + precision)
        new = np.linalg.inv(after[splits] + np.diag(1 / (9 * self._unknown())))
        shift = (new @ later[splits, :, None] - old @ (later[0] - later[splits] + pull)[..., None])[..., 0]
        if closed:  # a gain of damping may be the loop's own, which the model knows only roughly
            shift[:, :count] = np.maximum(shift[:, :count], 0)
        squared = shift**2 / np.einsum("kii->ki", old + new)
        surprise = np.max(squared[:, :count] + squared[:, count:], axis=1)
        return int(splits[surprise.argmax()]) if surprise.max() > SURPRISE else 0

    def _slopes(self, predictor: Predictor, coordinates: np.ndarray) -> np.ndarray:
        """How the whitened predictions move with the poles, given each mode's next `coordinates`."""
        grid, right = predictor.grid, self._model.grid.eigen[2][:, self.modes]
        nudge = np.zeros((round(PREDICTOR_MEMORY_S / grid.step_s), *right.shape), complex)
        nudge[0] = 2 * grid.step_s * right
        echoes = predictor.whitener @ grid.c @ simulate(predictor.step, nudge.view(float))
        slopes = fftconvolve(echoes.view(complex).T, coordinates.T[:, None], axes=2)[:, :, : len(coordinates)]
        return np.vstack([slopes.real, -slopes.imag]).T

    def _assumed_noise(self, predictor: Predictor, rms: np.ndarray) -> tuple[np.ndarray, float]:
        """What white noise of this size on the signals would add to each sample's score and squared innovations."""
        grid, step, (_, left, right) = predictor.grid, predictor.step, self._model.grid.eigen
        driven, seen = predictor.gain * rms, predictor.whitener @ grid.c
        states = linalg.solve_discrete_lyapunov(step, driven @ driven.T)
        echoes = linalg.solve_discrete_lyapunov(step.T, seen.T @ seen)
        score = -2 * grid.step_s * np.diag(left[self.modes] @ grid.a @ states @ step.T @ echoes @ right[:, self.modes])
        squares = np.sum((predictor.whitener * rms) ** 2) + np.trace(seen @ states @ seen.T)
        return np.concatenate([score.real, -score.imag]), float(squares)

    def _evidence(self, series: SampledSeries, rows: list[int], since_s: float) -> Evidence | None:
        model, span = self._model, round(SPAN_S / series.step_s)
        counted = series.good & (series.times_s >= since_s) & (series.times_s >= series.times_s[:1].sum() + WARM_S)
        spans = (len(counted) - counted.argmax()) // span if counted.any() else 0
        if not spans:
            return None
        moved, scales = replace(model, grid=model.grid.moved(self.modes, self.poles)), model.scales[rows]
        grid = moved.between([model.names[k] for k in rows], model.actuators)
        predictor = Predictor(grid, scales, DISTRUST)
        left = model.grid.eigen[1][self.modes]
        states, innovations = predictor.run(series.signals, series.setpoints)
        slopes = self._slopes(predictor, states @ (left @ grid.a).T + series.setpoints @ (left @ grid.b).T)
        # The noise that the predictor assumes is not in the data, which biases the score.
        missing, assumed = self._assumed_noise(predictor, DISTRUST * scales)
        level = np.sum(innovations**2, axis=1) / max(len(rows) - assumed, 1e-3)

        # A kick or a fault is loud in the innovations, and a large swing is not linear. Neither may outweigh the rest.
        energies = np.abs(states @ left.T) ** 2 / model.grid.variances[self.modes]
        swing = ndimage.uniform_filter1d(energies.mean(axis=1), span)
        loudness = np.maximum(ndimage.uniform_filter1d(level, span // 2), swing)
        weights = np.sqrt(counted / np.maximum(loudness / LOUDEST, 1))

        def by_span(values: np.ndarray) -> np.ndarray:
            return values[-spans * span :].reshape(spans, span, *values.shape[1:])

        slopes = by_span(slopes * weights[:, None, None]).reshape(spans, -1, slopes.shape[2])
        errors = by_span(innovations * weights[:, None]).reshape(spans, -1, 1)
        return Evidence(
            by_span(series.times_s)[:, 0],
            slopes.mT @ slopes,
            (slopes.mT @ errors)[..., 0] + by_span(level * weights**2).sum(axis=1)[:, None] * missing,
        )
