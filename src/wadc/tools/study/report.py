"""A study as one HTML page: eigenvalues before and after, participation, and swings in time."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wadc.emulator.fleet import actuator_limits_mw
from wadc.estimator.modes import SETTLING_TIME_CONSTANTS
from wadc.support.html import COLOURS, Page, new_figure
from wadc.tools.study import responses, summary
from wadc.tools.study.case import Study
from wadc.tools.study.experiments import Result

OPEN, CLOSED = COLOURS[1], COLOURS[0]
MOST_RINGDOWNS = 9


def write_study(study: Study, path: Path) -> None:
    page = Page(f"Damping study of {Path(study.case.grid.name).name}", "Simulated data; judged on the true grid")
    page.notice(summary.conclusion(study), warning=not study.verdict.meets_limits)
    page.facts(summary.findings(study) | summary.settings(study))
    _modes(page, study)
    if study.verdict.modes:
        page.heading("Participation")
        page.figure(
            _participation(study),
            "Each machine's share in each true mode. A star marks one with an actuator that acts.",
        )
        page.heading("Ringdowns")
        page.figure(
            _ringdowns(study),
            f"Each mode is started by a short pulse, with no noise. Shown is the machine that swings most. "
            f"The dotted line is at {study.case.limits.max_settling_s:g} s.",
        )
    if study.case.events:
        page.heading("The contingency")
        _contingency(page, study)
    page.write(path)


def write_experiments(results: list[Result], path: Path) -> None:
    page = Page("The paper's experiments", "Zenelis, Wang and Kamwa, rerun on simulated data")
    for result in results:
        page.heading(result.experiment.title)
        page.notice(f"The paper: {result.experiment.reported}")
        for table in result.tables:
            page.table(table.header, table.rows)
        for label, study in result.studies:
            if study.proposal.design:
                page.figure(_eigenvalues(study), f"{label}, {study.case.method}. {summary.conclusion(study)}")
    page.write(path)


def _modes(page: Page, study: Study) -> None:
    verdict = study.verdict
    page.heading("Modes")
    failing = [k for k, outcome in enumerate(verdict.modes) if outcome.closed in verdict.still_critical]
    page.table(*summary.mode_table(study, verdict.modes), marked=failing)
    if verdict.local_modes:
        folded = f"{len(verdict.local_modes)} more outside the band"
        page.table(*summary.mode_table(study, verdict.local_modes), folded=folded)
    page.figure(_eigenvalues(study), "Eigenvalues before and after. A swing mode in the shaded region is critical.")


def _eigenvalues(study: Study) -> Figure:
    figure, verdict, limits = new_figure(4.2), study.verdict, study.case.limits
    axes = figure.subplots()
    hertz = np.linspace(*limits.band_hz, 50)
    ratio = limits.min_damping_pct / 100
    least_decay = np.maximum(
        math.tau * hertz * ratio / math.sqrt(1 - ratio**2), SETTLING_TIME_CONSTANTS / limits.max_settling_s
    )
    right = max(0.15, 1.2 * verdict.closed_poles.real.max())
    left = 1.15 * min([-1.3 * least_decay.max(), *(outcome.closed.pole.real for outcome in verdict.modes)])
    axes.fill_betweenx(hertz, -least_decay, right, color=OPEN, alpha=0.1, linewidth=0)
    axes.axvline(0, color="black", linewidth=0.8)
    for outcome in verdict.modes:
        ends = np.array([outcome.true.pole, outcome.closed.pole])
        axes.plot(ends.real, ends.imag / math.tau, color="grey", linewidth=0.6)
    estimated = np.array([mode.pole for mode in study.proposal.modes], complex)
    for poles, label, style in (
        (verdict.open_poles, "open loop", {"marker": "x", "color": OPEN}),
        (estimated, "as estimated", {"marker": "+", "color": "black"}),
        (verdict.closed_poles, "closed loop", {"marker": "o", "color": CLOSED, "fillstyle": "none"}),
    ):
        axes.plot(poles.real, poles.imag / math.tau, linestyle="none", label=label, **style)  # type: ignore[arg-type]
    axes.set(xlim=(left, right), ylim=(-0.03, 2 * limits.band_hz[1]), xlabel="real part, 1/s", ylabel="frequency, Hz")
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def _participation(study: Study) -> Figure:
    outcomes, names = study.verdict.modes, study.case.grid.names
    figure = new_figure(1.1 + 0.28 * len(outcomes))
    axes = figure.subplots()
    shares = axes.pcolormesh([outcome.true.participation for outcome in outcomes], cmap="Blues", vmin=0)
    labels = [f"★ {name}" if name in summary.generators(study) else name for name in names]
    axes.set_xticks(np.arange(len(names)) + 0.5, labels, rotation=90 if len(names) > 16 else 0)
    axes.set_yticks(np.arange(len(outcomes)) + 0.5, [f"{outcome.true.frequency_hz:.2f} Hz" for outcome in outcomes])
    axes.grid(False)
    figure.colorbar(shares, pad=0.01)
    return figure


def _ringdowns(study: Study) -> Figure:
    case, design = study.case, study.proposal.design
    modes = [outcome.true for outcome in study.verdict.modes[:MOST_RINGDOWNS]]
    columns = min(len(modes), 3)
    rows = math.ceil(len(modes) / columns)
    figure = new_figure(0.6 + 2.0 * rows)
    for place, mode in enumerate(modes, start=1):
        axes, machine = figure.add_subplot(rows, columns, place), int(abs(mode.shape).argmax())
        controlled = responses.ringdown(case, design, mode) if design else None
        _compare(axes, machine, responses.ringdown(case, None, mode), controlled)
        axes.axvline(case.limits.max_settling_s, color="grey", linestyle=":")
        axes.set_title(f"{mode.frequency_hz:.2f} Hz at {case.grid.names[machine]}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _contingency(page: Page, study: Study) -> None:
    case, design = study.case, study.proposal.design
    without, controlled = responses.contingency(case, None), responses.contingency(case, design) if design else None
    for label, response in (("With the loop open", without), ("With the loop closed", controlled)):
        if response and not response.in_step:
            page.notice(f"{label}, the machines fall out of step after {response.time_s[-1]:.1f} s.", warning=True)
    figure = new_figure(4.6 if controlled else 2.8)
    swing, *power = figure.subplots(2 if controlled else 1, squeeze=False, sharex=True)[:, 0]
    machine = int((case.model.weights * without.swing_hz.var(axis=0)).argmax())
    _compare(swing, machine, without, controlled)
    swing.set_title(case.grid.names[machine])
    swing.legend()
    if controlled:
        for name in summary.generators(study):
            k = case.grid.actuator(name)
            limit = actuator_limits_mw(case.grid, case.limit_mw)[k]
            label = f"{name}, of {limit:.3g} {case.grid.actuators[k].quantity}"
            power[0].plot(controlled.time_s, 100 * controlled.delivered[:, k] / limit, label=label)
        power[0].set(ylabel="delivered, % of its limit")
        power[0].legend(ncols=4)
    page.figure(figure, "On the nonlinear grid, with the actuators' limits and the design for the grid that is left.")


def _compare(
    axes: Axes, machine: int, without: responses.TimeResponse, controlled: responses.TimeResponse | None
) -> None:
    axes.plot(without.time_s, 1000 * without.swing_hz[:, machine], color=OPEN, linewidth=0.7, label="open loop")
    if controlled:
        axes.plot(controlled.time_s, 1000 * controlled.swing_hz[:, machine], color=CLOSED, lw=1.6, label="closed loop")
    axes.set(xlabel="s", ylabel="speed, mHz")
