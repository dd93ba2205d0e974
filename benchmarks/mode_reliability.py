"""How often the mode meter is right on random grids, in records of 20 to 600 s, and on simulators' transients.

python -m benchmarks.mode_reliability [--runs N] [--seed N]: the seeds are `seed` to `seed + runs`.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.random_recordings import RATE_HZ, Case, draw
from benchmarks.random_transients import KINDS, Transient, draw_transient
from wadc.estimator import Analysis, Mode, analyse

NEAR = 0.05  # of its frequency: a mode that is further from every true one is spurious, and its interval does not hold
LENGTHS = ("20 to 59 s", "60 to 179 s", "180 to 600 s")
WIDTHS = ("1 or 2 channels", "3 to 20 channels", "21 to 150 channels")
TRANSIENT_COLUMNS = ("event found", "main mode right", "intervals hold", "false event", "false mode")
COLUMNS = (
    "listed intervals hold",
    "ringdown intervals hold",
    "ringdown found",
    "natural called forced",
    "forced found",
    "at resonance",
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
    yield from (("listed intervals hold", holds(mode, grid.poles)) for mode in natural if mode.valid)
    yield from (("ringdown intervals hold", holds(mode, grid.poles)) for mode in rung if mode.valid)
    if case.fault_s and not case.forced_hz:
        yield "ringdown found", any(abs(ringdown.start_s - case.fault_s) < 1 for ringdown in found.ringdowns)
    forced = [mode for mode in found.modes if mode.kind == "forced"]
    right = [mode for mode in forced if case.forced_hz and abs(mode.frequency_hz / case.forced_hz - 1) < 0.03]
    yield "natural called forced", len(forced) > len(right[:1])
    if not case.forced_hz:
        return
    yield "forced found", bool(right)
    if case.at_resonance:
        yield "at resonance", bool(right)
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
    return (
        LENGTHS[(case.seconds >= 60) + (case.seconds >= 180)],
        WIDTHS[(case.channels > 2) + (case.channels > 20)],
        "all",
    )


def transient_outcomes(case: Transient) -> Iterator[tuple[str, bool]]:
    signals = {str(k): column for k, column in enumerate(case.signals.T)}
    found = analyse([], case.rate_hz, signals=signals, units=dict.fromkeys(signals, case.unit))
    starts_s = [ringdown.start_s for ringdown in found.ringdowns]
    if case.kind != "undamped":  # that may as well be forced
        yield from (("event found", any(abs(a - onset_s) < 1.5 for a in starts_s)) for onset_s in case.onsets_s)
    yield "false event", any(all(abs(start_s - onset_s) >= 1.5 for onset_s in case.onsets_s) for start_s in starts_s)
    if case.main_pole is not None:
        yield "main mode right", any(is_right(mode, case.main_pole) for mode in found.modes)
    sure = [mode for mode in found.modes if mode.valid and mode.kind == "natural"]
    yield from (("intervals hold", holds(mode, case.poles)) for mode in sure)
    yield "false mode", any(min(abs(case.poles.imag / mode.pole.imag - 1)) > 2 * NEAR for mode in sure)


def is_right(mode: Mode, pole: complex) -> bool:
    """Within a point of damping, or three tenths of it. Only an undamped swing may be called forced."""
    true_pct = -100 * pole.real / abs(pole)
    near = abs(mode.pole.imag / pole.imag - 1) < NEAR and abs(mode.damping_pct - true_pct) < max(1, 0.3 * abs(true_pct))
    return near and (mode.kind == "natural" or true_pct == 0)


Results = dict[str, dict[str, list[bool]]]


def print_table(results: Results, rows: Iterable[str], columns: Sequence[str]) -> None:
    print("\n| records |", " | ".join(columns), "|\n" + "| --- " * (len(columns) + 1) + "|")
    for row in rows:
        cells = [f"{100 * np.mean(each):.0f} % of {len(each)}" if (each := results[row][c]) else "" for c in columns]
        print(f"| {row} |", " | ".join(cells), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--seed", type=int, default=100_000)
    options = parser.parse_args()
    results: Results = defaultdict(lambda: defaultdict(list))
    for seed in range(options.seed, options.seed + options.runs):
        case = draw(seed)
        for column, outcome in outcomes(case, analyse(case.terminals, RATE_HZ)):
            for group in groups(case):
                results[group][column].append(bool(outcome))
        transient = draw_transient(seed)
        for column, outcome in transient_outcomes(transient):
            results[transient.kind][column].append(bool(outcome))
    print_table(results, [*LENGTHS, *WIDTHS, "all"], COLUMNS)
    print_table(results, KINDS, TRANSIENT_COLUMNS)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
