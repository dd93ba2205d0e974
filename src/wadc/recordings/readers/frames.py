"""From stated times, which are rounded, repeated or out of order, to a rate and a frame number for each row."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from wadc.recordings.readers.reading import Reading, Series
from wadc.recordings.readers.resample import resampled
from wadc.support.errors import BadInput

USUAL_RATES_HZ = np.array([2, 4, 5, 6, 10, 12, 15, 20, 24, 25, 30, 40, 48, 50, 60, 100, 120, 200, 240])
MIN_RATE_HZ, MAX_RATE_HZ = 2.0, 2000.0
MAX_TIME_S = 8e9  # the year 2223
SOLVER_SLACK = 0.1  # of a step: undated rows that are more uneven than this are a solver's, and their times are true
EVENLY = "If the rows are evenly spaced, give their rate with --rate"


@dataclass(frozen=True, eq=False)
class Placed:
    """Row `rows[k]` of the series' spool is frame `frames[k]`, and frame 0 is at `start_s`. Frames never fall."""

    series: Series
    rate_hz: float
    start_s: float
    frames: np.ndarray
    rows: np.ndarray
    faster: "Placed | None" = None  # all the rows that these were picked from, with the same frame 0

    @property
    def step(self) -> int:
        return round(self.faster.rate_hz / self.rate_hz) if self.faster else 1

    def within(self, frames: range, shift: Fraction | int) -> tuple[np.ndarray, np.ndarray]:
        """The places in `frames` that have a row exactly `shift` frames later, and those rows."""
        if not shift:
            low, high = np.searchsorted(self.frames, [frames.start, frames.stop])
            return self.frames[low:high] - frames.start, self.rows[low:high]
        if not self.faster or shift * self.step % 1:
            return self.frames[:0], self.rows[:0]
        first = int((frames.start + shift) * self.step)
        at, rows = self.faster.within(range(first, first + len(frames) * self.step), 0)
        kept = at % self.step == 0
        return at[kept] // self.step, rows[kept]


def place(series: Series, reading: Reading) -> Placed:
    plausible = np.abs(series.time_s) < MAX_TIME_S
    time_s, rows = series.time_s[plausible], series.rows[plausible]
    if not len(rows):
        raise BadInput(f"{series.path}: none of its rows has a possible time")
    if not plausible.all():
        reading.note(series.path, f"rows left out because their time is impossible: {(~plausible).sum():,}.")
    if rate_hz := reading.options.rate_hz:
        return Placed(series, rate_hz, float(time_s[0]), np.arange(len(rows)), rows)
    steps_s = np.diff(time_s)
    if (steps_s < 0).sum() > (steps_s > 0).sum():  # the newest row first
        time_s, rows = time_s[::-1], rows[::-1]
    if (steps_s < 0).any():
        order = np.argsort(time_s, kind="stable")
        time_s, rows = time_s[order], rows[order]
    if time_s[0] == time_s[-1]:
        problem = "it has only one row" if len(rows) == 1 else f"all its rows have the same time. {EVENLY}"
        raise BadInput(f"{series.path}: {problem}")
    if series.rate_hz and _bears_out(series.rate_hz, np.diff(time_s)):
        return _place_fine(series, series.rate_hz, time_s, rows, reading)
    if not series.simulated and _is_coarse(series, time_s, rows):
        placed = _place_coarse(series, time_s, rows, reading)
    else:
        placed = _place_fine(series, _typical_rate_hz(np.diff(time_s)), time_s, rows, reading)
    if series.rate_hz and series.rate_hz != placed.rate_hz:
        stated = f"it states {series.rate_hz:g} frames/s, but its timestamps show {placed.rate_hz:g}"
        reading.note(series.path, f"{stated}. They were used.")
    return placed


def _bears_out(rate_hz: float, steps_s: np.ndarray) -> bool:
    """Whether the times fit a stated rate. Even a stream that loses most frames has some that follow each other."""
    frames = steps_s[steps_s > 0] * rate_hz
    single = frames[np.abs(frames - 1) < 0.3]
    return len(steps_s) < 10 or bool(len(single) > 0.1 * len(frames) and abs(single.mean() - 1) < 0.02)


