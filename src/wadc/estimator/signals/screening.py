"""Which channels and which stretches of a window an ambient model should rest on."""

import numpy as np

KEEP_SHARE = 0.6  # of the rows that the best channel has: gappy channels are left out until this many are complete
OUTLIER_LAGS = 4
OUTLIER_REACH = 4  # samples on either side that the decimation filter smears a disturbance over
MAX_OUTLIER_SHARE = 0.25


def complete_rows(present: np.ndarray, lags: int) -> np.ndarray:
    """For each start, whether `lags` samples in a row are present, along the first axis."""
    absent = np.cumsum(~present, axis=0, dtype=np.int32)
    absent = np.concatenate([np.zeros_like(absent[:1]), absent])
    return absent[lags:] == absent[:-lags]


def choose_channels(signals: np.ndarray, lags: int) -> np.ndarray:
    """Those that move, less the gappiest for as long as they cost the others too many rows."""
    complete = complete_rows(np.isfinite(signals), lags)
    rows = complete.sum(axis=0) * (np.fmax.reduce(signals, axis=0) > np.fmin.reduce(signals, axis=0))
    chosen, shared = np.zeros(len(rows), bool), np.ones(len(complete), bool)
    for k in np.argsort(-rows, kind="stable"):
        if rows[k] and np.sum(shared & complete[:, k]) >= KEEP_SHARE * rows.max():
            chosen[k] = True
            shared &= complete[:, k]
    return chosen


def disturbances(components: np.ndarray) -> np.ndarray:
    """Samples that their past does not explain: a fault, a switching, a glitch.

    The free swing that follows is predictable, so it stays in, and it tells more about damping than ambient data.
    """
    rows = np.flatnonzero(complete_rows(np.isfinite(components).all(axis=1), OUTLIER_LAGS + 1))
    disturbed = np.zeros(len(components), bool)
    width = components.shape[1]
    if len(rows) < 10 * OUTLIER_LAGS * width:
        return disturbed
    stacked = components[rows[:, None] + np.arange(OUTLIER_LAGS + 1)].reshape(len(rows), -1)
    stacked -= stacked.mean(axis=0)
    past, present = stacked[:, :-width], stacked[:, -width:]
    errors = present - past @ np.linalg.solve(with_ridge(past.T @ past), past.T @ present)
    distance = np.sum(errors @ np.linalg.inv(with_ridge(errors.T @ errors / len(rows))) * errors, axis=1)
    usual = np.quantile(distance, 0.9)
    for t in rows[distance > usual * (2 + 12 / (width + 1))] + OUTLIER_LAGS:
        disturbed[max(0, t - OUTLIER_REACH) : t + OUTLIER_REACH] = True
    # Where they are that common they are the ambient noise.
    return disturbed if disturbed.mean() <= MAX_OUTLIER_SHARE else np.zeros_like(disturbed)


def with_ridge(covariance: np.ndarray, share: float = 1e-10) -> np.ndarray:
    """Invertible also for signals without noise."""
    ridged = covariance.copy()
    np.fill_diagonal(ridged, np.diag(covariance) + (share * np.diag(covariance) + 1e-100))
    return ridged
