"""How often the mode meter is right on random grids, in records of 20 to 600 s with 1 to 150 channels.

python -m benchmarks.mode_reliability [--runs N] [--seed N]: the seeds are `seed` to `seed + runs`.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.random_recordings import RATE_HZ, Case, draw
from wadc.estimator import Analysis, Mode, analyse

NEAR = 0.05  # of its frequency: a mode that is further from every true one is spurious, and its interval does not hold
COLUMNS = (
    "ambient intervals hold",
    "ringdown intervals hold",
    "ringdown found",
    "natural called forced",
    "forced found",
    "forced called natural",
    "metered source named",
    "otherwise a nearest bus",
    "and said to be only that",
)


def holds(mode: Mode, poles: np.ndarray) -> bool:
    near = poles[abs(poles.imag / mode.pole.imag - 1) < NEAR]
    true = min(near, key=lambda pole: abs(pole - mode.pole), default=None)
    low, high = mode.damping_interval_pct
    return true is not None and low <= -100 * true.real / abs(true) <= high


def outcomes(case: Case, found: Analysis) -> Iterator[tuple[str, bool]]:
    grid, natural = case.grid, [mode for mode in found.modes if mode.kind == "natural"]
    rung = [mode for ringdown in found.ringdowns for mode in ringdown.modes if mode.kind == "natural"]
    yield from (("ambient intervals hold", holds(mode, grid.poles)) for mode in natural if mode.valid)
    yield from (("ringdown intervals hold", holds(mode, grid.poles)) for mode in rung if mode.valid)
    if case.fault_s and not case.forced_hz:
        yield "ringdown found", any(abs(ringdown.start_s - case.fault_s) < 1 for ringdown in found.ringdowns)
    forced = [mode for mode in found.modes if mode.kind == "forced"]
    right = [mode for mode in forced if case.forced_hz and abs(mode.frequency_hz / case.forced_hz - 1) < 0.03]
    yield "natural called forced", len(forced) > len(right[:1])
    if not case.forced_hz:
        return
    yield "forced found", bool(right)
    multiples = [mode.frequency_hz / case.forced_hz for mode in natural if mode.valid and mode.damping_pct < 0.7]
    yield "forced called natural", any(abs(multiple - round(multiple)) < 0.02 * multiple for multiple in multiples)
    if right and case.channels > 3:
        source, buses = right[0].source, {bus for t in case.terminals for bus in (t.bus, t.far_bus)}
        if str(case.source) in buses:
            yield "metered source named", source == str(case.source)
        else:
            hops = {bus: grid.hops[case.source, int(bus)] for bus in buses}
            yield "otherwise a nearest bus", hops.get(source, np.inf) <= min(hops.values()) + 1
            yield "and said to be only that", not right[0].source_metered


def groups(case: Case) -> tuple[str, ...]:
    length = "20 to 59 s" if case.seconds < 60 else "60 to 179 s" if case.seconds < 180 else "180 to 600 s"
    width = "1 or 2" if case.channels < 3 else "3 to 20" if case.channels <= 20 else "21 to 150"
    return length, f"{width} channels", "all"


def print_table(results: dict[str, dict[str, list[bool]]]) -> None:
    print("| records |", " | ".join(COLUMNS), "|\n" + "| --- " * (len(COLUMNS) + 1) + "|")
    for group in sorted(results, key=lambda name: (name == "all", name[-2:], int(name.split()[0].replace("all", "0")))):
        cells = [f"{100 * np.mean(each):.0f} % of {len(each)}" if (each := results[group][c]) else "" for c in COLUMNS]
        print(f"| {group} |", " | ".join(cells), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--seed", type=int, default=100_000)
    options = parser.parse_args()
    results: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(options.seed, options.seed + options.runs):
        case = draw(seed)
        for column, outcome in outcomes(case, analyse(case.terminals, RATE_HZ)):
            for group in groups(case):
                results[group][column].append(bool(outcome))
    print_table(results)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
