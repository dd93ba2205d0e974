"""Modes of a free swing: a matrix pencil over many channels, refined by least squares."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import optimize

from wadc.estimator.modes import Mode, is_narrow
from wadc.estimator.signals.channels import Channels
from wadc.estimator.signals.components import centred

BAND_HZ = (0.1, 5.0)
MAX_COMPONENTS = 10
MAX_ORDER = 24
MAX_DAMPING = 0.5
LEAST_ENERGY_SHARE = 0.005
MAIN_ENERGY_SHARE = 0.5
WIDEST_INTERVAL_PCT = 55.0
WEAKEST_SINGULAR_SHARE = 0.01
ITERATIONS = 12
OVER_BEFORE = 2.5  # a mode's amplitude over what there was at its frequency before the disturbance
BEFORE_S = 10.0
# Modes that were too faint to fit move the others. These make the intervals of `benchmarks.mode_reliability` hold.
ERROR_FACTOR, LEAST_ERROR_SHARE = 1.45, 0.05


def fit_ringdown(
    signals: np.ndarray, rate_hz: float, names: Sequence[str], ambient: np.ndarray | None = None
) -> tuple[Mode, ...]:
    """Modes, the strongest first, of speeds in rad/s that start just after a disturbance and have no gaps.

    `ambient` are the same channels before it: they set how much is fitted, and make the intervals honest.
    """
    step = max(1, int(rate_hz / 10))

    def thinned(x: np.ndarray) -> np.ndarray:
        return x[: len(x) // step * step].reshape(-1, step, x.shape[1]).mean(axis=1)

    channels = Channels(names, ["rad/s"] * len(names), None)
    before = np.empty((0, len(names))) if ambient is None else thinned(ambient)
    return fit_swing(thinned(signals), before, rate_hz / step, channels)[0]


def fit_swing(
    signals: np.ndarray, ambient: np.ndarray, rate_hz: float, channels: Channels
) -> tuple[tuple[Mode, ...], float]:
    """Fits y = trend + Σ Re(a·exp(λt)). Returns the modes, and the share of the energy that the fit explains."""
    usable = np.isfinite(signals).all(axis=0)
    swings = _detrended(np.where(usable, signals, 0.0).astype(float))
    spread = swings.std(axis=0)
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    if (speeds := channels.is_speed & (spread > 0)).any():
        scale[speeds] = 1 / math.sqrt(np.mean(spread[speeds] ** 2))
    _, sizes, directions = np.linalg.svd(swings * scale, full_matrices=False)
    if not sizes[0] > 0:
        return (), 0.0
    basis = scale[:, None] * directions[: min(MAX_COMPONENTS, np.sum(sizes > WEAKEST_SINGULAR_SHARE * sizes[0]))].T
    y = swings @ basis
    # Stretches of ambient data stand for what the loads added to the ringdown.
    before = centred(ambient).astype(float) @ basis
    whole = np.isfinite(ambient[:, usable]).mean(axis=1) > 0.9
    starts = [k for k in range(0, len(before) - len(y) + 1, max(1, len(y) // 8)) if whole[k : k + len(y)].all()]
    noises = [_detrended(before[k : k + len(y)]) for k in starts]

    time_s = np.arange(len(y)) / rate_hz
    poles = _pencil(y, noises, rate_hz)
    if not len(poles):
        return (), 0.0
    poles = _polish(poles, y, time_s)
    # Noise and a swing's own nonlinearity bend its decay, which a growing pole beside the true one would mimic.
    while len(twins := _growing_twins(poles, y, time_s)):
        poles = _polish(np.delete(poles, twins[0]), y, time_s)
    design, residual, jacobian = _linearised(poles, y, time_s)
    sensitivity = np.linalg.pinv(jacobian, 1e-9)
    # The residual is seldom white: what it has at a pole's own frequency is what moves that pole.
    shifted = [np.roll(residual, k * len(y) // 8, axis=0) for k in range(1, 8)]
    variance = 3 * np.mean([(sensitivity @ r.ravel()) ** 2 for r in shifted], axis=0)
    if noises:
        variance = np.maximum(variance, np.mean([(sensitivity @ noise.ravel()) ** 2 for noise in noises], axis=0))
    errors = np.sqrt(variance).reshape(2, -1)

    weights = np.linalg.lstsq(design, swings, rcond=1e-9)[0]
    found = []
    for k, pole in enumerate(poles):
        amplitude = weights[k] - 1j * weights[len(poles) + k]
        share = np.sum(_detrended(np.outer(np.exp(pole * time_s), amplitude @ basis).real) ** 2) / np.sum(y**2)
        # A slow pole that seems to grow is the system frequency on its way somewhere.
        least_cycles = 1 if pole.real < 0 else 4
        in_band = max(BAND_HZ[0], least_cycles / time_s[-1]) <= pole.imag / math.tau <= BAND_HZ[1]
        if np.linalg.norm(amplitude @ basis) < OVER_BEFORE * _size(
            before[-round(BEFORE_S * rate_hz) :], pole / rate_hz
        ):
            continue
        if pole.real >= 0 and not _grows(y, pole / rate_hz):
            continue
        if in_band and abs(pole.real) < MAX_DAMPING * abs(pole) and share >= LEAST_ENERGY_SHARE:
            error = math.hypot(ERROR_FACTOR * errors[0, k], LEAST_ERROR_SHARE * pole.real)
            mode = Mode.from_pole(complex(pole), error, **channels.describe(amplitude / math.sqrt(2), spread))
            valid = is_narrow(*mode.damping_interval_pct, mode.damping_pct)
            found.append((share, replace(mode, valid=valid, frequency_error_hz=float(errors[1, k] / math.tau))))
    return _worth_telling(found), float(1 - np.sum(residual**2) / np.sum(y**2))


def _size(y: np.ndarray, pole_per_sample: complex) -> float:
    """The amplitude at that pole's frequency, over all components."""
    if len(y) < 4:
        return 0.0
    taper = np.hanning(len(y))
    wave = taper * np.exp(-1j * pole_per_sample.imag * np.arange(len(y)))
    return float(2 * np.linalg.norm(wave @ _detrended(y)) / taper.sum())


