"""Finds signals that have changed places, as after a mistake in a concentrator's settings.

A loop on swapped signals may be barely unstable, and the watermark then needs minutes to show it. The ambient motion
shows it in seconds: it no longer follows its model, and does again once the signals are put back.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

UNUSUAL = 3.0  # times the usual power of the prediction errors
EXPLAINED = 0.93  # of the errors' excess, that the right order takes away
BROADLY = 0.75  # of their power between the lines. A wrong order may cancel one line by chance, but raises the rest
BURST = 6.0  # times the median power of a sample
MOST_SWAPS = 4
LOOKED_AHEAD = 66  # of the best single swaps: all those of twelve signals


def swapped_signals(taps: np.ndarray, signals: np.ndarray, errors: np.ndarray, usable: np.ndarray) -> list[int]:
    """Which signals stand in another's place, if any surely do.

    `errors` are `signals` through the whitening `taps`, less the actuators' part, and usually have a power of one.
    Both have a row for each sample.
    """
    rows = np.flatnonzero(usable)
    rows = rows[rows >= len(taps) - 1]
    if signals.shape[1] < 2 or not len(rows) or _power(errors[rows]) < UNUSUAL:
        return []
    pasts = sliding_window_view(signals, len(taps), axis=0)[rows - len(taps) + 1, :, ::-1].swapaxes(0, 1).copy()
    given = errors = errors[rows]
    order, tried = np.arange(len(pasts)), []
    for _ in range(MOST_SWAPS):
        pair, errors = _best_swap(taps, pasts, errors)
        pasts[pair], order[pair] = pasts[pair[::-1]], order[pair[::-1]]
        tried.append((errors, np.flatnonzero(order != np.arange(len(order)))))
    errors, moved = min(tried, key=lambda each: float(_power(each[0])))
    # Of a huge excess, as after a kick, a wrong order may take most away and still leave far more than the usual.
    is_explained = _power(errors) < min(1 + (1 - EXPLAINED) * (_power(given) - 1), np.sqrt(_power(given)))
    return moved.tolist() if is_explained and _broad_power(errors) < BROADLY * _broad_power(given) else []


def _best_swap(taps: np.ndarray, pasts: np.ndarray, errors: np.ndarray) -> tuple[list[int], np.ndarray]:
    """Two signals, and the errors with them swapped. It looks one swap ahead: half a cure may seem worse than none."""
    pairs = np.transpose(np.triu_indices(len(pasts), 1))
    changes = np.vstack(
        [
            (pasts[k + 1 :] - pasts[k]) @ (taps[:, :, k] - taps.transpose(2, 0, 1)[k + 1 :])
            for k in range(len(pasts) - 1)
        ]
    )
    weights = np.sqrt(_calm(errors))[:, None]
    moves, left = (changes * weights).reshape(len(pairs), -1), (errors * weights).ravel()
    alone = np.einsum("pi,pi->p", moves, moves) + 2 * moves @ left  # what each adds to the sum of squares
    first = np.argsort(alone)[:LOOKED_AHEAD]
    apart = (pairs[first, None, :, None] != pairs[:, None]).all(axis=(2, 3))
    then = np.min(alone + 2 * moves[first] @ moves.T, axis=1, where=apart, initial=0)
    best = first[np.argmin(alone[first] + then)]
    return pairs[best].tolist(), errors + changes[best]


def _calm(errors: np.ndarray) -> np.ndarray:
    """A weight of one for each sample, and less in a burst."""
    return np.asarray(1 / np.maximum(np.mean(errors**2, axis=1) / (BURST * _power(errors)), 1))


def _power(errors: np.ndarray) -> np.ndarray:
    """By the median over the samples, which a kick does not move."""
    return np.asarray(np.median(np.mean(errors**2, axis=-1), axis=-1))


def _broad_power(errors: np.ndarray) -> float:
    """The geometric mean of the spectrum, which a line hardly moves. Nor does a step, as at the swap itself."""
    weights = np.hanning(len(errors)) * _calm(errors)
    lines = np.fft.rfft(errors * weights[:, None], axis=0)
    return float(np.exp(np.log(np.mean(np.abs(lines) ** 2, axis=1) + 1e-300).mean()))
