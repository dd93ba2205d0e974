"""Each mode's damping over a period, with and without control."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from wadc.gateway.archive.damping import DampingStep

SAME_MODE = 0.04  # of frequency
MOST_OVERLAP = 0.2  # two ids that are seen together in more of the steps than this are two modes


@dataclass
class ModeHistory:
    steps: list[DampingStep]  # in order of time

    @property
    def estimates(self) -> int:
        return sum(step.estimates for step in self.steps)

    @property
    def frequency_hz(self) -> float:
        return float(np.average([s.frequency_hz for s in self.steps], weights=[s.estimates for s in self.steps]))

    def summary(self) -> dict[str, Any]:
        closed = [(step.closed_pct, step.closed_estimates) for step in self.steps if step.closed_pct is not None]
        worst = min(self.steps, key=lambda step: step.least_now_pct)
        return {
            "ids": list(dict.fromkeys(step.id for step in self.steps)),
            "frequency_hz": self.frequency_hz,
            "estimates": self.estimates,
            "damping_pct": sum(step.damping_pct * step.estimates for step in self.steps) / self.estimates,
            "closed_loop_damping_pct": sum(p * n for p, n in closed) / sum(n for _, n in closed) if closed else None,
            "least_damping_now_pct": worst.least_now_pct,
            "least_at_s": worst.time_s,
            "short_pct": 100 * sum(step.alarmed for step in self.steps) / self.estimates,
        }


def mode_histories(steps: list[DampingStep]) -> list[ModeHistory]:
    """By rising frequency. After a long stop a mode may come back under another id, and is then joined up."""
    by_id = defaultdict(list)
    for step in steps:
        by_id[step.id].append(step)
    modes: list[tuple[float, set[float], ModeHistory]] = []
    for history in sorted(map(ModeHistory, by_id.values()), key=lambda history: -history.estimates):
        hertz, times_s = history.frequency_hz, {step.time_s for step in history.steps}
        for known_hz, known_s, known in sorted(modes, key=lambda mode: abs(mode[0] - hertz)):
            if abs(hertz / known_hz - 1) < SAME_MODE and len(times_s & known_s) <= MOST_OVERLAP * len(times_s):
                known.steps = sorted(known.steps + history.steps, key=lambda step: step.time_s)
                known_s |= times_s
                break
        else:
            modes.append((hertz, times_s, history))
    return sorted((history for _, _, history in modes), key=lambda history: history.frequency_hz)