def _place_fine(series: Series, rate_hz: float, time_s: np.ndarray, rows: np.ndarray, reading: Reading) -> Placed:
    elapsed_s = time_s - time_s[0]
    may_be_simulated = not series.dated and not series.rate_hz and rate_hz > 0.99 * MIN_RATE_HZ and elapsed_s[-1] > 1
    if may_be_simulated and rate_hz > MAX_RATE_HZ:
        return place(resampled(series, time_s, rows, reading), reading)
    _check_rate(series, rate_hz)
    for trial_hz in dict.fromkeys([_usual(rate_hz, 0.02), rate_hz]):
        phase = np.angle(np.exp(2j * np.pi * trial_hz * elapsed_s[:: len(rows) // 50_000 + 1]).mean()) / (2 * np.pi)
        exact = elapsed_s * trial_hz - phase
        frames = np.round(exact)
        # A step that was lengthened by a whole multiple fits the grid too, but leaves most of it empty.
        # One that was cut short, as at a switching event, puts two rows into one frame.
        is_sparse = len(rows) < 0.5 * np.minimum(np.diff(frames), 0.1 * trial_hz).sum()
        if may_be_simulated and (is_sparse or (np.abs(np.diff(exact) - 0.2) < 0.1).any()):
            return place(resampled(series, time_s, rows, reading), reading)
        slack = SOLVER_SLACK if may_be_simulated and trial_hz not in USUAL_RATES_HZ else 0.35
        if np.mean(np.abs(exact - frames) < slack) > 0.995:
            offset_s = (frames[0] + phase) / trial_hz
            start_s = time_s[0] + (offset_s if abs(offset_s) > 1.5e-3 else 0.0)  # less than that is rounding
            kept = _after_events(series, frames, rows) if may_be_simulated else slice(None)
            return Placed(series, trial_hz, float(start_s), (frames - frames[0]).astype(np.int64)[kept], rows[kept])
    # The times drift against any fixed grid, as those of a free-running clock do: count from row to row.
    steps = np.diff(elapsed_s) * rate_hz
    is_even = np.abs(steps - np.round(steps)) < (SOLVER_SLACK if may_be_simulated else 0.3)
    if may_be_simulated and (is_even.mean() < 0.95 or (steps < 0.3).any()):
        return place(resampled(series, time_s, rows, reading), reading)
    if is_even.mean() < 0.95:
        low_s, high_s = np.percentile(steps / rate_hz, [5, 95])
        raise BadInput(
            f"{series.path}: its times are uneven, with steps from {low_s:.4g} to {high_s:.4g} s. Export it again at a "
            f"fixed rate. {EVENLY}"
        )
    frames = np.concatenate([[0], np.cumsum(np.round(steps))]).astype(np.int64)
    if (drift_s := np.abs(elapsed_s - frames / _usual(rate_hz, 1e-3)).max()) > 0.1:
        reading.note(series.path, f"its times drift by up to {drift_s:.2f} s against a steady rate.")
    return Placed(series, _usual(rate_hz, 1e-3), float(time_s[0]), frames, rows)


def _after_events(series: Series, frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Which rows to keep. A solver writes an event's time twice in a row, and the second is what follows the event."""
    twice = np.flatnonzero((np.diff(frames) == 0) & (np.diff(rows) == 1))
    kept = np.ones(len(rows), bool)
    if len(twice) and (series.simulated or len(twice) < max(10, 0.02 * len(rows))):
        changes = np.abs(series.spool.take(rows[twice]) - series.spool.take(rows[twice + 1]))
        kept[twice] = False if series.simulated else ~(changes > 0).any(axis=0)
    return kept


def _typical_rate_hz(steps_s: np.ndarray) -> float:
    """From the mean step, since rounded times make single steps too long or too short. Gaps stay out of it."""
    steps_s = steps_s[steps_s > 0]
    steps_s = steps_s[steps_s > 0.1 * np.percentile(steps_s, 75)]  # not between two spellings of one instant
    middle_s = np.percentile(steps_s, 40, method="lower")
    return float(1 / steps_s[(steps_s > 0.45 * middle_s) & (steps_s < 1.6 * middle_s)].mean())


def _usual(rate_hz: float, tolerance: float) -> float:
    nearest_hz = float(USUAL_RATES_HZ[np.abs(USUAL_RATES_HZ - rate_hz).argmin()])
    return nearest_hz if abs(nearest_hz / rate_hz - 1) <= tolerance else float(f"{rate_hz:.7g}")


def _check_rate(series: Series, rate_hz: float) -> None:
    if not 0.99 * MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise BadInput(
            f"{series.path}: its rows are {1 / rate_hz:.4g} s apart, and wadc needs {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} "
            f"rows a second. If its times are not in seconds, name the unit, as in 'Time (ms)'. {EVENLY}"
        )


def _is_coarse(series: Series, time_s: np.ndarray, rows: np.ndarray) -> bool:
    """Whether different frames share a time throughout, because it was saved with too few digits."""
    repeats = np.flatnonzero(np.diff(time_s) == 0)
    if len(repeats) < 0.1 * len(rows):
        return False
    some = repeats[:500]
    changes = np.abs(series.spool.take(rows[some]) - series.spool.take(rows[some + 1]))
    # A stretch that was recorded twice has its repeats in one place.
    throughout = np.ptp(repeats) > 0.9 * (len(rows) - 2)
    return bool(throughout and (changes > 0).any(axis=0).mean() > 0.05)


def _place_coarse(series: Series, time_s: np.ndarray, rows: np.ndarray, reading: Reading) -> Placed:
    """Rows keep their order within each tick of the clock. Where a tick lacks rows, their places are unknown."""
    ticks_s, firsts, counts = np.unique(time_s, return_index=True, return_counts=True)
    tick_s = float(f"{np.median(np.diff(ticks_s)):.3g}")
    inner = counts[1:-1]
    refusal = BadInput(
        f"{series.path}: up to {counts.max()} different rows share one time, so their places are unknown. Export it "
        f"with finer times, or with a column that names each row's device. {EVENLY}"
    )
    if len(inner) < 1:
        raise refusal
    rate_hz = _usual(inner[np.abs(inner - np.median(inner)) <= 1].mean() / tick_s, 0.01)
    _check_rate(series, rate_hz)
    # Rows of several devices at a true rate look the same as rows of one device with rounded times.
    is_rounded = tick_s > 1 or (
        (tick_s > 0.095 or tick_s == 0.01) and _is_one_device(series, rows, int(np.median(inner)))
    )
    if not is_rounded or rate_hz not in USUAL_RATES_HZ:
        raise refusal
    reading.note(
        series.path, f"its times are rounded to {tick_s:g} s; the rows were placed in order at {rate_hz:g} frames/s."
    )
    ticks = np.round((ticks_s - ticks_s[0]) / tick_s)
    per_tick = rate_hz * tick_s
    # Where the first tick lacks rows, they are its earliest.
    start_s = ticks_s[0] + max(0.0, tick_s - counts[0] / rate_hz)
    if np.ptp(firsts[1:] - ticks[1:] * per_tick) < 1.01 and inner.max() - inner.min() <= (per_tick % 1 > 0):
        return Placed(series, rate_hz, float(start_s), np.arange(len(rows)), rows)
    # At 25 rows a second, a tenth has two or three, but any two tenths have five.
    joined = Fraction(per_tick).limit_denominator(100).denominator
    ticks, starts = np.unique(ticks // joined, return_index=True)
    firsts, counts, per_tick = firsts[starts], np.add.reduceat(counts, starts), per_tick * joined
    whole = counts == round(per_tick)
    if whole.mean() < 0.8:
        raise refusal
    kept = np.repeat(whole, counts)
    reading.note(series.path, f"rows left out because others of the same time are missing: {(~kept).sum():,}.")
    frames = np.repeat(ticks * round(per_tick) - firsts, counts).astype(np.int64) + np.arange(len(rows))
    return Placed(
        series, rate_hz, float(ticks_s[0] + frames[kept][0] / rate_hz), frames[kept] - frames[kept][0], rows[kept]
    )


def _is_one_device(series: Series, rows: np.ndarray, per_tick: int) -> bool:
    """One device's values change less from row to row than from tick to tick."""
    values = series.spool.take(rows[: max(600, 3 * per_tick)]).T
    near, far = (
        np.nansum(np.abs(values[step:] - values[:-step]), axis=0) / (len(values) - step) for step in (1, per_tick)
    )
    return bool((near <= 1.5 * far).all())
