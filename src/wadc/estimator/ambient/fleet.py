"""Identification on a window as a whole, for fleets too wide for the accumulator to follow channel by channel."""

from dataclasses import replace

import numpy as np

from wadc.estimator.ambient.subspace import PAST_SAMPLES, ROWS_PER_COMPONENT, AngleAccumulator, Identified, identify
from wadc.estimator.signals.components import Emphasis, band_spectrum, choose_basis, project, spread_of, times
from wadc.estimator.signals.usable import complete_rows

MAX_ACCUMULATED = 64  # channels; more are first reduced to their principal components
LEAST_COVERAGE = 0.9  # of the samples that the better channels have


def identify_afresh(
    signals: np.ndarray, is_speed: np.ndarray, rate_hz: float, emphasis: Emphasis, most: int
) -> Identified:
    """With at `most` that many components. It also serves a window that has had forced oscillations taken out."""
    if len(is_speed) <= MAX_ACCUMULATED:
        levels = AngleAccumulator(is_speed, rate_hz, len(signals))
        levels.push(signals)
        return identify(levels, signals, emphasis, most)

    samples = np.isfinite(signals).sum(axis=0)
    if samples.max() < 10 * rate_hz:
        return Identified.nothing(len(is_speed), samples.max() / rate_hz)
    spectrum = band_spectrum(signals, rate_hz, emphasis)
    spread = spread_of(spectrum)
    chosen = (spread > 0) & (samples >= LEAST_COVERAGE * np.quantile(samples[samples > 0], 0.75))
    # No more than the model will take: all components have the same rms, so it could not choose among them again.
    present = np.isfinite(signals).sum(axis=1) >= LEAST_COVERAGE * chosen.sum()
    rows = int(complete_rows(present, 2 * PAST_SAMPLES[1]).sum())
    basis, _ = choose_basis(spectrum, chosen, is_speed, max(2, min(most, rows // ROWS_PER_COMPONENT)))
    if not basis.shape[1]:
        return Identified.nothing(len(is_speed), 0.0)
    # Each relative speed rides on the common one again, so that they are speeds like any others.
    of_speeds = abs(basis[is_speed]).any(axis=0)
    mixing = np.diag(1 / np.linalg.norm(basis, axis=0))
    if of_speeds.any():
        common = np.flatnonzero(of_speeds)[-1]
        mixing[common, of_speeds] = 1 / (basis[:, common].sum() or 1.0)
    found = identify_afresh(project(signals, basis, is_speed) @ mixing, of_speeds, rate_hz, emphasis, most)
    loadings = times(spectrum.T, np.linalg.pinv(times(spectrum, basis)).T) @ np.linalg.pinv(mixing).T
    swings = [replace(swing, rms=loadings @ swing.rms) for swing in found.swings]
    return Identified(swings, found.used_s, chosen & found.chosen.any(), spread, found.order)
