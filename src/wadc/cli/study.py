"""`wadc study`: offline design, on a planner's models, a recorded probe or an emulated grid."""

import json
import os
import re
import sys
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from wadc.cli import grid_options as options
from wadc.cli.grid_options import number
from wadc.support.errors import BadInput, JobFailed
from wadc.support.outputs import refuse_overwriting, writing
from wadc.support.text import printable

if TYPE_CHECKING:
    from wadc.controller.runtime.design import Design
    from wadc.support.report import Report
    from wadc.tools.study.case import Case
    from wadc.tools.study.planning.study import PlanningStudy

EXPERIMENT_HELP = (
    "Rerun one of the paper's, by both methods and under its conditions: noise, missing, line-out, fault, load-trip, "
    "stabilisers, delay, 145-bus, or all."
)
SUBJECT_HELP = (
    "Linear models as .mat, .npz or .json, one for each case; or a recorded probe, with --input; or an emulated "
    f"grid: {options.GRID_HELP}"
)
RATE_HELP = "Frames a second. By default 30 for models, a recording's own, and a grid's nominal frequency."
WITH_AN_EXPERIMENT = {"subjects", "experiment", "seed", "as_json", "report"}
OF_SIMULATED_DATA = {"method", "experiment", "window_s", "probe_s", "noise", "load_noise_pct", "sigma", "seed"}
OF_A_GRID = {"events", "limit_mw", *OF_SIMULATED_DATA}


class Outputs(NamedTuple):
    as_json: bool
    report: Path | None
    export: Path | None
    save_design: Path | None


class Method(StrEnum):
    robust = "robust"
    paper = "paper"
    least_effort = "least-effort"


