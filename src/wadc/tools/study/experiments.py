"""The paper's experiments: its conditions, what it reported, and the same by both of our methods."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from wadc.emulator.grids import Grid, load_grid
from wadc.emulator.plants import Conditions
from wadc.estimator.modes import Mode
from wadc.support.errors import BadInput
from wadc.support.report import Report
from wadc.support.tables import TextTable
from wadc.tools.study import figures, report
from wadc.tools.study.case import Case, Study, run_study
from wadc.tools.study.outcome import TrueEffect

# As in the paper: white noise on each machine's power, ideal actuators, no delay and three minutes of data.
# The strength gives an ambient swing of about 4 mHz, and four times that where the paper also has four times as much.
WHITE = Conditions(load_noise_pct=0, rotor_noise_pct=0.125, lag_s=0)
WINDOW_S = 180
LINE_OUT = ("line 58-63 out", {"events": ("1:line-out:58-63",)})
FAULT = ("fault at 18", {"events": ("1:fault:18:18-49",)})
LOAD_TRIP = ("load trip at 17", {"events": ("1:load-trip:17:20",)})
INTACT: tuple[str, dict[str, Any]] = ("intact", {})
HEADER = ("Case", "Control", "Damping of each mode, %", "Slowest s", "Limits", "Margin ms", "Generators")


@dataclass(frozen=True)
class Experiment:
    title: str
    reported: str
    cases: list[tuple[str, dict[str, Any]]] = field(default_factory=lambda: [INTACT])  # changes to a `Case`
    methods: tuple[str, ...] = ("paper", "robust")
    conditions: Conditions = WHITE
    machines: int = 16
    against_stabilisers: bool = False

    def on(self, grid: Grid, seed: int = 0) -> list[tuple[str, Case]]:
        plain = Case(grid, conditions=self.conditions, window_s=WINDOW_S, delay_s=0, seed=seed)
        return [(label, replace(plain, **changes)) for label, changes in self.cases]


EXPERIMENTS = {
    "noise": Experiment(
        "68 buses, with PMU noise",
        "three modes at 2.9, 1.5 and 1.7 % go to 21.4, 13.2 and 15.4 % with G6, G13 and G15.",
        methods=("paper", "least-effort", "robust"),
        conditions=replace(WHITE, rotor_noise_pct=0.5, pmu_noise=1e-3),
    ),
    "missing": Experiment(
        "No PMU at G10 and no control at G13",
        "the three modes go to 15.4, 12.8 and 15.4 % with G3, G4, G6, G9 and G15.",
        [("missing", {"no_pmu": ("G10",), "no_actuator": ("G13",)})],
    ),
    "line-out": Experiment(
        "Line 58-63 out",
        "its mode 2 falls from 8.2 to 3.7 %; G12 and G13 take it to 27.1 %.",
        [LINE_OUT],
    ),
    "fault": Experiment(
        "A fault at bus 18, cleared in three cycles by opening line 18-49",
        "its mode 2 is left at 4.8 %; G13 and G15 take it to 22.5 %.",
        [FAULT],
    ),
    "load-trip": Experiment(
        "20 % of the load at bus 17 trips",
        "its mode 2 is left at 7.2 %; G13 and G15 take it to 16.1 %.",
        [LOAD_TRIP],
    ),
    "stabilisers": Experiment(
        "Against stabilisers at G1 to G12",
        "they give its mode 2 14.1 % on the intact grid, but 7.2, 8.2 and 9.2 % after the three contingencies.",
        [INTACT, LINE_OUT, FAULT, LOAD_TRIP],
        against_stabilisers=True,
    ),
    "delay": Experiment(
        "Delay in the loop",
        "under 10 ms it is negligible; more needs compensation.",
        [(f"{delay_ms} ms", {"delay_s": delay_ms / 1000}) for delay_ms in (10, 100, 250)],
    ),
    "145-bus": Experiment(
        "145 buses and 50 machines",
        "five modes at 1.2 to 5.9 % go to between 11.4 and 55.4 % with seven generators.",
        conditions=replace(WHITE, rotor_noise_pct=0.025, rate_hz=30),
        machines=50,
    ),
}


@dataclass(frozen=True)
class Result:
    name: str
    experiment: Experiment
    studies: list[tuple[str, Study]]
    tables: list[TextTable]

    def to_json(self) -> dict[str, Any]:
        studies = [{"case": label, **report.to_json(study)} for label, study in self.studies]
        return {"experiment": self.name, "paper": self.experiment.reported, "studies": studies}


def experiments_report(results: list[Result], grid: Grid) -> Report:
    told = Report("The paper's experiments", "Zenelis, Wang and Kamwa, rerun on simulated data.", {"Grid": grid.name})
    for result in results:
        section = told.section(result.experiment.title)
        section.finding(f"The paper: {result.experiment.reported}")
        for table in result.tables:
            section.table(table)
        for label, study in (each for each in result.studies if each[1].proposal.design):
            caption = f"Case: {label}. Method: {study.case.method}. {report.conclusion(study)}"
            section.plot(partial(figures.eigenvalues, study), caption)
    return told


def chosen(name: str, grid: Grid) -> list[str]:
    """The experiments to run: for `all`, each that this grid is fit for."""
    fit = [key for key, each in EXPERIMENTS.items() if each.machines == len(grid.names)]
    if grid.name != "ieee68" and "stabilisers" in fit:
        fit.remove("stabilisers")
    if name not in (*EXPERIMENTS, "all"):
        raise BadInput(f"--experiment {name!r} is none of {', '.join(EXPERIMENTS)} and all")
    if not fit or name not in (*fit, "all"):
        needs = "the paper's 145-bus system as a TOPS file" if name == "145-bus" else "the grid ieee68"
        raise BadInput(f"--experiment {name} needs {needs}, not {grid.name}")
    return fit if name == "all" else [name]


def run_experiment(name: str, grid: Grid, seed: int = 0) -> Result:
    experiment, studies, rows = EXPERIMENTS[name], [], []
    for label, case in experiment.on(grid, seed):
        controlled = [run_study(replace(case, method=method)) for method in experiment.methods]
        studies += [(label, study) for study in controlled]
        rows.append(_uncontrolled(label, "none", case))
        if experiment.against_stabilisers:
            rows.append(_uncontrolled(label, "stabilisers", replace(case, grid=load_grid("ieee68-pss"))))
        rows += [_controlled(label, study) for study in controlled]
    estimates = [_estimates([study for _, study in studies])] if len(experiment.cases) == 1 else []
    return Result(name, experiment, studies, [*estimates, TextTable(HEADER, rows)])


def _estimates(studies: list[Study]) -> TextTable:
    """A row for each true mode, and a column for each way to estimate it."""

    def cell(mode: Mode | None) -> str:
        return f"{mode.frequency_hz:.3f} Hz, {mode.damping_pct:4.1f} %" if mode else "not seen"

    studies = [study for study in studies if study.case.method != "least-effort"]  # it estimates as "paper" does
    rows = [
        (cell(outcomes[0].open), *(cell(outcome.estimated) for outcome in outcomes))
        for outcomes in zip(*(study.verdict.modes for study in studies), strict=True)
    ]
    return TextTable(("True mode", *(f"Estimated by {study.case.method}" for study in studies)), rows)


def _uncontrolled(label: str, control: str, case: Case) -> tuple[str, ...]:
    verdict = case.effect_of(None)
    return label, control, *_damping(verdict), "", ""


def _controlled(label: str, study: Study) -> tuple[str, ...]:
    margin_s, generators = study.verdict.delay_margin_s, study.actuators
    who = ", ".join(generators) if len(generators) < 10 else f"{len(generators)} of them"
    margin = "" if margin_s is None else f"{1000 * margin_s:.0f}"
    return label, study.case.method, *_damping(study.verdict), margin, who


def _damping(verdict: TrueEffect) -> tuple[str, str, str]:
    modes = [outcome.closed for outcome in verdict.modes]
    slowest_s = max((mode.settling_s for mode in (*modes, *verdict.still_critical)), default=0)
    limits = "met" if verdict.meets_limits else "missed" if verdict.stable else "unstable"
    return " ".join(f"{mode.damping_pct:.1f}" for mode in modes), report.seconds(slowest_s), limits
