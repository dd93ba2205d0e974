"""Cleaned frames at the recording's one rate, with the faster streams filtered on their way down to it."""

import math
from fractions import Fraction

import numpy as np

from wadc.recordings.channels.units import Units
from wadc.recordings.readers.column import PhasorPart, Quantity
from wadc.recordings.readers.recording import Recording

REACH = 3  # of the filter, in frames on either side
KAISER_BETA = 6.0  # at 30 frames/s, what would fold below 5 Hz falls to a thousandth


def read_clean(recording: Recording, units: Units, frames: range) -> tuple[np.ndarray, np.ndarray]:
    """[channels, frames] as `Units.clean` leaves them, and where they were flagged.

    The filter is a windowed sinc, which is zero at every whole frame: so it leaves alone a stream that has nothing
    between them. It comes after the cleaning, so that a flagged or impossible value spoils no neighbour.
    """
    values = recording.read(frames)
    flagged = units.clean(values)
    if not recording.shifts:
        return values, flagged
    is_angle = np.array([channel.part is PhasorPart.ANGLE for channel in units.channels])
    wider = range(frames.start - REACH, frames.stop + REACH)

    def departure(beside: np.ndarray, whole_frames: int) -> np.ndarray:
        step = beside[:, REACH + whole_frames :][:, : len(frames)] - values
        step[is_angle] -= math.tau * np.rint(step[is_angle] / math.tau)
        return step

    change, weight = np.zeros_like(values), np.ones_like(values)
    for shift in recording.shifts:
        before, after = recording.read(wider, -shift), recording.read(wider, shift)
        units.clean(before)
        units.clean(after)
        for whole_frames in range(REACH):
            # Both sides or neither, lest a steady rotation turn into a step.
            pair = departure(before, -whole_frames) + departure(after, whole_frames)
            known, tap = np.isfinite(pair), _tap(whole_frames + shift)
            change += tap * np.where(known, pair, 0)
            weight += 2 * tap * known
    change[[channel.quantity is Quantity.STATUS for channel in units.channels]] = 0
    return values + change / np.maximum(weight, 1), flagged


def _tap(distance: Fraction) -> float:
    window = np.i0(KAISER_BETA * math.sqrt(1 - (distance / REACH) ** 2)) / np.i0(KAISER_BETA)
    return float(np.sinc(float(distance)) * window)