def study(
    context: typer.Context,
    subjects: Annotated[list[str], typer.Argument(metavar="MODEL... | RECORDING | GRID", help=SUBJECT_HELP)],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, one line a study or experiment.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="OUT.html", help="Write a page with the pictures.")] = None,
    design: Annotated[Path | None, typer.Option(metavar="LAW", help="Judge this law, and design none.")] = None,
    export: Annotated[
        Path | None, typer.Option(metavar="LAW.json", help="Write the law as state space: .json or .mat.")
    ] = None,
    save_design: Annotated[Path | None, typer.Option(metavar="OUT.json", help="For a site's frozen_design.")] = None,
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", metavar="NAME=LIMIT", help="A recording's column of setpoints. Repeatable."),
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="Of a recording, as for `wadc modes`.")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Like --start.")] = None,
    swing_mhz: Annotated[float | None, number(0.1, 1000, "A swing in which the limits must still be met.")] = None,
    spares: Annotated[bool, typer.Option("--spares", help="Design again without each of the law's devices.")] = False,
    method: Annotated[Method, typer.Option(help="The paper's two also use its estimator.")] = Method.robust,
    experiment: Annotated[str | None, typer.Option(metavar="NAME", help=EXPERIMENT_HELP)] = None,
    events: options.Events = None,
    no_pmu: options.NoPmu = None,
    no_actuator: options.NoActuator = None,
    window_s: Annotated[float, number(60, 3600, "How much ambient data to simulate.")] = 600,
    probe_s: Annotated[float, number(30, 1800, "How long to probe a field grid.")] = 180,
    rate: Annotated[int | None, typer.Option(min=10, max=120, help=RATE_HELP)] = None,
    noise: options.Noise = None,
    load_noise_pct: options.LoadNoise = None,
    delay_ms: Annotated[float, number(0, 1000, "From a frame's timestamp to its setpoint at the actuator.")] = 20,
    lag_s: options.Lag = None,
    limit_mw: options.Limit = None,
    min_damping_pct: Annotated[float, number(1, 50, "A mode with less is critical.")] = 10,
    max_settling_s: Annotated[float, number(1, 600, "So is one that takes longer.")] = 10,
    band_hz: Annotated[tuple[float, float], typer.Option(metavar="LOW HIGH", help="The modes to damp.")] = (0.1, 1.0),
    max_generators: Annotated[int | None, typer.Option(min=1, help="The most actuators that may act.")] = None,
    max_gain: Annotated[float, number(0.01, 1e6, "In actuator ranges per hertz of swing.")] = 40,
    sigma: Annotated[float, number(0.01, 20, "The paper's gain; for least-effort, its limit.")] = 2,
    seed: options.Seed = 0,
) -> None:
    """Design one law for a planner's linear models, a recorded probe or an emulated grid, or judge a given law."""
    from wadc.controller.design.problem import DesignSettings
    from wadc.estimator.modes import Limits
    from wadc.tools.commission.review.state_space import check_destination, read_law
    from wadc.tools.study.planning import job
    from wadc.tools.study.planning.cases import Terms

    paths, outputs = [Path(each) for each in subjects], Outputs(as_json, report, export, save_design)
    for path in (report, save_design):
        _check_output(path, subjects[0])
    refuse_overwriting([report, export, save_design], [*paths, design])
    if export:
        check_destination(export)
    terms = Terms(
        Limits(min_damping_pct, max_settling_s, band_hz),
        DesignSettings(max_generators=max_generators, max_gain=max_gain),
        delay_ms / 1000,
        lag_s,
        rate,
        options.names(no_pmu),
        options.names(no_actuator),
        swing_mhz and swing_mhz / 1000,
        spares=spares,
    )
    job.check_terms(terms)
    law = read_law(design) if design else None

    if inputs:
        from wadc.recordings.readers.reading import Options

        _refuse(context, OF_A_GRID, "is for an emulated grid, and not for a recording")
        _finish(
            job.study_recording(paths, Options(start=start, end=end), options.limits_by_name(inputs), terms, law),
            outputs,
        )
        return
    _refuse(context, {"start", "end"}, "is for a recording, which needs --input")
    if len(paths) > 1 or not _is_grid(paths[0]):
        _refuse(context, OF_A_GRID, "is for an emulated grid, and not for a planner's models")
        _finish(job.study_models(paths, terms, law), outputs)
        return
    if experiment is not None:
        others = set(context.params) - WITH_AN_EXPERIMENT
        _refuse(context, others, "does not go with --experiment, which sets the paper's conditions")
        _experiments(experiment, subjects[0], seed, as_json, report)
        return

    from wadc.emulator.grids import load_grid
    from wadc.emulator.plants import Conditions
    from wadc.tools.study.case import Case

    conditions = options.given(pmu_noise=noise, load_noise_pct=load_noise_pct, lag_s=lag_s)
    case = Case(
        grid=load_grid(subjects[0]),
        probe_s=probe_s,
        method=method.value,
        conditions=Conditions(rate or (law.rate_hz if law else None), **conditions),
        events=tuple(events or ()),
        no_pmu=terms.no_pmu,
        no_actuator=terms.no_actuator,
        window_s=window_s,
        delay_s=terms.delay_s,
        limit_mw=limit_mw,
        limits=terms.limits,
        sigma=sigma,
        max_generators=max_generators,
        seed=seed,
    )
    if law:
        from wadc.tools.study.emulated import study_law

        _refuse(context, OF_SIMULATED_DATA, "does not go with --design, which simulates no data")
        _finish(study_law(case, terms, law), outputs)
    else:
        _refuse(context, {"swing_mhz", "spares", "max_gain"}, "needs a planner's models, a recording or --design")
        _study_simulated(case, outputs)


def _check_output(path: Path | None, subject: str) -> None:
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise BadInput(f"{path} cannot be written: it is a folder, or in one that does not exist")
    if path and path.resolve() == Path(subject).resolve():
        raise BadInput(f"{path} is the grid model itself; choose another name")


