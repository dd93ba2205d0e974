"""What a design does to the true grid, by the exact poles of the sampled loop."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from wadc.controller.design.loop import STILL_PER_S, closed_poles, delay_margin_s
from wadc.controller.runtime.design import Design
from wadc.emulator.linear import LinearModel, TrueMode
from wadc.estimator.modes import Limits, Mode
from wadc.models.model import Model

LOCUS_STEPS = 20
SAME_MODE = 0.12  # an estimate further than this share of its frequency from a true mode is of something else
UNMOVED_RAD_S = 0.1


@dataclass(frozen=True, eq=False)
class Outcome:
    """One true mode: as it is, as estimated, and with the loop closed."""

    true: TrueMode
    estimated: Mode | None
    closed: Mode

    @property
    def open(self) -> Mode:
        return Mode.from_pole(self.true.pole)


@dataclass(frozen=True, eq=False)
class TrueEffect:
    modes: list[Outcome]  # in the band
    local_modes: list[Outcome]  # outside it
    open_poles: np.ndarray
    closed_poles: np.ndarray
    still_critical: list[Mode]  # with the loop closed, whether they came from the grid or from the controller
    bystanders: list[Mode]  # modes of governors and exciters that miss the limits, and that the loop leaves alone
    delay_margin_s: float | None

    @property
    def stable(self) -> bool:
        return bool(self.closed_poles.real.max() < STILL_PER_S)

    @property
    def meets_limits(self) -> bool:
        return self.stable and not self.still_critical


def true_effect(
    model: LinearModel,
    exact: Model | None,
    estimates: Sequence[Mode],
    design: Design | None,
    delay_s: float,
    limits: Limits,
) -> TrueEffect:
    open_poles = closed = model.poles
    swings = followed = np.array([mode.pole for mode in model.modes], complex)
    margin_s = None
    if design and exact:
        closed, followed = _root_locus(exact, design, delay_s, swings)
        margin_s = delay_margin_s(exact, design, delay_s)
    outcomes = [
        Outcome(true, estimated, Mode.from_pole(complex(pole)))
        for true, estimated, pole in zip(model.modes, _paired(model.modes, estimates), followed, strict=True)
    ]
    low_hz, high_hz = limits.band_hz
    in_band = [outcome for outcome in outcomes if low_hz <= outcome.true.frequency_hz <= high_hz]
    local = [outcome for outcome in outcomes if outcome not in in_band]
    # A mode of the band counts wherever the loop moves it to.
    anywhere = Limits(limits.min_damping_pct, limits.max_settling_s, (0, np.inf))
    failing = [outcome.closed for outcome in in_band if outcome.closed.is_critical(anywhere)]
    not_swings, bystanders = open_poles[~_among(open_poles, swings)], list[Mode]()
    for pole in closed[(closed.imag > 0) & ~_among(closed, followed)]:
        if (mode := Mode.from_pole(complex(pole))).is_critical(limits):
            (bystanders if abs(not_swings - pole).min() < UNMOVED_RAD_S else failing).append(mode)
    return TrueEffect(in_band, local, open_poles, closed, failing, bystanders, margin_s)


def _among(poles: np.ndarray, others: np.ndarray) -> np.ndarray:
    return (abs(poles[:, None] - others) < 1e-6).any(axis=1)


def _root_locus(exact: Model, design: Design, delay_s: float, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every closed-loop pole, and where each of `starts` ends up as the gain rises from nothing."""
    before = here = starts
    for gain in np.arange(1, LOCUS_STEPS + 1) / LOCUS_STEPS:
        poles, expected = closed_poles(exact, design, delay_s, gain), 2 * here - before
        before, here = here, poles[linear_sum_assignment(abs(expected[:, None] - poles) ** 2)[1]]
    return poles, here


def _paired(modes: Sequence[TrueMode], estimates: Sequence[Mode]) -> list[Mode | None]:
    apart = np.array([[abs(guess.pole - mode.pole) / abs(mode.pole) for guess in estimates] for mode in modes])
    apart = np.minimum(apart.reshape(len(modes), len(estimates)), SAME_MODE)
    pairs = {i: estimates[k] for i, k in zip(*linear_sum_assignment(apart), strict=True) if apart[i, k] < SAME_MODE}
    return [pairs.get(i) for i in range(len(modes))]
