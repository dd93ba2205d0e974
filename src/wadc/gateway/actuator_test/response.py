"""What an actuator delivered, from its generator's PMU alone. No I/O.

    P_actuator = M·δ″ + D·δ′ + P_terminal

holds whatever the network and the loads do, so the grid's own swings cancel. It is read at the probe's tones, and
fitted with gain·e^(−s·dead time)/(1 + s·lag).

A device that feeds the bus outside the machine's current transformer leaves that sum at zero. The machine then gives
way: above its local mode, P_terminal falls by a share of the injection, and that gives sign and delay.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from wadc.estimator.signals.machines import Machine, rotor_angle_rad
from wadc.gateway.actuator_test.signal import PERIOD_S
from wadc.gateway.messages.blocks import Block
from wadc.gateway.messages.instant import AMPERES_IM, COLUMNS
from wadc.support.power import power_mva

SEGMENT_S = 2 * PERIOD_S
MIN_COMPLETE = 0.9
LAGS_S = np.concatenate([[0.0], np.geomspace(0.01, 10, 90)])
DEAD_TIMES_S = np.arange(-0.25, 2.2, 0.004)  # below zero where the host's clock is ahead; 2.5 s would mimic a reversal
# The angle behind X′ is not quite the rotor's, and inertias are not quite as filed; governors add a little.
INERTIA_DOUBT, FLOOR_DOUBT, SHARE_DOUBT = 0.4, 0.02, 0.25
ABOVE_LOCAL_MODES_HZ = 2.1
WILD_VOLTAGE = 0.2  # off the usual one: a sample that the frame path bridged, and no measurement


@dataclass(frozen=True)
class Trial:
    """What one run of the probe gathered. `start_s` to `end_s` is the stretch at full size."""

    tones_hz: np.ndarray
    rate_hz: float
    nominal_hz: float
    start_s: float
    end_s: float
    read_back: np.ndarray  # rows of time and value
    time_s: np.ndarray  # of the frames
    setpoints: np.ndarray  # the mean of what arrived at the device, over the period before each frame
    voltage_v: np.ndarray  # [frames, generators]; NaN where the data is bad
    current_a: np.ndarray

    @classmethod
    def of(
        cls, blocks: Sequence[Block], column: int, tones_hz: np.ndarray, nominal_hz: float, start_s: float, end_s: float
    ) -> Self:
        """From the pipeline's blocks, for the actuator in this column."""

        def joined(name: str) -> np.ndarray:
            return np.concatenate([block.columns[name] for block in blocks])

        rate_hz, signals = blocks[0].rate_hz, joined("signals")
        time_s = np.concatenate([each.start_s + np.arange(len(each.columns["signals"])) / rate_hz for each in blocks])
        read_s, first = np.unique(joined("readbacks_s")[:, column], return_index=True)
        read_back = np.column_stack([read_s, joined("readbacks")[first, column]])[read_s > time_s[0]]
        points = joined("values").reshape(len(time_s), -1, COLUMNS)
        volts, amperes = np.moveaxis(points[..., : AMPERES_IM + 1].copy().view(complex), -1, 0)
        usual_v = np.median(np.nan_to_num(abs(volts)), axis=0)
        good = abs(abs(volts) - usual_v) < WILD_VOLTAGE * usual_v
        if signals.shape == good.shape:  # a generator site, whose signals are its machines
            good &= np.isfinite(signals)
        frames = time_s, joined("setpoints")[:, column], np.where(good, volts, np.nan), amperes
        return cls(tones_hz, rate_hz, nominal_hz, start_s, end_s, read_back, *frames)


@dataclass(frozen=True)
class Fit:
    gain: float  # signed
    gain_error: float  # one standard deviation, from noise alone
    lag_s: float
    dead_time_s: float
    coherence: float
    misfit: float  # about 1 or less where a lag and a dead time describe the response

    @property
    def is_clear(self) -> bool:
        return self.coherence >= 0.6 and abs(self.gain) > 8 * self.gain_error


@dataclass(frozen=True)
class Response:
    balance: Fit
    relief: Fit | None  # of −P_terminal; None if the frame rate allows no tones above the local modes
    power_mw: float


def shape(frequency_hz: np.ndarray | float, lag_s: np.ndarray | float, dead_time_s: np.ndarray | float) -> np.ndarray:
    s = 1j * math.tau * np.asarray(frequency_hz)
    return np.exp(-s * dead_time_s) / (1 + s * lag_s)


def phase_lag_deg(frequency_hz: float, lag_s: float, dead_time_s: float) -> float:
    return math.degrees(math.atan(math.tau * frequency_hz * lag_s)) + 360 * frequency_hz * dead_time_s


