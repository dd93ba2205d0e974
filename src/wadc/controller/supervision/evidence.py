"""What a stretch of data says of each actuator, from its correlation with the watermark alone.

Feedback makes the setpoints follow every disturbance, so only the watermark can show what the actuators do. A kick, a
forcing or noisier loads know nothing of it: they widen the errors here, and bias nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy import fft, ndimage, special

from wadc.controller.supervision.readout import FILTER_S, Readout, Readouts
from wadc.controller.supervision.swaps import swapped_signals
from wadc.models.window import SampledSeries

SWING_SPAN_S = 3.0  # the swing is judged from two of these
LULL_RISK = 1e-3  # that the loads are taken for quieter than they are
LULL_MEMORY_S = 12.0  # longer than a ringdown, so that a kick does not end a lull
STEADY_RISES = (1.3, 10.0)  # of its energy in half of one: growth of about 0.1 to 0.75 a second
LARGE = 3.0  # over the swing that the design should leave
RINGDOWN_S = 24.0  # for which a large swing that has fallen is remembered
LEAST_S = 3.0  # of watermarked data, for any estimate
BURST_S = 1.5  # over which the noise's size is taken
NOTCH_LAGS = 4  # of the filter that takes out a forcing and a swing that the model does not explain
# The errors of `Gains` are those of a plain regression. In simulation the gains scatter up to this much more, since the
# notch and the delay are fitted to the same data.
UNDERSTATED = 1.3
PASSES = 2  # of the notch and the fit
DELAY_STEPS = 2  # in a sample
EARLIEST_S, LATEST_S = -0.15, 1.5  # of the delays that are tried
MODE_WIDTH_HZ = 0.25  # to each side, of the band that speaks for a mode
LEAST_EFFECT_S = 10.0  # of watermarked data
ANSWER_S = 2.5  # for which the answer to the watermark is followed; the notch takes out what rings on
EFFECT_PRIOR = 1.0  # the standard deviation of an effect's change, before any data
REST_PRIOR = 0.3  # the same, of all that the law sees of an actuator besides the modes


@dataclass(frozen=True)
class Gains:
    """Each actuator's response over the modelled one, if it came so much later: [actuators, delays]."""

    delays_s: np.ndarray
    gains: np.ndarray
    leftovers: np.ndarray  # the same, of what the best delay leaves unexplained
    errors: np.ndarray  # one standard deviation, infinite without data
    freedom: np.ndarray  # [actuators]: the degrees of freedom behind `errors`


@dataclass(frozen=True)
class Misfits:
    """How the signals answer the watermarks near one frequency. All are in noise variances: [actuators]."""

    misfits: np.ndarray  # the energy of what the model does not explain
    modelled: np.ndarray  # that of the modelled answer
    terms: int  # what noise alone adds to `misfits`, in the mean
    signals: int  # whose misfits are summed
    freedom: np.ndarray


@dataclass(frozen=True)
class Effects:
    """Each actuator's effect on each mode over the modelled one."""

    effects: np.ndarray  # complex, [actuators, modes]
    covariances: np.ndarray  # [actuators, 2·modes, 2·modes]: of the real parts, and then the imaginary ones

    def damping_share(self, shifts: np.ndarray) -> tuple[float, float]:
        """The decay that the loop adds to all its modes over the modelled one, and the error of that.

        `shifts` are how far each actuator should move each pole: [modes, actuators].
        """
        weights = shifts.T / min(shifts.real.sum(), -1e-9)
        axes = np.hstack([weights.real, -weights.imag])
        variance = np.einsum("ki,kij,kj->", axes, self.covariances, axes)
        return 1 + float(np.sum(weights * (self.effects - 1)).real), math.sqrt(variance)


