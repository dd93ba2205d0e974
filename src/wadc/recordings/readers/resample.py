"""A simulator's output at a steady rate: its steps vary, or are far shorter than the modes need."""

from dataclasses import replace

import numpy as np

from wadc.recordings.readers.column import PhasorPart, Quantity, wrap_period
from wadc.recordings.readers.reading import Reading, Series, Spool
from wadc.support.errors import BadInput

RATE_HZ = 100.0
SHORT_STEP_S = 0.1001  # none this short is a gap
MOST_GROWTH = 10.5  # solvers lengthen their step by a factor of at most ten at a time
MAX_VALUES = 100_000_000
VALUES_AT_ONCE = 1_000_000


def resampled(series: Series, time_s: np.ndarray, rows: np.ndarray, reading: Reading) -> Series:
    """Each frame is the mean, over its own span, of a curve through the rows. `time_s` never falls."""
    spool, frames = Spool(series.path, reading.scratch, len(series.channels)), []
    count = max(2000, VALUES_AT_ONCE // len(series.channels))
    runs = np.split(np.arange(len(rows)), _gaps(series, time_s, rows) + 1)
    span_s = sum(time_s[run[-1]] - time_s[run[0]] for run in runs)
    if span_s * RATE_HZ * len(series.channels) > MAX_VALUES:
        raise BadInput(
            f"{series.path}: its uneven rows span {span_s:.4g} s, and would give more than {MAX_VALUES:,} values at a "
            "steady rate. Export it at a fixed rate, or choose fewer channels with --channel"
        )
    for run in runs:
        run_s = time_s[run]
        whole = np.arange(np.ceil(run_s[0] * RATE_HZ + 0.5), np.floor(run_s[-1] * RATE_HZ - 0.5) + 1)
        for some in (
            np.array_split(whole, min(len(whole), max(len(run), len(whole)) // count + 1)) if len(whole) else ()
        ):
            bounds_s = np.append(some - 0.5, some[-1] + 0.5) / RATE_HZ
            low, high = np.searchsorted(run_s, bounds_s[[0, -1]])
            near = run[max(low - 3, 0) : high + 3]
            spool.append(_means(series, time_s[near], series.spool.take(rows[near]), bounds_s))
            frames.append(some)
    reading.note(series.path, f"its rows are uneven or very close, and were averaged to {RATE_HZ:g} frames/s.")
    new_s = np.concatenate([np.empty(0), *frames]) / RATE_HZ
    return replace(series, spool=spool, rows=np.arange(len(spool)), time_s=new_s, rate_hz=RATE_HZ)


def _gaps(series: Series, time_s: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rows after which data is missing. A solver's long step is no gap: it grew to it, or nothing moved in it."""
    steps_s = np.diff(time_s)
    moving = np.flatnonzero(steps_s)
    beside_s = np.pad(steps_s[moving], 1, mode="reflect")
    sudden = moving[steps_s[moving] > np.maximum(SHORT_STEP_S, MOST_GROWTH * np.maximum(beside_s[:-2], beside_s[2:]))]
    if series.simulated:
        return sudden[:0]
    before, after = series.spool.take(rows[sudden]), series.spool.take(rows[sudden + 1])
    return np.asarray(sudden[~np.isclose(before, after, rtol=1e-7, atol=1e-9).all(axis=0)])


@np.errstate(all="ignore")  # 1e308 and its like are blanked later
def _means(series: Series, time_s: np.ndarray, values: np.ndarray, bounds_s: np.ndarray) -> np.ndarray:
    knots_s = np.union1d(time_s, bounds_s)
    starts = np.searchsorted(knots_s, bounds_s)
    means = np.empty((len(bounds_s) - 1, len(values)))
    for column, (channel, row) in enumerate(zip(series.channels, values, strict=True)):
        period = wrap_period(row) if channel.part is PhasorPart.ANGLE or channel.quantity is Quantity.OTHER else None
        lowest, known = np.fmin.reduce(row), np.isfinite(row)
        if period:
            row[known] = np.unwrap(row[known], period=period)
        if channel.quantity is Quantity.STATUS:
            means[:, column] = np.fmax.reduceat(np.append(row[np.searchsorted(time_s, knots_s[:-1])], 0), starts)[:-1]
            continue
        line = _curve(time_s, row, knots_s)
        areas = np.append(np.diff(knots_s) * (line[1:] + line[:-1]) / 2, 0)
        means[:, column] = np.add.reduceat(areas, starts)[:-1] * RATE_HZ
        if period:  # wrapped again, so that the pieces join and the unit still shows
            floor = -period / 2 if lowest < 0 else 0
            means[:, column] = (means[:, column] - floor) % period + floor
    return means


def _curve(time_s: np.ndarray, row: np.ndarray, at_s: np.ndarray) -> np.ndarray:
    """Straight lines would cut the peaks off a swing where the steps are long, and so add to its damping."""
    if len(row) < 5 or np.diff(time_s).max() <= 2 / RATE_HZ or not (np.abs(row) < 1e100).all():
        return np.asarray(np.interp(at_s, time_s, row))
    from scipy.interpolate import CubicSpline

    curve = np.interp(at_s, time_s, row)
    # An event's time stands twice, or is followed by a far shorter step. No curve passes through it.
    steps_s = np.diff(time_s)
    events = np.flatnonzero((MOST_GROWTH * steps_s[1:] < steps_s[:-1]) | (steps_s[1:] == 0)) + 1
    for piece in np.split(np.arange(len(row)), events + 1):
        if len(piece) > 3 and steps_s[piece[:-1]].all():
            low, high = np.searchsorted(at_s, time_s[piece[[0, -1]]], "right")
            curve[low : high - 1] = CubicSpline(time_s[piece], row[piece], bc_type="natural")(at_s[low : high - 1])
    return curve
