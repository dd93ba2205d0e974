"""From a file's numbers to volts, amperes, radians, hertz and MW, with NaN for whatever must not be used."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from wadc.recordings.readers.column import STAT_UNUSABLE, Column, PhasorPart, Quantity, key, listed, shown
from wadc.recordings.readers.naming import DEGREE
from wadc.recordings.readers.recording import Recording
from wadc.support.errors import BadInput
from wadc.support.power import power_mva

SAMPLE_PIECES, SAMPLE_PIECE_S = 6, 10.0
LONG_PIECE_S, LONG_PIECE_VALUES = 150.0, 500_000  # where a wrap must be seen to tell what a column is
PER_UNIT = (0.5, 1.5)
BASE_MVA = 100.0
SANE_HZ = (45.0, 65.0)  # a dead station reads 0 Hz, or wraps to 65.536
LARGEST = 1e12  # beyond it lie the values that stand for "none", such as 3.4e38
SENTINELS = (-9999.0, -99999.0, -999999.0)
TURN_RAD = 6.3  # a little more than a turn
FASTEST_SLIP_HZ = 3.0  # no running grid is this far from its nominal frequency


class Units:
    """`channels` are the recording's, each with its scale settled. `sample` is a little of their data, cleaned."""

    def __init__(self, recording: Recording) -> None:
        self._recording, self.rate_hz = recording, recording.rate_hz
        raw = _sample(recording)
        raw[~(np.abs(raw) < LARGEST) | np.isin(raw, SENTINELS)] = np.nan
        self.channels = [_checked(c, values) for c, values in zip(recording.channels, raw, strict=True)]
        self._vouched = _vouched_for(self.channels)
        self._settle_angles(raw)
        self._settle_magnitudes(raw)
        self.clean(raw)
        self.sample = raw
        self.nominal_hz = recording.nominal_hz or self._nominal_hz(raw)

    def clean(self, values: np.ndarray) -> np.ndarray:
        """Converts [channels, frames] in place. Returns where a status word flagged them."""
        flagged = np.zeros(values.shape, bool)
        for column, others in self._vouched.items():
            words = np.nan_to_num(values[column]).clip(0, 2**32).astype(np.int64)
            flagged[others] |= (words & STAT_UNUSABLE) > 0
        for channel, row, unusable in zip(self.channels, values, flagged, strict=True):
            if channel.quantity is Quantity.STATUS:
                continue
            if is_flagged := unusable.any():
                unusable &= ~np.isnan(row)
            low, high = np.fmin.reduce(row), np.fmax.reduce(row)
            if low <= max(SENTINELS) or high >= LARGEST:
                row[(np.abs(row) >= LARGEST) | np.isin(row, SENTINELS)] = np.nan
            row *= channel.scale or 1.0
            if channel.quantity is Quantity.FREQUENCY:
                row[(row < SANE_HZ[0]) | (row > SANE_HZ[1])] = np.nan
            elif channel.part is PhasorPart.MAGNITUDE:
                row[row <= 0] = np.nan
            if is_flagged:
                row[unusable] = np.nan
        return flagged

    def _nominal_hz(self, sample: np.ndarray) -> float | None:
        hertz = sample[[k for k, channel in enumerate(self.channels) if channel.quantity is Quantity.FREQUENCY]]
        level_hz = typical(hertz.ravel())
        return None if math.isnan(level_hz) else 50.0 if level_hz < 55 else 60.0

    def _settle_angles(self, raw: np.ndarray) -> None:
        """An angle with no unit takes the one that its wraps show, else its format's, else that of its fellows."""
        angles = [k for k, channel in enumerate(self.channels) if channel.part is PhasorPart.ANGLE]
        if chosen := self._recording.reading.options.angles:
            scales = dict.fromkeys(angles, DEGREE if chosen == "degrees" else 1.0)
        else:
            unstated = [k for k in angles if self.channels[k].scale is None]
            wrapping = {k: scale for k in unstated if (scale := _scale_by_wraps(raw[k]))}
            shown_scales = set(wrapping.values())
            common = shown_scales.pop() if len(shown_scales) == 1 else None
            scales = {
                k: scale for k in unstated if (scale := wrapping.get(k) or common or self.channels[k].usual_scale)
            }
            if rest := [k for k in unstated if k not in scales and np.nan_to_num(raw[k]).any()]:
                scales |= dict.fromkeys(rest, self._angle_scale(raw, rest))
        for column, scale in scales.items():
            self.channels[column] = replace(self.channels[column], scale=scale)

    def _angle_scale(self, raw: np.ndarray, columns: list[int]) -> float:
        """Of angles that do not wrap: by how fast they turn beside a frequency, else by what radians could not be."""
        if (scale := self._scale_by_frequency(raw, columns)) is not None:
            return scale
        if _cannot_be_radians(raw[columns], self.rate_hz):
            names = listed([self.channels[k].name for k in columns], 2)
            remark = f"{names}: no unit is stated, and the values suggest degrees. If they are not, give --angles."
            self._recording.reading.note(self._recording.paths[0], remark)
            return DEGREE
        raise BadInput(
            f"{self._recording.name}: {shown(self.channels[columns[0]].name)} states no unit, and its values could be "
            "degrees or radians. Give --angles degrees or --angles radians"
        )

    def _scale_by_frequency(self, raw: np.ndarray, columns: list[int]) -> float | None:
        """dθ/dt = 2π·(f − f₀), compared over half seconds.

        A station with no frequency takes another's. Where there are two stations their difference is used, since a
        simulator's angles may have a moving reference.
        """
        frequencies = {key(c.station): k for k, c in enumerate(self.channels) if c.quantity is Quantity.FREQUENCY}
        span, pairs = max(1, round(self.rate_hz / 2)), {}
        for column in columns if raw.shape[1] >= 4 * span else ():
            partner = frequencies.get(key(self.channels[column].station), next(iter(frequencies.values()), None))
            if partner is not None and partner not in pairs:
                hertz = raw[partner] * (self.channels[partner].scale or 1.0)
                offset_hz = hertz - (50 if typical(hertz) < 55 else 60)
                due_rad = np.convolve(offset_hz, np.ones(span), "valid")[1:] * math.tau / self.rate_hz
                pairs[partner] = np.array([due_rad, raw[column, span:] - raw[column, :-span]])
        alone = list(pairs.values())[:20]
        for due_rad, turned in [*(first - second for first, second in pairwise(alone)), *alone]:
            moving = np.abs(turned) > 1e-9
            ratios = due_rad[moving] / turned[moving]
            for scale in (1.0, DEGREE):
                if typical(np.abs(ratios / scale - 1)) < (0.1 if scale == 1 else 0.5):
                    return scale
        return None

    def _settle_magnitudes(self, raw: np.ndarray) -> None:
        """Beside voltages in per unit, currents with no unit are in per unit too, and are scaled to give MW."""
        unstated = [k for k, c in enumerate(self.channels) if c.part is PhasorPart.MAGNITUDE and c.scale is None]
        levels = {k: typical(raw[k]) for k in unstated if self.channels[k].quantity is Quantity.VOLTAGE}
        small = [self.channels[k].name for k, level in levels.items() if level < 1000]
        with_angle = {
            key(c.station) for c in self.channels if (c.quantity, c.part) == (Quantity.CURRENT, PhasorPart.ANGLE)
        }
        currents = [k for k in unstated if k not in levels and key(self.channels[k].station) in with_angle]
        note = partial(self._recording.reading.note, self._recording.paths[0])
        if PER_UNIT[0] < typical(np.array(list(levels.values()))) < PER_UNIT[1]:
            for k in currents:
                self.channels[k] = replace(self.channels[k], scale=BASE_MVA / power_mva(1.0, 1.0))
            if currents:
                note(f"phasors were taken as per unit on {BASE_MVA:g} MVA. Only amplitudes in MW depend on that.")
        elif small:
            note(
                f"{listed(small, 2)}: no unit is stated, so volts were assumed. Only amplitudes in MW depend on that. "
                "State it in the header, as in 'Voltage (kV)'."
            )


