"""A case from a recorded probe: the gateway's own, someone else's, or one that a simulator ran."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wadc.controller.runtime.design import Actuation
from wadc.controller.runtime.probe import MIN_PROBE_S
from wadc.estimator.signals.terminals import derive
from wadc.models.model import Signal
from wadc.models.probed.identify import Probed, Span, identify
from wadc.models.probed.stored import NotIdentified
from wadc.models.window import ProbeWindow, frames_per_sample
from wadc.recordings.channels.thinning import read_clean
from wadc.recordings.channels.units import Units
from wadc.recordings.channels.wiring import wire_by_names
from wadc.recordings.readers.column import Column, Quantity, listed, shown
from wadc.recordings.readers.reading import Options, names_setpoint
from wadc.recordings.readers.recording import Recording, open_recording
from wadc.support.errors import BadInput
from wadc.tools.study.planning.cases import USUAL_RATE_HZ, PlanningCase, Terms, kept_devices
from wadc.tools.study.planning.model_file import INPUT_UNITS, limit_of

FRAME_RATES_HZ = (10, 120)  # at which a gateway can run
LONGEST_S = 2 * 3600
MAX_VALUES = 100_000_000
# A simulator's data has no noise, and a fit to it would take rounding for modes. No PMU is better than this.
LEAST_NOISE = 3e-3  # of the swing


def recorded_case(
    paths: Sequence[Path], options: Options, limits: Mapping[str, float | str], terms: Terms
) -> PlanningCase:
    """`limits` names the columns that hold setpoints. Each is taken to hold from its row's time to the next row's."""
    parsed = {name: limit_of(name, limit) for name, limit in limits.items()}
    with open_recording(paths, replace(options, setpoints=tuple(limits))) as recording:
        frames = range(recording.stretches[0].start, recording.stretches[-1].stop)
        if len(frames) > LONGEST_S * recording.rate_hz or len(frames) * len(recording.channels) > MAX_VALUES:
            raise BadInput(f"{recording.name}: it is too long. Choose the probe and its lead-in with --start and --end")
        units = Units(recording)
        columns = [_column(name, recording) for name in limits]
        actuations = [
            _actuation(name, *parsed[name], units.channels[k]) for name, k in zip(limits, columns, strict=True)
        ]
        values = read_clean(recording, units, frames)[0]
        measured = _signals(units, values, columns)
    kept = kept_devices([each.name for each in measured], terms.no_pmu, "--no-pmu", recording.name) if measured else []
    signals = [list(measured)[k] for k in kept]
    if sum(each.relative for each in signals) < 2 and all(each.relative for each in signals):
        raise BadInput(f"{recording.name}: a law needs the angles or frequencies of two buses, or a line's power")

    rate_hz = terms.rate_hz or (recording.rate_hz if recording.rate_hz <= FRAME_RATES_HZ[1] else USUAL_RATE_HZ)
    if not FRAME_RATES_HZ[0] <= rate_hz <= recording.rate_hz * (1 + 1e-6):
        wanted_hz = max(rate_hz, FRAME_RATES_HZ[0])
        raise BadInput(f"{recording.name}: it has {recording.rate_hz:g} rows a second, and the law needs {wanted_hz:g}")
    setpoints = _since_the_first(values[columns])
    for name in (name for name, row in zip(limits, setpoints, strict=True) if not np.nan_to_num(row).any()):
        raise BadInput(f"{recording.name}: the setpoint {shown(name)} never moves")
    changes = np.flatnonzero(np.nan_to_num(np.diff(setpoints, prepend=0)).any(axis=0)) / recording.rate_hz
    if changes[-1] - changes[0] < MIN_PROBE_S:
        raise BadInput(f"{recording.name}: its setpoints move for under {MIN_PROBE_S} s, which is too short a probe")

    top_hz, stride = terms.limits.band_hz[1], recording.rate_hz / rate_hz
    window = ProbeWindow(signals, list(limits), rate_hz, frames_per_sample(rate_hz, top_hz), LONGEST_S)
    held = np.pad(setpoints, ((0, 0), (1, 0)))[:, :-1]  # over the frame that ends with each row
    if recording.exported:  # the gateway stamps a setpoint with its frame's time, so it arrived this much later
        rows = np.arange(held.shape[1])
        held = np.array([np.interp(rows - terms.delay_s * recording.rate_hz, rows, each) for each in held])
    window.push(0.0, _noisy(_frame_means(np.array([measured[s] for s in signals]), stride)), _frame_means(held, stride))
    probed = [Probed(each.name, each.unit, k, each.maximum) for k, each in enumerate(actuations)]
    try:
        fitted = identify(window, probed, Span(changes[0], changes[0], changes[-1]), -math.inf, top_hz)
    except NotIdentified as failure:
        raise NotIdentified(f"{recording.name}: {failure}") from None

    notes = [*recording.reading.notes, *(f"{a.name}: {a.reason}" for a in fitted.report.actuators if not a.identified)]
    if terms.lag_s is not None:
        notes.append("--lag-s is not used, since the probe has measured the lag.")
    usable = [list(limits)[k] for k in kept_devices(list(limits), terms.no_actuator, "--no-actuator", recording.name)]
    actuations = [each for each in actuations if each.name in usable and each.name in fitted.actuators]
    return PlanningCase(recording.name, fitted.model, actuations, notes)


def _column(name: str, recording: Recording) -> int:
    found = [k for k, channel in enumerate(recording.channels) if channel.name == name]
    found = found or [k for k, channel in enumerate(recording.channels) if names_setpoint(name, channel)]
    if len(found) != 1:
        names = [recording.channels[k].name for k in found] or [each.name for each in recording.reading.offered]
        problem = "fits several columns:" if found else "fits no column with data. It has"
        raise BadInput(f"{recording.name}: --input {shown(name)} {problem} {listed(names, 20)}")
    return found[0]


def _actuation(name: str, limit: float, unit: str, column: Column) -> Actuation:
    """The limit's own unit, else the one in the column's heading."""
    stated = [each for each in INPUT_UNITS if re.search(rf"(?i)[(\[ _]{each}[)\]]?$", column.name)]
    stated += ["MW"] * (column.quantity is Quantity.POWER and column.scale is not None)
    if not (unit or stated):
        raise BadInput(
            f"{shown(column.name)} states no unit. Give it with the limit, as in --input '{name}={limit:g}MW'"
        )
    if unit and stated and unit != stated[0]:
        raise BadInput(f"{shown(column.name)} is in {stated[0]}, and its limit in {unit}")
    return Actuation(name, -limit, limit, unit=unit or stated[0])


def _signals(units: Units, values: np.ndarray, setpoints: Sequence[int]) -> dict[Signal, np.ndarray]:
    """Each station's frequency, in rad/s. Powers serve only where there are not two of those, as one at an actuator's
    terminals would show the probe itself, and not the grid."""
    wiring, speeds, powers = wire_by_names(units, chosen=False), {}, {}
    found = [(each.name, each.of(values), each.unit) for each in wiring.signals if each.columns[0] not in setpoints]
    for terminal in (each for each in wiring.terminals if not set(each.columns) & set(setpoints)):
        found += [(name, *signal) for name, signal in derive(terminal.of(values), units.rate_hz).items()]
    for name, samples, unit in (each for each in found if np.isfinite(each[1]).any()):
        if unit == "MW":
            powers[Signal(name, "MW", False)] = samples
        elif unit == "rad/s":
            speeds[Signal(name)] = samples
        elif unit == "Hz":  # it is of an instant, and the gateway's is the mean over a frame
            speeds[Signal(name)] = math.tau * (samples - np.diff(samples, prepend=np.nan) / 2 - np.nanmedian(samples))
    return speeds if len(speeds) > 1 else powers


def _since_the_first(setpoints: np.ndarray) -> np.ndarray:
    """A column may hold the device's schedule too."""
    first = np.isfinite(setpoints).argmax(axis=1)
    return setpoints - setpoints[range(len(setpoints)), first][:, None]


def _frame_means(rows: np.ndarray, stride: float) -> np.ndarray:
    """From [columns, rows] to [frames, columns], with `stride` rows in a frame. A frame with a lost row is lost."""
    ends = np.arange(-1, int((rows.shape[1] - 1) / stride + 1e-6) + 1) * stride

    def mean(row: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(ends, np.arange(-1, len(row)), np.cumsum(np.append(0, row)))) / stride

    return np.array([np.where(mean(~np.isfinite(row)) > 1e-6, np.nan, mean(np.nan_to_num(row))) for row in rows]).T


def _noisy(signals: np.ndarray) -> np.ndarray:
    about_mean = signals - signals.mean(axis=1, keepdims=True) if signals.shape[1] > 1 else signals
    size = LEAST_NOISE * np.nanstd(about_mean, axis=0).mean()
    return signals + size * np.random.default_rng(0).standard_normal(signals.shape)