class Spectra:
    """Signals at the probe's tones, in Hann windows of two periods that overlap by half."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        width = round(SEGMENT_S * trial.rate_hz)
        starts_s = np.arange(trial.start_s, trial.end_s - SEGMENT_S + 1e-3, PERIOD_S)
        self._time_s = (np.ceil(starts_s * trial.rate_hz)[:, None] + np.arange(width)) / trial.rate_hz
        turns = np.outer(np.arange(width) / trial.rate_hz, trial.tones_hz)
        self._basis = np.sin(np.pi * np.arange(width) / width)[:, None] ** 2 * np.exp(-1j * math.tau * turns)
        # Each mean belongs to the middle of its period, and the averaging has weakened the higher tones.
        held = np.interp(self._time_s, trial.time_s, trial.setpoints) @ self._basis
        cycles = trial.tones_hz / trial.rate_hz
        self._command = held * np.exp(1j * math.pi * cycles) / np.sinc(cycles)

    def per_mw(self, time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The signal over the command, [segments, tones]."""
        samples = np.interp(self._time_s, time_s, values)
        # The drift is taken from one period to the next, where the probe cancels. A fitted line would bend its tones.
        half = samples.shape[1] // 2
        drift = (samples[:, half:].mean(axis=1) - samples[:, :half].mean(axis=1)) / half
        samples -= np.outer(drift, np.arange(samples.shape[1]))
        samples -= samples.mean(axis=1, keepdims=True)
        return samples @ self._basis / self._command

    def response(self, column: int, machine: Machine, lag_s: float) -> Response | None:
        """None if too much of this machine's data is missing. `lag_s` is the site file's."""
        trial = self._trial
        volts, amperes = trial.voltage_v[:, column], trial.current_a[:, column]
        good = np.isfinite(volts) & np.isfinite(amperes)
        time_s, volts, amperes = trial.time_s[good], volts[good], amperes[good]
        inside = (time_s >= trial.start_s) & (time_s < trial.end_s)
        if inside.sum() < MIN_COMPLETE * (trial.end_s - trial.start_s) * trial.rate_hz:
            return None
        power_mw, s = power_mva(volts, amperes).real, 1j * math.tau * trial.tones_hz
        angle = self.per_mw(time_s, np.unwrap(rotor_angle_rad(volts, amperes, machine.reactance_ohm)))
        rotor = (machine.inertia_mw(trial.nominal_hz) * s**2 + machine.damping_mw(trial.nominal_hz) * s) * angle
        power = self.per_mw(time_s, power_mw)
        doubt = np.hypot(INERTIA_DOUBT * abs(rotor.mean(axis=0)), FLOOR_DOUBT * abs((rotor + power).mean(axis=0)).max())
        balance, relief, high = (
            _fit(trial.tones_hz, rotor + power, doubt, LAGS_S),
            None,
            trial.tones_hz > ABOVE_LOCAL_MODES_HZ,
        )
        if high.sum() >= 3:
            doubt = SHARE_DOUBT * abs(power[:, high].mean(axis=0))
            relief = _fit(trial.tones_hz[high], -power[:, high], doubt, np.array([lag_s]))
        return Response(balance, relief, float(power_mw.mean()))

    def readback(self, lag_s: float, dead_time_s: float) -> tuple[float, float]:
        """Its gain, and how many seconds it trails such an actuator; NaN without readings.

        Readings come only some ten times a second, so this uses the slowest tone.
        """
        trial, hertz = self._trial, float(self._trial.tones_hz[0])
        rows = trial.read_back[np.isfinite(trial.read_back[:, 1])]
        if len(rows) < trial.end_s - trial.start_s:
            return math.nan, math.nan
        ratio = self.per_mw(*rows.T)[:, 0].mean() / shape(hertz, lag_s, dead_time_s)
        sign = math.copysign(1, ratio.real)
        return sign * float(abs(ratio)), -float(np.angle(sign * ratio)) / (math.tau * hertz)


def _fit(tones_hz: np.ndarray, ratios: np.ndarray, doubt: np.ndarray, lags_s: np.ndarray) -> Fit:
    """Weighted least squares: the gain in closed form, for each lag and dead time of a grid."""
    mean, scatter = ratios.mean(axis=0), ratios.var(axis=0)
    noise = 1.5 * scatter / max(len(ratios) - 1, 1)  # of the mean; overlapping windows are not quite independent
    weights = 1 / (noise + doubt**2 + 1e-18)
    models = shape(tones_hz, lags_s[:, None, None], DEAD_TIMES_S[:, None])
    overlap, size = (models.conj() * mean).real @ weights, abs(models) ** 2 @ weights
    best = np.unravel_index(np.argmax(overlap**2 / size), size.shape)
    gain, model = overlap[best] / size[best], models[best]
    say = weights * abs(model) ** 2 / size[best]  # each tone's share in the gain
    return Fit(
        gain=float(gain),
        gain_error=float(np.sqrt(say**2 @ (noise / abs(model) ** 2) / 2)),
        lag_s=float(lags_s[best[0]]),
        dead_time_s=float(DEAD_TIMES_S[best[1]]),
        coherence=float(say @ (abs(mean) ** 2 / (abs(mean) ** 2 + scatter + 1e-30))),
        misfit=float(np.sqrt(np.mean(weights * abs(mean - gain * model) ** 2))),
    )