def typical(values: np.ndarray) -> float:
    """The median of what is there; NaN if nothing is."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else math.nan


def _scale_by_wraps(angle: np.ndarray) -> float | None:
    steps, largest = np.abs(np.diff(angle)), np.fmax.reduce(np.abs(angle), initial=0.0)
    if largest < TURN_RAD and ((steps > 5.8) & (steps < TURN_RAD)).any():
        return 1.0
    return DEGREE if largest <= 360.1 and (steps > 330).any() else None


def _cannot_be_radians(angles: np.ndarray, rate_hz: float) -> bool:
    """Size alone proves nothing: off the nominal frequency, an angle that is not wrapped grows without end."""
    known = [row[np.isfinite(row)] for row in angles]
    first = np.array([row[0] for row in known])
    start_turns_apart = np.ptp(first) > 2 * TURN_RAD
    steps = np.nan_to_num(np.abs(np.diff(angles)))
    turn_too_fast = np.mean(steps * rate_hz > math.tau * FASTEST_SLIP_HZ) > 0.1

    def stays_far_out(row: np.ndarray) -> bool:
        """It lies beyond a turn throughout, with no drift that could have taken it there."""
        drift = abs(row[len(row) // 2 :].mean() - row[: len(row) // 2 + 1].mean())
        return bool(np.abs(row).min() > TURN_RAD and np.abs(row).max() <= 360 and drift <= 0.25 * np.ptp(row))

    return bool(start_turns_apart or turn_too_fast or any(map(stays_far_out, known)))


def _sample(recording: Recording) -> np.ndarray:
    """Pieces from all over the recording, with a column of NaN between them."""
    length = round(SAMPLE_PIECE_S * recording.rate_hz)
    if any(c.quantity is Quantity.OTHER or (c.part is PhasorPart.ANGLE and not c.scale) for c in recording.channels):
        length = max(length, min(round(LONG_PIECE_S * recording.rate_hz), LONG_PIECE_VALUES // len(recording.channels)))
    total = sum(map(len, recording.stretches))
    pieces = []
    for stretch in recording.stretches[:: len(recording.stretches) // SAMPLE_PIECES + 1]:
        count = min(math.ceil(SAMPLE_PIECES * len(stretch) / total), math.ceil(len(stretch) / length))
        for start in np.linspace(stretch.start, max(stretch.start, stretch.stop - length), count).astype(int):
            pieces.append(recording.read(range(start, min(start + length, stretch.stop))))
            pieces.append(np.full((len(recording.channels), 1), np.nan))
    return np.hstack(pieces)


def _checked(channel: Column, values: np.ndarray) -> Column:
    """Holds the name against the data: a status word is whole, and a frequency may be a deviation or per unit."""
    if channel.quantity is Quantity.STATUS and typical(values % 1) > 0:
        return replace(channel, quantity=Quantity.OTHER)
    if channel.quantity is not Quantity.FREQUENCY:
        return channel
    level_hz = typical(values[values != 0]) * (channel.scale or 1.0)
    return replace(channel, quantity=Quantity.SIGNAL) if level_hz < SANE_HZ[0] or level_hz > 70 else channel


def _vouched_for(channels: list[Column]) -> dict[int, list[int]]:
    """The channels that each status word speaks for: those of its station, and of the places named below it."""
    within = defaultdict(list)
    for column, channel in enumerate(channels):
        if channel.quantity is not Quantity.STATUS:
            station = channel.station.casefold()
            for end in {0, len(station), *(mark.start() for mark in re.finditer("[.:-]", station))}:
                within[station[:end]].append(column)
    return {k: within[c.station.casefold()] for k, c in enumerate(channels) if c.quantity is Quantity.STATUS}