class Evidence:
    """`series` has the design's inputs as signals, and its actuators' setpoints and then their watermarks."""

    def __init__(self, readouts: Readouts, series: SampledSeries) -> None:
        self._readouts, self._step_s, self._rows = readouts, series.step_s, len(series.good)
        count, margin = series.setpoints.shape[1] // 2, round(FILTER_S / series.step_s)
        self._points = fft.next_fast_len(self._rows + margin, real=True)
        self._hertz = fft.rfftfreq(self._points, series.step_s)
        spectra = fft.rfft(np.hstack([series.signals, series.setpoints]), self._points, axis=0)
        self._signals, self._setpoints, self._marks = np.split(spectra, [-2 * count, -count], axis=1)
        self._levels, self._mark_squares = series.signals, series.setpoints[:, count:] ** 2
        self._good = series.good
        self._usable = (series.good[:, None] & series.moved[:, count:]).T
        self._latest = series.times_s >= series.times_s[-1] - 2 * SWING_SPAN_S
        self.times_s, self.loop = series.times_s, readouts.loop

    def marked_s(self, since_s: float) -> np.ndarray:
        return self._usable[:, self.times_s >= since_s].sum(axis=1) * self._step_s

    def has_enough(self, since_s: float) -> bool:
        return bool(self.marked_s(since_s).max() >= LEAST_S)

    def gains(self, since_s: float, by_law: bool = False) -> Gains:
        """What the feedback and the other actuators explain is fitted too, and counts as no evidence. Else a plain
        fault would leave so much unexplained that it passed for noise, and hid itself."""
        rows, (shown, finely) = self.times_s >= since_s, self._by_law if by_law else self._wide
        step_s, usable, shown = self._step_s / DELAY_STEPS, self._usable[:, rows], shown[:, rows]
        steps, samples = np.arange(round(EARLIEST_S / step_s), round(LATEST_S / step_s)), np.flatnonzero(rows)
        finely = finely[:, np.arange(DELAY_STEPS * samples[0] - steps[-1], DELAY_STEPS * samples[-1] - steps[0] + 1)]

        def delayed(finely: np.ndarray) -> np.ndarray:
            """[actuators, delays, samples, parts], as a view."""
            return sliding_window_view(finely, len(steps), axis=1)[:, ::DELAY_STEPS, :, ::-1].transpose(0, 3, 1, 2)

        # The notch and the fit take turns. The notch begins, so that a forcing is not put down to the feedback.
        unfiltered, each = (shown, delayed(finely)), np.arange(len(usable))
        noise = shown - unfiltered[1][:, -steps[0]].sum(axis=2)
        for _ in range(PASSES):
            notch = _Notch(noise, usable)
            shown, parts = notch(unfiltered[0][:, :, None])[:, :, 0], delayed(notch(finely, DELAY_STEPS))
            calm = _calm(notch(noise[:, :, None])[:, :, 0], notch.usable)[:, None]
            shares = _fit(parts, shown[:, None, :, None], calm)
            best = np.sum(calm * (shown[:, None] - (parts @ shares)[..., 0]) ** 2, axis=2).argmin(axis=1)
            noise = unfiltered[0] - (unfiltered[1][each, best] @ shares[each, best])[:, :, 0]

        fitted, marks, usable = parts[each, best], parts[:, :, :, 0].mT, notch.usable
        weights, variances = _weights(_residual(shown, fitted, calm[:, 0]), usable, fitted.shape[2], self._step_s)
        leftover = _residual(shown, fitted, weights)
        marks = marks - fitted[:, :, 1:] @ _fit(fitted[:, :, 1:], marks, weights)
        weighted = marks * weights[:, :, None]
        energies = np.sum(weighted * marks, axis=1) + 1e-300
        gains, leftovers = ((series[:, None] @ weighted)[:, 0] / energies for series in (shown, leftover))
        noise = np.sum(weighted**2 * variances[:, :, None], axis=1) / energies
        errors = np.sqrt(noise[each, best, None] / energies)
        errors = np.where(self._is_enough(usable)[:, None] & (errors > 0), errors, np.inf)
        return Gains(step_s * steps, gains, leftovers, errors, _freedom(usable, fitted.shape[2]))

    @property
    def lasting_swing(self) -> float:
        """The swing that the law sees, over that which it should leave. One that grows steadily counts in full, and
        any other by its least of the last seconds, so that a ringdown does not count."""
        return math.sqrt(self._swing_squares[-1] if self._grows_steadily else self._swing_squares.min())

    @property
    def is_running_away(self) -> bool:
        """Whether that swing is large, and grows steadily."""
        return self._grows_steadily and self.lasting_swing > LARGE

    @property
    def has_rung_down(self) -> bool:
        """Whether that swing has lately been very large, as after a short circuit, and has halved since."""
        squares = np.mean(self._swing(self.times_s >= self.times_s[-1] - RINGDOWN_S) ** 2, axis=0)
        sizes = np.sqrt(np.abs(ndimage.uniform_filter1d(squares, round(SWING_SPAN_S / self._step_s))))
        return bool(sizes.max() > 2 * max(sizes[-1], LARGE))

    @property
    def quietest_loads(self) -> float:
        """How hard the loads stirred the grid in the quietest of the last few seconds, at most, over the usual.

        All signals show a lull soonest, but the PMUs' own noise goes on. What the law sees near the modes has little of
        that, but still holds the model's error for as long as a swing lasts.
        """
        rows = self.times_s >= self.times_s[-1] - LULL_MEMORY_S
        span = min(round(SWING_SPAN_S / self._step_s), rows.sum())
        half_period = max(round(math.pi / self.loop.poles.imag.max() / self._step_s), 1)
        bounds = []
        for errors, samples in ((self._errors, 1), (self._in_time(self._law_surprise), half_period)):
            squares = samples * np.mean(ndimage.uniform_filter1d(errors[:, rows], samples) ** 2, axis=0)
            quietest = sliding_window_view(np.where(self._good[rows], squares, np.inf), span).mean(axis=1).min()
            freedom = len(errors) * span / samples
            bounds.append(quietest * freedom / special.chdtri(freedom, 1 - LULL_RISK))
        return math.sqrt(min(bounds))

    def typical_swing(self, since_s: float) -> float:
        """The law's swing in closed loop over that which it should leave, by the median, which no kick moves."""
        closed = (self.times_s >= since_s) & self._usable.any(axis=0)
        return float(np.median(np.abs(self._swing(closed)), axis=1).mean() / 0.6745) if closed.any() else 0.0

    def misfits(self, since_s: float, gains: ArrayLike = 1.0, later_s: ArrayLike = 0.0) -> Misfits:
        """In all signals, at all frequencies, if each actuator has this share of its response, and so much later.
        Only a measured model can be held to that."""
        rows, readout, count = self.times_s >= since_s, self._readouts.each_signal, len(self._usable)
        actuators, channels = np.nonzero(np.ones((count, readout.of_signals.shape[1])))
        band_hz = self.loop.top_hz
        lagged = np.exp(-1j * math.tau * self._hertz[:, None] * np.arange(0, ANSWER_S, 0.5 / band_hz))
        marks = self._marks[:, actuators, None] * lagged[:, None]
        devices = np.asarray(gains) * np.exp(-1j * math.tau * self._hertz[:, None] * np.asarray(later_s))
        modelled = self._response(readout.of_setpoints)[:, channels, actuators] * self._marks[:, actuators]
        columns = self._in_time(np.dstack([self._surprise(readout, devices)[:, channels], modelled, marks]))
        usable = self._usable[:, rows]
        scores, spread = _scores(columns[:, rows], marks.shape[2], usable[actuators], self._step_s)
        energies = np.sum(scores * np.linalg.solve(spread, scores), axis=1).reshape(count, -1, 2)
        freedom = _freedom(usable, 0) * 2 * band_hz * self._step_s - marks.shape[2]
        misfits, modelled = energies.sum(axis=1).T * (freedom > marks.shape[2])
        return Misfits(misfits, modelled, marks.shape[2] * energies.shape[1], energies.shape[1], np.maximum(freedom, 1))

    def swapped(self, since_s: float) -> list[str]:
        """The signals that stand in another's place, if any surely do."""
        readout, usable = self._readouts.each_signal, self._good & (self.times_s >= since_s)
        if usable.sum() * self._step_s < 2 * LEAST_S:
            return []
        found = swapped_signals(readout.of_signals / self._readouts.usual_error, self._levels, self._errors.T, usable)
        return [self.loop.design.inputs[k] for k in found]

    def effects(self, since_s: float) -> Effects:
        """By instrumental variables: the watermark stands in for the setpoint."""
        rows, size = self.times_s >= since_s, self._readouts.modal.shape[2]
        products, spread = _scores(self._modal[:, rows], size + 2, self._usable[:, rows], self._step_s)
        scores, slopes = products[:, :, :1], products[:, :, 1:]
        prior = np.diag([EFFECT_PRIOR**-2] * size + [REST_PRIOR**-2] * (slopes.shape[2] - size))
        informed = np.linalg.solve(spread, slopes).mT * (self.marked_s(since_s) >= LEAST_EFFECT_S)[:, None, None]
        covariances = np.linalg.inv(informed @ slopes + prior)
        real, imaginary = np.split((covariances @ informed @ scores)[:, :size, 0], 2, axis=1)
        return Effects(1 + real + 1j * imaginary, covariances[:, :size, :size])

    @cached_property
    def _errors(self) -> np.ndarray:
        """Of each signal's prediction, over their usual size: [signals, samples]."""
        return self._in_time(self._surprise(self._readouts.each_signal)) / self._readouts.usual_error

    @cached_property
    def _law_surprise(self) -> np.ndarray:
        return self._surprise(self._readouts.law)

    @cached_property
    def _feedback(self) -> np.ndarray:
        """What the law makes of the signals at full gain: [actuators, samples]."""
        return self._in_time((self._response(self._readouts.feedback) @ self._signals[:, :, None])[:, :, 0])

    @cached_property
    def _swing_squares(self) -> np.ndarray:
        return np.array([np.mean(part**2) for part in np.array_split(self._swing(self._latest), 4, axis=1)]) + 1e-100

    @property
    def _grows_steadily(self) -> bool:
        rises = self._swing_squares[2:] / self._swing_squares[1:-1]
        return bool(STEADY_RISES[0] < rises.min() and rises.max() < STEADY_RISES[1])

    def _swing(self, rows: np.ndarray) -> np.ndarray:
        """The law's output, over the rms that the usual noise and these watermarks should give it."""
        readouts = self._readouts
        squares = readouts.usual_squares + readouts.squares_per_watermark @ self._mark_squares[rows].mean(axis=0)
        return np.asarray(self._feedback[:, rows] / np.sqrt(squares)[:, None])

    @cached_property
    def _wide(self) -> tuple[np.ndarray, np.ndarray]:
        return self._shown(self._readouts.wide)

    @cached_property
    def _by_law(self) -> tuple[np.ndarray, np.ndarray]:
        return self._shown(self._readouts.law)

    def _shown(self, readout: Readout) -> tuple[np.ndarray, np.ndarray]:
        """What the readout shows; and, in steps of the delay, what it should show of the actuator's watermark, of its
        feedback, and of the other actuators: [actuators, steps, parts]."""
        paths = self._response(readout.of_setpoints)
        own, whole = np.einsum("fkk->fk", paths), (paths @ self._setpoints[:, :, None])[:, :, 0]
        parts = np.dstack([own * self._marks, own * (self._setpoints - self._marks), whole - own * self._setpoints])
        finely = DELAY_STEPS * fft.irfft(parts, DELAY_STEPS * self._points, axis=0).swapaxes(0, 1)
        shown = self._response(readout.of_signals) @ self._signals[:, :, None]
        return self._in_time(shown[:, :, 0]), finely

    @cached_property
    def _modal(self) -> np.ndarray:
        """[actuators, samples, columns]: the unexplained, each part of the modelled, and the instruments."""
        readouts, modes = self._readouts, len(self._readouts.loop.poles)
        modal = self._response(readouts.modal)
        rest = self._response(readouts.law.of_own_setpoint) - modal[:, :, :modes].sum(axis=2)
        earlier = rest * np.exp(-1j * math.tau * self._hertz * self._step_s)[:, None]
        turned = (rest - earlier) / (self._step_s * readouts.loop.poles.imag.mean())
        paths = np.dstack([modal, rest, turned])
        # A mode is measured near its own frequency. The rest, mostly the direct path, is measured at all of them.
        apart = (self._hertz[:, None] - np.tile(readouts.loop.poles.imag, 2) / math.tau) / MODE_WIDTH_HZ
        bands = np.pad(np.exp(-(apart**2) / 2), ((0, 0), (0, 2)), constant_values=1)
        parts, instruments = paths * self._setpoints[:, :, None], paths * self._marks[:, :, None] * bands[:, None]
        return self._in_time(np.dstack([self._law_surprise, parts, instruments]))

    def _is_enough(self, usable: np.ndarray) -> np.ndarray:
        return np.asarray(usable.sum(axis=1) * self._step_s >= LEAST_S)

    def _surprise(self, readout: Readout, devices: np.ndarray | float = 1.0) -> np.ndarray:
        shown, delivered = self._response(readout.of_signals) @ self._signals[:, :, None], devices * self._setpoints
        return np.asarray((shown - self._response(readout.of_setpoints) @ delivered[:, :, None])[:, :, 0])

    def _response(self, taps: np.ndarray) -> np.ndarray:
        return np.asarray(fft.rfft(taps, self._points, axis=0))

    def _in_time(self, spectra: np.ndarray) -> np.ndarray:
        """With the actuators first."""
        return np.asarray(fft.irfft(spectra, self._points, axis=0)[: self._rows].swapaxes(0, 1))


