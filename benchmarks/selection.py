"""The time that the paper's nine steps take to choose generators, beside the same steps done literally.

python -m benchmarks.selection [GRID.json]: by default the paper's 68-bus system from ../shared, or else the rotor
states of the built-in one.
"""

import sys
import time
from collections.abc import Callable
from itertools import combinations
from pathlib import Path

import numpy as np

from wadc.controller.design import paper
from wadc.emulator.grids import load_grid
from wadc.estimator.modes import DEFAULT_LIMITS

PAPERS_GRID = Path(__file__).resolve().parents[2] / "shared/grids/ieee68-classical.json"


def literally(a: np.ndarray) -> tuple[int, ...]:
    """Every combination gets the eigenvalues of the whole closed loop."""
    modes, count = paper.CriticalModes.of(a), len(a) // 2
    sigma, ranking = np.full(len(modes.poles), 2.0), np.argsort(-abs(modes.shares), axis=1)
    open_poles = np.linalg.eigvals(a)
    for size in range(1, count + 1):
        passing = {}
        for chosen in combinations(np.unique(ranking[:, :size]).tolist(), size):
            poles = np.linalg.eigvals(a + np.vstack([np.zeros((count, 2 * count)), modes.gain(chosen, sigma)]))
            moved = poles[(abs(poles[:, None] - open_poles).min(axis=1) > 1e-6) & (poles.imag > 0)]
            if len(moved) == len(sigma) and paper.margin(moved, DEFAULT_LIMITS).min() >= 1:
                passing[chosen] = float(paper.performance_index(moved))
        if passing:
            return max(passing, key=passing.__getitem__)
    return ()


def median_ms(work: Callable[[], object], runs: int) -> float:
    times_s = []
    for _ in range(runs):
        began_s = time.process_time()
        work()
        times_s.append(time.process_time() - began_s)
    return 1000 * float(np.median(times_s))


def main() -> None:
    grid = load_grid(sys.argv[1] if len(sys.argv) > 1 else PAPERS_GRID if PAPERS_GRID.exists() else "ieee68")
    a, everyone = grid.linearise().swing_matrix, range(len(grid.names))
    choice = paper.fewest_generators(a, everyone)
    if choice is None or choice.generators != literally(a):
        sys.exit("the selection differs from that of the literal steps")
    ours_ms, literal_ms = (
        median_ms(lambda: paper.fewest_generators(a, everyone), 50),
        median_ms(lambda: literally(a), 5),
    )
    names = ", ".join(grid.names[i] for i in choice.generators)
    print(
        f"| generator selection by the paper's algorithm, {len(grid.names)} machines, {len(choice.sigma)} modes "
        f"({names}) | {ours_ms:.1f} ms | the same steps on the whole state matrix: {literal_ms:.0f} ms; "
        f"the paper: 30 ms | {literal_ms / ours_ms:.0f} times faster | under 10 ms |"
    )


if __name__ == "__main__":
    main()
