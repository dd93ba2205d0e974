"""`wadc.design`: what `wadc study` does, for a notebook."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from scipy import signal

from wadc.api.display import axes_or_new
from wadc.api.recordings import File, Recording, read
from wadc.controller.design.problem import DesignSettings
from wadc.controller.runtime.design import Design
from wadc.estimator.modes import Limits
from wadc.support.errors import BadInput
from wadc.support.html import for_notebook
from wadc.tools.commission.review import state_space
from wadc.tools.study.planning import figures, job, report
from wadc.tools.study.planning.cases import Terms
from wadc.tools.study.planning.model_file import SUFFIXES, LinearSystem, limit_of, system_of
from wadc.tools.study.planning.study import PlanningStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Inputs = Mapping[str, float | str]
Outputs = Mapping[str, str] | str
Table = Literal["modes", "cases", "actuators", "pmus", "losses"]


class Study:
    """A law, and what it does in each case."""

    def __init__(self, study: PlanningStudy) -> None:
        self._study = study

    @property
    def meets_limits(self) -> bool:
        return self._study.meets_limits

    @property
    def actuators(self) -> tuple[str, ...]:
        """The law's outputs, in their order. Empty if there is no law."""
        return self._study.design.actuators if self._study.design else ()

    @property
    def pmus(self) -> tuple[str, ...]:
        """The law's inputs, in their order."""
        return self._study.design.inputs if self._study.design else ()

    def to_dict(self) -> dict[str, Any]:
        """What `wadc study --json` prints."""
        return report.to_json(self._study)

    def to_frame(self, table: Table = "modes") -> pd.DataFrame:
        """A row for each mode in each case; for each case; for each candidate in each of those modes; or each loss."""
        found = self.to_dict()
        modes = [{"case": case["name"]} | mode for case in found["cases"] for mode in case["modes"]]

        def by_device(kind: str, **columns: str) -> list[dict[str, Any]]:
            return [
                {key: mode[key] for key in ("case", "mode", "frequency_hz")}
                | {kind: name}
                | {column: (mode[key] or {}).get(name) for column, key in columns.items()}
                for mode in modes
                for name in mode[next(iter(columns.values()))]
            ]

        tables = {
            "modes": modes,
            "cases": found["cases"],
            "actuators": by_device(
                "actuator", added_damping_pct="added_damping_pct", peak="peak_setpoints", ramp_per_s="ramps_per_s"
            ),
            "pmus": by_device("pmu", visibility="visibility"),
            "losses": found["losses"],
        }
        if table not in tables:
            raise BadInput(f"the table is one of {', '.join(tables)}, and not {table!r}")
        nested = ["added_damping_pct", "visibility", "peak_setpoints", "ramps_per_s", "modes", "kind"]
        return pd.DataFrame(tables[table]).drop(columns=nested * (table in ("modes", "cases")), errors="ignore")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each case's modes without control (open) and with the law (filled), above the area that misses the limits."""
        figures.draw_modes(axes := axes_or_new(ax), self._study)
        return axes

    def plot_loops(self, ax: "Axes | None" = None) -> "Axes":
        """The Nichols chart of each actuator's loop in each case."""
        figures.draw_loops(axes := axes_or_new(ax), self._study)
        return axes

    def to_scipy(self) -> signal.StateSpace:
        """The law, sampled once a frame: from frequencies in rad/s, or powers in MW, to setpoints. No sign is implied.

        Raises RuntimeError if there is no law, or if it does harm.
        """
        law = job.safe_law(self._study)
        return signal.StateSpace(law.a.copy(), law.b.copy(), law.c.copy(), law.d.copy(), dt=1 / law.rate_hz)

    def to_control(self) -> Any:
        """The same as a system of python-control, with its signals named. That allows no dot, which becomes `_`."""
        import control

        law = job.safe_law(self._study)
        inputs, outputs = ([name.replace(".", "_") for name in side] for side in (law.inputs, law.actuators))
        return control.ss(law.a, law.b, law.c, law.d, 1 / law.rate_hz, inputs=inputs, outputs=outputs)

    def export(self, path: File) -> None:
        """Writes the law as `--export` does, to .json or .mat."""
        state_space.export(job.exported_law(self._study), Path(path))

    def __repr__(self) -> str:
        return report.planning_report(self._study).text()

    def _repr_html_(self) -> str:
        told = report.planning_report(self._study)
        for note in (note for each in self._study.cases for note in each.case.notes):
            told.summary.paragraph(note)
        return for_notebook(told)


