"""`wadc study`: offline design on a grid model."""

import json
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from wadc.cli import grid_options as options
from wadc.cli.grid_options import number
from wadc.support.errors import BadInput, JobFailed

if TYPE_CHECKING:
    from wadc.tools.study.case import Study

EXPERIMENT_HELP = (
    "Rerun one of the paper's, by both methods and under its conditions: noise, missing, line-out, fault, load-trip, "
    "stabilisers, delay, 145-bus, or all."
)
FIRST_SWINGS_S = 6.0
WITH_AN_EXPERIMENT = {"grid_name", "experiment", "seed", "as_json", "report"}


class Method(StrEnum):
    robust = "robust"
    paper = "paper"
    least_effort = "least-effort"


def study(
    context: typer.Context,
    grid_name: options.GridName,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, one line a study or experiment.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="OUT.html", help="Write a page with the pictures.")] = None,
    save_design: Annotated[Path | None, typer.Option(metavar="OUT.json", help="For a site's frozen_design.")] = None,
    method: Annotated[Method, typer.Option(help="The paper's two also use its estimator.")] = Method.robust,
    experiment: Annotated[str | None, typer.Option(metavar="NAME", help=EXPERIMENT_HELP)] = None,
    events: options.Events = None,
    no_pmu: options.NoPmu = None,
    no_actuator: options.NoActuator = None,
    window_s: Annotated[float, number(60, 3600, "How much ambient data to simulate.")] = 600,
    probe_s: Annotated[float, number(30, 1800, "How long to probe a field grid.")] = 180,
    rate: options.Rate = None,
    noise: options.Noise = None,
    load_noise_pct: options.LoadNoise = None,
    delay_ms: Annotated[float, number(0, 1000, "From a frame's timestamp to its setpoint at the actuator.")] = 20,
    lag_s: options.Lag = None,
    limit_mw: options.Limit = None,
    min_damping_pct: Annotated[float, number(1, 50, "A mode with less is critical.")] = 10,
    max_settling_s: Annotated[float, number(1, 600, "So is one that takes longer.")] = 10,
    band_hz: Annotated[tuple[float, float], typer.Option(metavar="LOW HIGH", help="The modes to damp.")] = (0.1, 1.0),
    max_generators: Annotated[int | None, typer.Option(min=1, help="The most that may act.")] = None,
    sigma: Annotated[float, number(0.01, 20, "The paper's gain; for least-effort, its limit.")] = 2,
    seed: options.Seed = 0,
) -> None:
    """Estimate a grid's modes from simulated PMU data, design for them, and judge the design on the true grid."""
    from wadc.emulator.grids import load_grid
    from wadc.emulator.plants import Conditions
    from wadc.estimator.modes import Limits
    from wadc.tools.study.case import Case, run_study

    for path in (report, save_design):
        _check_output(path, grid_name)
    if experiment is not None:
        _refuse_other_options(context)
        _experiments(experiment, grid_name, seed, as_json, report)
        return
    if not 0.05 <= band_hz[0] < band_hz[1] <= 2.5:
        raise BadInput("--band-hz must rise, and lie within 0.05 to 2.5 Hz")
    case = Case(
        grid=load_grid(grid_name),
        probe_s=probe_s,
        method=method.value,
        conditions=Conditions(rate, **options.given(pmu_noise=noise, load_noise_pct=load_noise_pct, lag_s=lag_s)),
        events=tuple(events or ()),
        no_pmu=options.names(no_pmu),
        no_actuator=options.names(no_actuator),
        window_s=window_s,
        delay_s=delay_ms / 1000,
        limit_mw=limit_mw,
        limits=Limits(min_damping_pct, max_settling_s, band_hz),
        sigma=sigma,
        max_generators=max_generators,
        seed=seed,
    )
    result = run_study(case)
    _show(result, as_json)
    if report:
        from wadc.tools.study.report import write_study

        write_study(result, report)
    if save_design:
        _save_design(result, save_design)


def _check_output(path: Path | None, grid_name: str) -> None:
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise BadInput(f"{path} cannot be written: it is a folder, or in one that does not exist")
    if path and path.resolve() == Path(grid_name).resolve():
        raise BadInput(f"{path} is the grid model itself; choose another name")


def _refuse_other_options(context: typer.Context) -> None:
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if option.name not in WITH_AN_EXPERIMENT and source and source.name == "COMMANDLINE":
            raise BadInput(f"{option.opts[0]} does not go with --experiment, which sets the paper's conditions")


def _experiments(name: str, grid_name: str, seed: int, as_json: bool, report: Path | None) -> None:
    from wadc.emulator.grids import load_grid
    from wadc.tools.study import experiments

    grid, results = load_grid(grid_name), []
    if not grid.has_shaft_actuators:
        raise BadInput(
            f"the paper's experiments need a PMU and an actuator at each machine, and {grid.name} is a field grid"
        )
    for each in experiments.chosen(name, grid):
        results.append(result := experiments.run_experiment(each, grid, seed))
        print(json.dumps(result.to_json(), allow_nan=False) if as_json else result.to_text(), flush=True)
    if report:
        from wadc.tools.study.report import write_experiments

        write_experiments(results, report)


def _show(result: "Study", as_json: bool) -> None:
    from wadc.tools.study import responses, summary

    in_step = (
        not result.case.events or responses.contingency(result.case, result.proposal.design, FIRST_SWINGS_S).in_step
    )
    if as_json:
        print(json.dumps(summary.to_json(result) | {"stays_in_step": in_step}, allow_nan=False))
        return
    print(summary.to_text(result))
    if not in_step:
        print("But it never gets there: on the nonlinear grid, the events put the machines OUT OF STEP.")


def _save_design(result: "Study", path: Path) -> None:
    if not result.proposal.design:
        raise JobFailed(f"{path} was not written: there is no design")
    if not result.verdict.stable:
        raise JobFailed(f"{path} was not written: the design makes the true grid unstable")
    margin_s, meets_limits = result.verdict.delay_margin_s or 0.0, result.verdict.meets_limits
    design = replace(result.proposal.design, delay_margin_s=margin_s, meets_limits=meets_limits)
    try:
        path.write_text(design.to_json())
    except OSError as error:
        raise BadInput(f"{path} cannot be written: {error.strerror}") from None
