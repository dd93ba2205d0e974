"""Follows the grid as it would be without the gateway: which data to trust, its model, and the modes to report."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from wadc.controller.design.swing.ensemble import EFFECT_ERROR
from wadc.controller.design.swing.onset import has_lost_damping
from wadc.estimator.modes import Mode
from wadc.models.machines.fit import fit_swings, shortest_fit_s
from wadc.models.machines.model import VAGUE, SwingModel
from wadc.models.machines.signs import GROWTH, Misfit, is_growing, steady_lines_hz
from wadc.models.machines.window import Swings, SwingWindow

AMPLE = 2.5  # times the shortest fit: from here on a model is good enough to design on
SETTLED_S = 60.0  # and no less than this, in which a forcing shows itself by keeping its phase
GROWTH_S = 16.0  # over which a growing swing is seen
SURE_RISE = 1.2  # of slow growth from span to span; the loads can lift a steady forced swing by less
SCANT = 1.3  # times the shortest fit: enough for a growing swing, which older data would show as damped
AFTERSHOCK_S = 3.0  # a change is only located to within a block or two
MODEL_LIFE_S = 120.0  # without data for a new one
FORCED_MEMORY_S = 60.0
SAME_LINE_HZ = 0.01
REPORTED_HZ = (0.1, 2.5)
MOST_DAMPING_PCT = 30.0
CLOSED_ERROR = 0.04  # of damping; until the closed loop's is known better than this, it is not shown
TOUCHED_PER_S = 0.15  # a mode that the loop moves less is judged on the whole window, which is less noisy


class OpenLoop:
    def __init__(self, window: SwingWindow) -> None:
        self.window = window
        self.model: SwingModel | None = None
        self.changed_s = -math.inf
        self.settled = False  # whether the model rests on enough data, all of it from after the change
        self.growing = False
        self.acted_share = 0.0  # of the data behind the model, in which power was delivered
        self._lines_seen_s: dict[float, float] = {}  # by frequency
        self._misfit: Misfit | None = None
        self._watched = np.zeros(0, dtype=int)

    @property
    def lines_hz(self) -> list[float]:
        """Forced oscillations. An undamped mode keeps its phase too, but it grows, and then nothing may hide it."""
        return [] if self.growing else list(self._lines_seen_s)

    def update(self, now_s: float, measured: Collection[str], forced_hz: Sequence[float], closed: bool) -> None:
        """`forced_hz` are the forced oscillations that the mode meter sees."""
        everything = self._richest(self.window.swings(), measured)
        was_growing, self.growing = self.growing, shows_growth(everything, closed)
        if self.growing and not was_growing and not closed:
            self.changed_s = max(self.changed_s, now_s - GROWTH_S)
        self._fit(everything, now_s, forced_hz)
        change_s = self._misfit.change_s() if self._misfit else None
        if change_s is not None and change_s > self.changed_s + AFTERSHOCK_S:
            self.changed_s = min(change_s + AFTERSHOCK_S, now_s)
            self._fit(everything, now_s, forced_hz)
        if self.model and abs(now_s - self.model.end_s) > MODEL_LIFE_S:
            self.model = None

    def modes(self, closed: np.ndarray | None, closed_since_s: float) -> list[Mode]:
        """The model's modes. `closed` holds their poles under the design that has been acting since that time."""
        model = self.model
        if model is None:
            return []
        poles, errors = model.modes.poles, model.errors
        rms, shifts = np.zeros(len(poles)), np.full(len(poles), np.nan, dtype=complex)
        if self._misfit:
            rms[self._watched] = self._misfit.rms
            shift, error = self._misfit.shifts_since(closed_since_s)
            shifts[self._watched] = np.where(error < CLOSED_ERROR * np.abs(poles[self._watched]), shift, np.nan)
        if closed is not None:
            errors = np.hypot(errors, EFFECT_ERROR * self.acted_share * (closed - poles).real)
        modes = []
        for k in np.flatnonzero(model.vagueness <= VAGUE).tolist():
            mode = _as_mode(model, k, errors[k], rms[k])
            if closed is not None and np.isfinite(shifts[k]):
                seen = closed[k] + (shifts[k] if abs(closed[k] - poles[k]) > TOUCHED_PER_S else 0)
                mode = replace(mode, closed_loop_damping_pct=float(-100 * seen.real / abs(seen)))
            if REPORTED_HZ[0] <= mode.frequency_hz <= REPORTED_HZ[1] and mode.damping_pct < MOST_DAMPING_PCT:
                modes.append(mode)
        return modes

    def _fit(self, everything: Swings, now_s: float, forced_hz: Sequence[float]) -> None:
        """Just after a change the fit has to reach back beyond it. That gives modes to show, but none to design on."""
        ample_s = AMPLE * shortest_fit_s(everything)
        reach_s = SCANT * shortest_fit_s(everything) if self.growing else ample_s
        swings = everything.between(min(self.changed_s, everything.end_s - reach_s))
        self._remember_lines([*forced_hz, *steady_lines_hz(swings)], now_s)
        enough_s = min(max(ample_s, SETTLED_S), 0.8 * self.window.seconds)
        clean = self.changed_s <= everything.end_s - enough_s
        model, self._misfit = fit_swings(swings, self.lines_hz, skip_bursts=clean and not self.growing), None
        self.settled = clean and model is not None and model.seconds >= 0.8 * enough_s
        if model:
            self.model, self._watched = model, np.flatnonzero(model.vagueness <= 2 * VAGUE)
            self.acted_share = float(np.mean((np.abs(swings.power_mw) > 1e-9).any(axis=1)))
            self._misfit = Misfit(model, swings, self._watched, self.lines_hz) if len(self._watched) else None

    def _remember_lines(self, lines_hz: list[float], now_s: float) -> None:
        kept = {hertz: at_s for hertz, at_s in self._lines_seen_s.items() if 0 <= now_s - at_s < FORCED_MEMORY_S}
        for line in lines_hz:
            kept = {hertz: at_s for hertz, at_s in kept.items() if abs(hertz - line) > SAME_LINE_HZ} | {line: now_s}
        self._lines_seen_s = kept

    def _richest(self, swings: Swings, measured: Collection[str]) -> Swings:
        """The machines to model. A PMU that was lost stays among them for as long as the data with it is the better."""
        trusted = swings.between(min(self.changed_s, swings.end_s - AMPLE * shortest_fit_s(swings)))
        coverage = np.isfinite(trusted.speed_rad_s).sum(axis=0)
        usual = {name for name, count in zip(swings.names, coverage, strict=True) if count >= 0.5 * coverage.max()}
        choices = [sorted(usual), sorted(measured), sorted(usual & set(measured))]

        def worth(names: list[str]) -> float:
            return trusted.of(names).complete_s * len(names) ** 2

        return swings.of(choices[0] if choices[0] == choices[1] else max(choices, key=worth))


def shows_growth(swings: Swings, closed: bool) -> bool:
    """A new forcing can pass for slow growth, so to close the loop that must be steeper, and last longer."""
    if closed:
        return is_growing(swings)
    slow, fast = (GROWTH[0][0], SURE_RISE), GROWTH[1]
    if has_lost_damping(swings) or is_growing(swings, [fast]):
        return True
    return is_growing(swings, [slow]) and is_growing(swings.between(-math.inf, swings.end_s - slow[0]), [slow])


def _as_mode(model: SwingModel, k: int, error: float, rms: float) -> Mode:
    shape = model.modes.shapes[k]
    largest = int(np.argmax(np.abs(shape)))
    return Mode.from_pole(
        complex(model.modes.poles[k]),
        float(error),
        amplitude=float(math.sqrt(2) * rms * abs(shape[largest] / model.modes.poles[k]) / math.tau),
        shape=dict(zip(model.names, (shape / shape[largest]).tolist(), strict=True)),
        participation=dict(zip(model.names, (model.inertia_mw * np.abs(shape) ** 2).tolist(), strict=True)),
        time_s=model.end_s,
        channel=model.names[largest],
        unit="Hz",
        frequency_error_hz=float(model.errors[k] / math.tau),
    )