def _grows(y: np.ndarray, pole_per_sample: complex) -> bool:
    """Whether the data itself rises at that frequency, and in the end is mostly that swing."""
    thirds = np.array_split(y, 3)
    early, middle, late = (_size(part, pole_per_sample) for part in thirds)
    return bool(late > max(early, middle) and late**2 > np.sum(_detrended(thirds[2]).var(axis=0)))


def _growing_twins(poles: np.ndarray, y: np.ndarray, time_s: np.ndarray) -> list[int]:
    """The poles that grow where the data does not, nearer to another than the data's length can resolve."""
    return [
        k
        for k, pole in enumerate(poles)
        if pole.real > 0
        and np.sum(abs(poles.imag - pole.imag) * time_s[-1] < 1.5 * math.tau) > 1
        and not _grows(y, pole * time_s[1])
    ]


def _worth_telling(found: list[tuple[float, Mode]]) -> tuple[Mode, ...]:
    """Modes that overlap blur each other. The main ones are told even so, or a minor one would pass for the swing."""
    told = [(share, mode) for share, mode in found if np.ptp(mode.damping_interval_pct) < WIDEST_INTERVAL_PCT]
    if told and all(share < MAIN_ENERGY_SHARE for share, _ in told):
        told += [(share, mode) for share, mode in found if share >= MAIN_ENERGY_SHARE]
    return tuple(mode for _, mode in sorted(told, key=lambda pair: -pair[0]))


def _detrended(x: np.ndarray) -> np.ndarray:
    slope = np.linspace(-1, 1, len(x))
    return x - x.mean(axis=0) - np.outer(slope / (slope @ slope), slope @ x)


def _hankel(y: np.ndarray) -> np.ndarray:
    """[delay, every start of every component], with what a straight line would give taken out of each delay."""
    windows = np.lib.stride_tricks.sliding_window_view(y, min(len(y) // 3, 80), axis=0)
    return _detrended(windows.reshape(len(windows), -1)).reshape(-1, windows.shape[2]).T


def _pencil(y: np.ndarray, noises: Sequence[np.ndarray], rate_hz: float) -> np.ndarray:
    """The poles of the directions that stand above ambient noise: one of each conjugate pair, and the real ones."""
    hankel = _hankel(y)
    power, left = np.linalg.eigh(hankel @ hankel.T)
    sizes, left = np.sqrt(abs(power[::-1])), left[:, ::-1]
    noise = np.full(len(sizes), np.median(sizes) * (1 + 3 * math.sqrt(len(hankel) / hankel.shape[1])))
    if noises:
        noise = np.maximum(noise, 1.5 * np.linalg.norm(left.T @ _hankel(noises[-1]), axis=1))
    clear = np.flatnonzero(sizes > np.maximum(noise, WEAKEST_SINGULAR_SHARE * sizes[0]))
    order = min(max(2, clear[-1] + 1 if len(clear) else 0), MAX_ORDER, len(sizes) // 2)
    roots = np.linalg.eigvals(np.linalg.lstsq(left[:-1, :order], left[1:, :order], rcond=None)[0])
    roots = roots[(roots.imag > 0) | ((roots.imag == 0) & (roots.real > 0))]
    return _bounded(np.log(roots + 0j) * rate_hz, len(y) / rate_hz)


def _bounded(poles: np.ndarray, seconds: float) -> np.ndarray:
    return np.clip(poles.real, -20, 3 / seconds) + 1j * abs(poles.imag)


def _linearised(poles: np.ndarray, y: np.ndarray, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The design matrix, the residual with the best amplitudes, and the fit's slope by each pole's two parts."""
    waves = np.exp(np.outer(time_s, poles))
    design = np.column_stack([waves.real, waves.imag, np.ones_like(time_s), time_s / time_s[-1]])
    inverse = np.linalg.pinv(design, 1e-9)
    weights, count = inverse @ y, len(poles)
    slopes = (time_s[:, None] * waves)[:, None, :] * (weights[:count] - 1j * weights[count : 2 * count]).T
    slopes = np.concatenate([slopes.real, -slopes.imag], axis=2).reshape(len(y), -1)
    return design, y - design @ weights, (slopes - design @ (inverse @ slopes)).reshape(-1, 2 * count)


def _polish(poles: np.ndarray, y: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """Least squares on the poles, with the amplitudes projected out. A real pole stays real."""
    parts = np.concatenate([poles.real, poles.imag])
    free = np.concatenate([np.ones(len(poles), bool), poles.imag > 0])

    def poles_of(values: Sequence[float]) -> np.ndarray:
        parts[free] = values
        return _bounded(np.array([1, 1j]) @ parts.reshape(2, -1), time_s[-1])

    @lru_cache(maxsize=1)
    def at(*values: float) -> tuple[np.ndarray, np.ndarray]:
        _, residual, jacobian = _linearised(poles_of(values), y, time_s)
        return -residual.ravel(), jacobian[:, free]

    best = optimize.least_squares(lambda x: at(*x)[0], parts[free], lambda x: at(*x)[1], max_nfev=ITERATIONS)
    return poles_of(best.x)