class _Notch:
    """The filter that whitens this noise, for each actuator. It takes out a forcing, and a swing that the model does
    not explain. `usable` is less its first samples."""

    def __init__(self, noise: np.ndarray, usable: np.ndarray) -> None:
        self.usable = usable & (np.arange(usable.shape[1]) >= NOTCH_LAGS)
        past = np.dstack([_earlier(noise[:, :, None], lag + 1) for lag in range(NOTCH_LAGS)])
        self._taps = _fit(past, noise[:, :, None], _calm(noise, self.usable))[:, :, 0].T

    def __call__(self, series: np.ndarray, steps: int = 1) -> np.ndarray:
        """`series` is [actuators, samples, columns], or has so many `steps` for each sample."""
        filtered = series.copy()
        for lag, taps in enumerate(self._taps, 1):
            filtered[:, lag * steps :] -= taps[:, None, None] * series[:, : -lag * steps]
        return filtered


def _scores(columns: np.ndarray, marks: int, usable: np.ndarray, step_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The products of the last few columns, the `marks`, with each of the others, through a notch and summed over the
    samples. Then the covariance of those with the first column, if what the marks leave of it is noise."""

    def noise(usable: np.ndarray) -> np.ndarray:
        return _residual(columns[:, :, 0], columns[:, :, -marks:], _calm(columns[:, :, 0], usable))

    notch = _Notch(noise(usable), usable)
    columns, usable = notch(columns), notch.usable
    left = noise(usable)
    weights, variances = _weights(left, usable, marks, step_s)
    weighted = columns[:, :, -marks:] * weights[:, :, None]
    spread = weighted.mT @ (weighted * variances[:, :, None]) * _colour(weighted, left / np.sqrt(variances), usable)
    return weighted.mT @ columns[:, :, :-marks], _ridged(spread)


def _colour(marks: np.ndarray, noise: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """How much stronger the noise is in the marks' band than its mean of one, if it is: [actuators, 1, 1]."""
    lines = fft.rfft(marks, axis=1) * np.abs(fft.rfft(noise * usable, axis=1))[:, :, None]
    coloured = 2 * (lines.conj().mT @ lines).real / (usable.shape[1] * np.maximum(usable.sum(axis=1), 1)[:, None, None])
    colours = np.linalg.eigvals(np.linalg.solve(_ridged(marks.mT @ marks), coloured)).real
    return np.asarray(np.maximum(colours.max(axis=1), 1)[:, None, None])


def _weights(noise: np.ndarray, usable: np.ndarray, fitted: int, step_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's weight and noise variance, from what is left after fitting so many terms."""
    variances = _local_power(noise, usable, round(BURST_S / step_s))
    variances *= (usable.sum(axis=1) / _freedom(usable, fitted))[:, None]
    typical = _typical(variances, usable)
    return usable / np.maximum(variances / typical, 1), np.maximum(variances, typical)


def _ridged(gram: np.ndarray) -> np.ndarray:
    """So that it has an inverse, also where two columns are alike or there is no data."""
    ridge = 1e-8 * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] + 1e-100
    return np.asarray(gram + ridge * np.eye(gram.shape[-1]))


def _fit(regressors: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By weighted least squares. Both are [..., samples, columns]."""
    weighted = (regressors * weights[..., None]).mT
    return np.linalg.solve(_ridged(weighted @ regressors), weighted @ targets)


def _residual(target: np.ndarray, regressors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(target - (regressors @ _fit(regressors, target[..., None], weights))[..., 0])


def _calm(series: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Weights of one, and less in a burst."""
    power = _local_power(series, usable, 2 * NOTCH_LAGS + 1)
    return np.asarray(usable / np.maximum(power / (2 * _typical(power, usable)), 1))


def _local_power(series: np.ndarray, usable: np.ndarray, samples: int) -> np.ndarray:
    box = np.ones(samples)
    total, count = ndimage.correlate1d(np.array([usable * series**2, usable]), box, axis=2, mode="constant")
    return np.asarray(total / np.maximum(count, 1))


def _typical(power: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The median of each row's usable samples, as a column."""
    ordered = np.sort(np.where(usable, power, np.inf), axis=1)
    median = ordered[np.arange(len(power)), usable.sum(axis=1) // 2]
    return np.where(np.isfinite(median), median, 1.0)[:, None] + 1e-300


def _freedom(usable: np.ndarray, fitted: int) -> np.ndarray:
    return np.asarray(np.maximum(usable.sum(axis=1) - NOTCH_LAGS - fitted, 1))


def _earlier(series: np.ndarray, samples: int) -> np.ndarray:
    return np.concatenate([np.zeros_like(series[:, :samples]), series[:, :-samples]], axis=1)
