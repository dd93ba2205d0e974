"""The paper's experiments by both methods, over many seeds, and the same grids under everyday conditions.

python -m benchmarks.paper [--seeds N] prints the table in docs/paper.md. A seed takes about 15 s.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

from benchmarks.selection import PAPERS_GRID
from wadc.emulator.grids import load_grid
from wadc.tools.study.case import Case, Study, run_study
from wadc.tools.study.experiments import EXPERIMENTS

METHODS = ("paper", "robust")


def cases() -> Iterator[tuple[str, Case]]:
    grids = {"ieee68": load_grid("ieee68"), "two-area": load_grid("two-area")}
    for name in ("ieee68-classical", "ieee145-classical"):
        if (path := PAPERS_GRID.with_stem(name)).exists():
            grids[name] = load_grid(path)
    for name, experiment in EXPERIMENTS.items():
        grid = grids.get("ieee145-classical" if name == "145-bus" else "ieee68")
        if grid and not experiment.against_stabilisers:
            for label, case in experiment.on(grid):
                yield f"`{name}`" + (f", {label}" if len(experiment.cases) > 1 else ""), case
    for name, grid in grids.items():
        yield f"`{name}`, everyday", Case(grid)


def cells(studies: list[Study]) -> str:
    counts = [len(study.actuators) for study in studies]
    weakest_pct = median(min(outcome.closed.damping_pct for outcome in study.verdict.modes) for study in studies)
    unstable = sum(not study.verdict.stable for study in studies)
    met = f"{sum(study.verdict.meets_limits for study in studies)}" + (f" ({unstable} unstable)" if unstable else "")
    return f"{met} | {median(counts):g} ({min(counts)} to {max(counts)}) | {weakest_pct:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    print("| case |" + "".join(f" `{method}`: met, of {seeds} | generators | weakest % |" for method in METHODS))
    print("| --- " * (1 + 3 * len(METHODS)) + "|")
    for label, case in cases():
        runs = [[run_study(replace(case, method=method, seed=seed)) for method in METHODS] for seed in range(seeds)]
        print(f"| {label} | {' | '.join(cells(list(studies)) for studies in zip(*runs, strict=True))} |", flush=True)


if __name__ == "__main__":
    main()
