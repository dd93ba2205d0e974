"""The pictures of a study on an emulated grid: eigenvalues before and after, participation, and swings in time."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from wadc.emulator.fleet import actuator_limits_mw
from wadc.estimator.modes import SETTLING_TIME_CONSTANTS
from wadc.support.plots import WITH_CONTROL, WITHOUT_CONTROL, new_figure
from wadc.tools.study import responses
from wadc.tools.study.case import Study
from wadc.tools.study.responses import TimeResponse

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_RINGDOWNS = 9


def eigenvalues(study: Study) -> Figure:
    figure, verdict, limits = new_figure(3.2), study.verdict, study.case.limits
    axes = figure.subplots()
    hertz = np.linspace(*limits.band_hz, 50)
    ratio = limits.min_damping_pct / 100
    least_decay = np.maximum(
        math.tau * hertz * ratio / math.sqrt(1 - ratio**2), SETTLING_TIME_CONSTANTS / limits.max_settling_s
    )
    right = max(0.15, 1.2 * verdict.closed_poles.real.max())
    left = 1.15 * min([-1.3 * least_decay.max(), *(outcome.closed.pole.real for outcome in verdict.modes)])
    axes.fill_betweenx(hertz, -least_decay, right, color=WITHOUT_CONTROL, alpha=0.1, linewidth=0)
    axes.axvline(0, color="black", linewidth=0.8)
    for outcome in verdict.modes:
        ends = np.array([outcome.true.pole, outcome.closed.pole])
        axes.plot(ends.real, ends.imag / math.tau, color="grey", linewidth=0.6)
    estimated = np.array([mode.pole for mode in study.proposal.modes], complex)
    for poles, label, style in (
        (verdict.open_poles, "without control", {"marker": "x", "color": WITHOUT_CONTROL}),
        (estimated, "as estimated", {"marker": "+", "color": "black"}),
        (verdict.closed_poles, "with control", {"marker": "o", "color": WITH_CONTROL, "fillstyle": "none"}),
    ):
        axes.plot(poles.real, poles.imag / math.tau, linestyle="none", label=label, **style)  # type: ignore[arg-type]
    axes.set(xlim=(left, right), ylim=(-0.03, 2 * limits.band_hz[1]), xlabel="real part, 1/s", ylabel="frequency, Hz")
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def participation(study: Study) -> Figure:
    outcomes, names = study.verdict.modes, study.case.grid.names
    figure = new_figure(0.9 + 0.24 * len(outcomes))
    axes = figure.subplots()
    shares = axes.pcolormesh([outcome.true.participation for outcome in outcomes], cmap="Blues", vmin=0)
    labels = [f"★ {name}" if name in study.actuators else name for name in names]
    axes.set_xticks(np.arange(len(names)) + 0.5, labels, rotation=90 if sum(map(len, labels)) > 60 else 0)
    axes.set_yticks(np.arange(len(outcomes)) + 0.5, [f"{outcome.true.frequency_hz:.2f} Hz" for outcome in outcomes])
    axes.grid(False)
    figure.colorbar(shares, pad=0.01)
    return figure


def ringdowns(study: Study) -> Figure:
    case, design = study.case, study.proposal.design
    modes = [outcome.true for outcome in study.verdict.modes[:MOST_RINGDOWNS]]
    columns = min(len(modes), 3)
    rows = math.ceil(len(modes) / columns)
    figure = new_figure(0.5 + 1.7 * rows)
    for place, mode in enumerate(modes, start=1):
        axes, machine = figure.add_subplot(rows, columns, place), int(abs(mode.shape).argmax())
        controlled = responses.ringdown(case, design, mode) if design else None
        _compare(axes, machine, responses.ringdown(case, None, mode), controlled)
        axes.axvline(case.limits.max_settling_s, color="grey", linestyle=":")
        axes.set_title(f"{mode.frequency_hz:.2f} Hz at {case.grid.names[machine]}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def contingency(study: Study, without: TimeResponse, controlled: TimeResponse | None) -> Figure:
    case, figure = study.case, new_figure(4.0 if controlled else 2.4)
    swing, *power = figure.subplots(2 if controlled else 1, squeeze=False, sharex=True)[:, 0]
    machine = int((case.model.weights * without.swing_hz.var(axis=0)).argmax())
    _compare(swing, machine, without, controlled)
    swing.set_title(case.grid.names[machine])
    swing.legend()
    if controlled:
        for name in study.actuators:
            k = case.grid.actuator(name)
            limit = actuator_limits_mw(case.grid, case.limit_mw)[k]
            label = f"{name}, of {limit:.3g} {case.grid.actuators[k].quantity}"
            power[0].plot(controlled.time_s, 100 * controlled.delivered[:, k] / limit, label=label)
        swing.set_xlabel("")
        power[0].set(xlabel="s", ylabel="delivered, % of its limit")
        power[0].legend(ncols=3)
    return figure


def _compare(axes: Axes, machine: int, without: TimeResponse, controlled: TimeResponse | None) -> None:
    axes.plot(
        without.time_s,
        1000 * without.swing_hz[:, machine],
        color=WITHOUT_CONTROL,
        linewidth=0.7,
        label="without control",
    )
    if controlled:
        axes.plot(
            controlled.time_s, 1000 * controlled.swing_hz[:, machine], color=WITH_CONTROL, lw=1.6, label="with control"
        )
    axes.set(xlabel="s", ylabel="speed, mHz")