def design(
    models: Any,
    *,
    inputs: Inputs | None = None,
    outputs: Outputs | None = None,
    law: Study | File | None = None,
    delay_ms: float = 20,
    lag_s: float | None = None,
    rate: int | None = None,
    min_damping_pct: float = 10,
    max_settling_s: float = 10,
    band_hz: tuple[float, float] = (0.1, 1.0),
    max_actuators: int | None = None,
    max_gain: float = 40,
    no_pmu: Iterable[str] = (),
    no_actuator: Iterable[str] = (),
    swing_mhz: float | None = None,
    spares: bool = False,
) -> Study:
    """One law for all the `models`, or the given `law` judged on each, as `wadc study` does. Raises ValueError.

    A model is a file, a dict with a file's keys, or a system of SciPy or python-control. Give one, a list, or a dict
    of them by name. A system needs `inputs`, like {"HVDC": "100 MW"}, and `outputs`, like {"NORTH": "rad", ...}. They
    go by the system's own names if it has any, and else by their order. With names, one unit may stand for `outputs`.

    A recording or a DataFrame is taken as a probe, with `inputs` as the columns of its setpoints and their limits.
    """
    pmus, actuators = ((names,) if isinstance(names, str) else tuple(names) for names in (no_pmu, no_actuator))
    terms = Terms(
        Limits(min_damping_pct, max_settling_s, (band_hz[0], band_hz[1])),
        DesignSettings(max_generators=max_actuators, max_gain=max_gain),
        delay_ms / 1000,
        lag_s,
        rate,
        pmus,
        actuators,
        None if swing_mhz is None else swing_mhz / 1000,
        spares=spares,
    )
    job.check_terms(terms)
    is_file = isinstance(models, str | PathLike)
    if isinstance(models, Recording | pd.DataFrame) or (is_file and inputs):
        if not inputs:
            raise BadInput('a recording needs its columns of setpoints and their limits, as in inputs={"HVDC": 100}')
        recording = models if isinstance(models, Recording) else read(models)
        with recording.by_own_name():
            study = job.study_recording(recording.paths, recording.options, inputs, terms, _law(law))
        study.cases[0].case.name = recording.paths[0].name
        return Study(study)
    if isinstance(models, Mapping) and not {"InputName", "OutputName", "InputLimit"} & models.keys():
        named = [(str(name), each) for name, each in models.items()]
    else:
        several = isinstance(models, Iterable) and not (is_file or isinstance(models, Mapping) or hasattr(models, "A"))
        named = [("", each) for each in (models if several else [models])]
    systems = [_model(each, name, k, inputs, outputs) for k, (name, each) in enumerate(named, 1)]
    return Study(job.study_models(systems, terms, _law(law), [name for name, _ in named]))


def _law(law: Study | File | None) -> Design | None:
    if isinstance(law, Study):
        if not law._study.design:
            raise BadInput("the study that was given as `law` has none")
        return law._study.design
    return None if law is None else state_space.read_law(Path(law))


def _model(model: Any, name: str, number: int, inputs: Inputs | None, outputs: Outputs | None) -> Path | LinearSystem:
    name = name or f"case {number}"
    if isinstance(model, str | PathLike | Mapping) and (inputs or outputs):
        raise BadInput(f"{name} names its own inputs and outputs. Leave some out with no_actuator and no_pmu")
    if isinstance(model, str | PathLike):
        return Path(model)
    if isinstance(model, Mapping):
        return system_of(model, name)
    if not all(hasattr(model, key) for key in "ABCD"):
        raise BadInput(f"{name} is a {type(model).__name__}, and no {'/'.join(SUFFIXES)} file, dict or state space")
    if not (inputs and outputs):
        raise BadInput(f'{name} needs inputs like {{"HVDC": "100 MW"}}, and outputs like {{"NORTH": "rad", ...}}')
    if getattr(model, "dt", None) is True:
        raise BadInput(f"{name} is sampled, and does not say at which step")
    input_names = _names(getattr(model, "input_labels", ()), inputs, name, "inputs")
    output_names = _names(getattr(model, "output_labels", ()), outputs, name, "outputs")
    limits, units = zip(*(limit_of(each, inputs[each]) for each in input_names), strict=True)
    if "" in units:
        raise BadInput(f'the limit of {input_names[units.index("")]!r} needs its unit, as in "100 MW"')
    variables = {key: getattr(model, key) for key in "ABCD"} | {"Ts": getattr(model, "dt", None) or 0}
    variables |= {"InputName": input_names, "InputLimit": limits, "InputUnit": units, "OutputName": output_names}
    output_units = outputs if isinstance(outputs, str) else [outputs[each] for each in output_names]
    return system_of(variables | {"OutputUnit": output_units}, name)


def _names(labels: Sequence[str], given: Mapping[str, object] | str, case: str, side: str) -> list[str]:
    """In the system's order. python-control calls the signals that nobody has named u[0] and y[0]."""
    own = [] if all(label[:2] in ("u[", "y[") for label in labels) else list(labels)
    if isinstance(given, str):
        if not own:
            raise BadInput(f"{case} has no names for its {side}, so give `{side}` as a dict, in their order")
        return own
    if own and set(own) != set(given):
        raise BadInput(f"`{side}` must have the names that {case} has: {', '.join(own)}")
    return own or list(given)