def _refuse(context: typer.Context, names: set[str], cause: str) -> None:
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if option.name in names and source and source.name == "COMMANDLINE":
            raise BadInput(f"{option.opts[0]} {cause}")


def _is_grid(path: Path) -> bool:
    """A built-in name, or a TOPS model, which is JSON too but has none of a linear model's keys."""
    from wadc.tools.study.planning.model_file import MAX_BYTES

    if not os.path.isfile(path):
        return path.suffix.lower() not in (".mat", ".npz")
    with path.open("rb") as file:
        is_json = path.suffix.lower() == ".json" or file.peek().lstrip().startswith(b"{")
        return is_json and not re.search(rb'"(A|InputName|OutputName)"\s*:', file.read(MAX_BYTES).replace(b"\0", b""))


def _show(told: "Report", document: dict[str, Any], outputs: Outputs) -> None:
    from wadc.support.html import write_page

    print(json.dumps(document, allow_nan=False) if outputs.as_json else told.text(), flush=True)
    if outputs.report:
        write_page(told, outputs.report)


def _finish(result: "PlanningStudy", outputs: Outputs) -> None:
    from wadc.tools.study.planning import job, report

    _show(report.planning_report(result), report.to_json(result), outputs)
    for note in (note for each in result.cases for note in each.case.notes):
        print(f"wadc: {printable(note)}", file=sys.stderr)
    _export(result, outputs.export)
    if outputs.save_design:
        _save_design(job.safe_law(result), outputs.save_design)


def _export(result: "PlanningStudy", path: Path | None) -> None:
    """That no law is safe is a study's result, and not its failure."""
    from wadc.tools.commission.review.state_space import export
    from wadc.tools.study.planning.job import exported_law

    if not path:
        return
    try:
        law = exported_law(result)
    except JobFailed as reason:
        earlier = "still holds an earlier law" if path.exists() else "was not written"
        print(printable(f"wadc: {path} {earlier}: {reason}"), file=sys.stderr)
    else:
        export(law, path)


def _experiments(name: str, grid_name: str, seed: int, as_json: bool, report: Path | None) -> None:
    from wadc.emulator.grids import load_grid
    from wadc.support.html import write_page
    from wadc.tools.study import experiments

    grid, results = load_grid(grid_name), []
    if not grid.has_shaft_actuators:
        raise BadInput(
            f"the paper's experiments need a PMU and an actuator at each machine, and {grid.name} is a field grid"
        )
    for each in experiments.chosen(name, grid):
        results.append(result := experiments.run_experiment(each, grid, seed))
        if as_json:
            print(json.dumps(result.to_json(), allow_nan=False), flush=True)
        else:  # each as it ends, since they take minutes
            print(*experiments.experiments_report([result], grid).sections[-1].lines(), sep="\n", flush=True)
    if report:
        write_page(experiments.experiments_report(results, grid), report)


def _study_simulated(case: "Case", outputs: Outputs) -> None:
    from wadc.tools.study import emulated, report
    from wadc.tools.study.case import run_study

    finished = emulated.finish(run_study(case))
    design, verdict = finished.study.proposal.design, finished.study.verdict
    _show(report.study_report(finished, for_page=bool(outputs.report)), report.finished_json(finished), outputs)
    if finished.on_true_grid:
        _export(finished.on_true_grid, outputs.export)
    elif outputs.export:
        print(f"wadc: {outputs.export} was not written: there is no design", file=sys.stderr)
    if path := outputs.save_design:
        if not design:
            raise JobFailed(f"{path} was not written: there is no design")
        if not verdict.stable:
            raise JobFailed(f"{path} was not written: the design makes the true grid unstable")
        margin_s = verdict.delay_margin_s or 0.0
        _save_design(replace(design, delay_margin_s=margin_s, meets_limits=verdict.meets_limits), path)


def _save_design(design: "Design", path: Path) -> None:
    with writing(path, b'{"format": ') as file:
        file.write(design.to_json().encode())
