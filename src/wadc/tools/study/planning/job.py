"""The whole of a planning study, as the command and the notebook both ask for it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

from wadc.controller.runtime.design import Design
from wadc.controller.runtime.exported import exported
from wadc.gateway.loop.bus_sensing import POWER_MEMORY_S
from wadc.recordings.readers.reading import Options
from wadc.support.errors import BadInput, JobFailed
from wadc.support.names import numbered_apart
from wadc.tools.study.planning.cases import Terms
from wadc.tools.study.planning.model_file import SUFFIXES, LinearSystem, read_model
from wadc.tools.study.planning.study import PlanningStudy, cases_of, run_study

MAX_CASES = 200


def study_models(
    models: Iterable[Path | LinearSystem], terms: Terms, law: Design | None = None, names: Sequence[str] = ()
) -> PlanningStudy:
    """One law for all these operating points, or the given `law` on each. `names` may replace the models' own."""
    models, terms = list(models), _at_rate_of(law, terms)
    if not 1 <= len(models) <= MAX_CASES:
        raise BadInput(f"a study takes from 1 to {MAX_CASES} cases, and not {len(models)}")
    for path in (each for each in models if isinstance(each, Path)):  # before the first takes its minutes
        if not path.is_file():
            raise BadInput(f"{path}: there is no such file")
        if path.suffix.lower() not in SUFFIXES:
            raise BadInput(
                f"{path}: a model's name ends in {', '.join(SUFFIXES)}. A recording needs --input NAME=LIMIT"
            )
    systems = (read_model(each) if isinstance(each, Path) else each for each in models)
    cases = cases_of(systems, terms)
    wanted = (name or case.name for case, name in zip_longest(cases, names))
    for case, name in zip(cases, numbered_apart(wanted), strict=True):
        case.name = name
    return run_study(cases, terms, law)


def study_recording(
    paths: Sequence[Path], options: Options, limits: Mapping[str, float | str], terms: Terms, law: Design | None = None
) -> PlanningStudy:
    """The same for the one operating point at which a probe was recorded."""
    from wadc.tools.study.planning.recorded import recorded_case  # the mode meter's libraries are slow to load

    terms = _at_rate_of(law, terms)
    return run_study([recorded_case(paths, options, limits, terms)], terms, law)


def safe_law(study: PlanningStudy) -> Design:
    """The study's law, if it may be handed on. Raises JobFailed."""
    if not study.design:
        raise JobFailed(f"there is no law: {study.reason}")
    if harmed := [each.case.name for each in study.cases if each.harmed]:
        raise JobFailed(f"the law does harm in {', '.join(harmed)}")
    return study.design


def exported_law(study: PlanningStudy) -> dict[str, Any]:
    """Raises JobFailed."""
    signals = study.cases[0].case.model.signals
    powers = {each.name: POWER_MEMORY_S for each in signals if each.unit == "MW"}
    return exported(safe_law(study), study.actuations, powers, any(each.rotor for each in signals))


def check_terms(terms: Terms) -> None:
    """The ranges of the command's options, for a caller that has not been through them."""
    limits, (low_hz, high_hz) = terms.limits, terms.limits.band_hz
    ranges = {
        "delay_ms": (1000 * terms.delay_s, 0, 1000),
        "lag_s": (terms.lag_s, 0, 10),
        "rate": (terms.rate_hz, 10, 120),
        "min_damping_pct": (limits.min_damping_pct, 1, 50),
        "max_settling_s": (limits.max_settling_s, 1, 600),
        "max_actuators": (terms.settings.max_generators, 1, math.inf),
        "max_gain": (terms.settings.max_gain, 0.01, 1e6),
        "swing_mhz": (terms.swing_hz and 1000 * terms.swing_hz, 0.1, 1000),
    }
    for name, (value, least, most) in ranges.items():
        if value is not None and not least <= value <= most:
            raise BadInput(f"{name} must be from {least:g} to {most:g}, and is {value:g}")
    if not 0.05 <= low_hz < high_hz <= 2.5:
        raise BadInput("--band-hz must rise, and lie within 0.05 to 2.5 Hz")


def _at_rate_of(law: Design | None, terms: Terms) -> Terms:
    return replace(terms, rate_hz=terms.rate_hz or law.rate_hz) if law else terms
