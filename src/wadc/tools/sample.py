"""A sample recording of an emulated grid, for trying `wadc modes` where the true modes are known."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from wadc.emulator.scenario import Scenario
from wadc.emulator.streams import CURRENT, NO_DATA, VOLTAGE
from wadc.recordings.writers import StationSeries, csv_writer

START_S = datetime(2026, 1, 1, tzinfo=UTC).timestamp()  # fixed, so that one seed always gives the same file
BLOCK_FRAMES = 3000  # written at once, so that memory does not grow with the length


def write_sample(
    path: Path, scenario: Scenario, stations: Sequence[int], seconds: float, say: Callable[[str], None]
) -> None:
    """Writes what these stations' PMUs report, with no control, as CSV. `say` is told of each event."""
    rate_hz = scenario.plant.rate_hz
    frames = max(1, round(seconds * rate_hz))
    with csv_writer(path) as append:
        for first in range(0, frames, BLOCK_FRAMES):
            numbers = np.arange(first, min(first + BLOCK_FRAMES, frames))
            append(START_S + (numbers + 1) / rate_hz, _simulate(scenario, stations, len(numbers), say))


def _simulate(
    scenario: Scenario, stations: Sequence[int], frames: int, say: Callable[[str], None]
) -> list[StationSeries]:
    names = scenario.plant.grid.stations
    volts, amperes = np.empty((2, frames, len(names)), np.complex64)  # a PMU's own precision
    hertz, out = np.empty((frames, len(names)), np.float32), np.empty((frames, len(names)), bool)
    for row in range(frames):
        for event in scenario.take_due():
            say(event.announcement)
        volts[row], amperes[row], hertz[row] = scenario.step()
        out[row] = scenario.pmus_out
    volts[out] = amperes[out] = hertz[out] = np.nan
    stat = np.where(out, NO_DATA, 0)
    return [
        StationSeries(names[k], {VOLTAGE: volts[:, k]}, {CURRENT: amperes[:, k]}, hertz[:, k], stat[:, k])
        for k in stations
    ]
