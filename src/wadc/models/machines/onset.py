"""Notices within seconds that a mode has lost its damping, long before the swing has visibly grown.

Such a mode first wanders, driven by the loads, and by size alone it looks like a forced oscillation that has just
begun. The two differ in the force behind them. An autoregression on the calm past gives the force that is new. Where
damping was lost, that force follows the swing's own amplitude and phase; a forcing is one steady sine.
"""

import numpy as np
from scipy import signal

from wadc.models.machines.signs import motion_of
from wadc.models.machines.window import Swings

RECENT_S, LEAST_PAST_S, MOST_PAST_S = 16.0, 40.0, 200.0
BAND_HZ, THINNING = (0.15, 1.6), 2
SPAN_S = 1.75
STIRRED, STIRRED_BEFORE = 2.5, 1.5  # amplitudes over the ambient one: in the last two spans, and in the one before
NOT_DECAYING = 0.8  # the last span's amplitude over the largest
STRUCK = 2.5  # from one span to the next
CHANNELS, LAGS = 3, 4
PHASOR_WIDTH_RAD_S = 3.0
SINES_HZ = np.arange(-0.06, 0.061, 0.005)  # about the swing's frequency
LEAST_EVIDENCE = 40.0  # a log-likelihood ratio against an unchanged grid
SINE_SHARE, SINE_MARGIN = 0.95, 5.0  # of that, which the best sine must stay below, and by how much


def has_lost_damping(swings: Swings) -> bool:
    swings = swings.between(swings.end_s - RECENT_S - MOST_PAST_S)
    step_s = THINNING * swings.step_s
    recent, span = round(RECENT_S / step_s), round(SPAN_S / step_s)
    if swings.complete_s < RECENT_S + LEAST_PAST_S or not swings.complete[-THINNING * recent :].all():
        return False
    motion = signal.lfilter(*signal.butter(2, BAND_HZ, "band", fs=1 / swings.step_s), motion_of(swings), axis=0)
    motion = motion[::-THINNING][::-1]
    latest = motion[-2 * span :]
    channels = motion @ np.linalg.eigh(latest.T @ latest)[1][:, ::-1][:, : min(CHANNELS, len(swings.names) - 1)]
    swing = channels[:, 0]
    if not _has_crept_up(swing, recent, span):
        return False
    try:
        forces = _new_forces(channels, recent)
    except np.linalg.LinAlgError:  # some machines have moved exactly alike
        return False
    hertz = np.fft.rfftfreq(512, step_s)[np.argmax(np.abs(np.fft.rfft(swing[-4 * span :], 512)))]
    phasor = signal.lfilter([0, 1], [1, -np.exp((2j * np.pi * hertz - PHASOR_WIDTH_RAD_S) * step_s)], swing)[-recent:]
    sines = np.exp(2j * np.pi * np.outer(hertz + SINES_HZ, np.arange(recent) * step_s))
    explained = _explained(forces, np.vstack([phasor, sines]))[:, span:]
    # Loads that have only grown noisier leave much unexplained, and that lowers the evidence.
    squares = np.cumsum(np.sum(forces[::-1] ** 2, axis=1))[span:]
    counts = forces.shape[1] * np.arange(span + 1, recent + 1)
    evidence = _log_likelihood(squares - 2 * explained[0], counts) - _log_likelihood(squares, counts)
    return bool(evidence.max() > LEAST_EVIDENCE and explained[1:].max() + SINE_MARGIN < SINE_SHARE * explained[0].max())


def _has_crept_up(swing: np.ndarray, recent: int, span: int) -> bool:
    """Whether the swing is large, did not get so at a blow, and is not dying out."""
    ambient = np.mean(swing[:-recent] ** 2) + 1e-30
    levels = np.sqrt(np.mean(swing[-(recent // span) * span :].reshape(-1, span) ** 2, axis=1) / ambient)
    stirred = np.mean(levels[-2:] ** 2) > STIRRED**2 and levels[-3] > STIRRED_BEFORE
    struck = (levels[1:] > STRUCK * np.maximum(levels[:-1], STIRRED_BEFORE)).any()
    return bool(stirred and not struck and levels[-1] > NOT_DECAYING * levels.max())


def _new_forces(channels: np.ndarray, recent: int) -> np.ndarray:
    """The recent errors of an autoregression fitted to the samples before. On those they have unit covariance."""
    past, present = np.hstack([channels[LAGS - lag : -lag] for lag in range(1, LAGS + 1)]), channels[LAGS:]
    errors = present - past @ np.linalg.lstsq(past[:-recent], present[:-recent])[0]
    root = np.linalg.cholesky(errors[:-recent].T @ errors[:-recent] / (len(errors) - recent))
    return np.linalg.solve(root, errors[-recent:].T).T


def _explained(forces: np.ndarray, causes: np.ndarray) -> np.ndarray:
    """Half the squares that each cause's real and imaginary parts explain, as [causes, newest samples fitted]."""
    forces, causes = forces[::-1], causes[:, ::-1]
    sums = np.cumsum(causes.conj()[:, :, None] * forces, axis=1)
    power, skew = np.cumsum(np.abs(causes) ** 2, axis=1), np.cumsum(causes**2, axis=1)
    fitted = power * np.sum(np.abs(sums) ** 2, axis=2) - (skew * np.sum(sums**2, axis=2)).real
    return fitted / np.maximum(power**2 - np.abs(skew) ** 2, 1e-30)


def _log_likelihood(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of errors whose variance is one, or more if they say so."""
    variance = np.maximum(squares / counts, 1)
    return -(squares / variance + counts * np.log(variance)) / 2
