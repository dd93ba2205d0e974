"""One list of modes from several fits: each mode once, and without the overtones of a large swing."""

import math
from collections.abc import Sequence
from dataclasses import replace

from wadc.estimator.modes import Mode
from wadc.estimator.results import Ringdown
from wadc.estimator.tracking import MAX_DRIFT, shape_likeness

SAME_FREQUENCY = 0.02  # a large swing is slower than a small one by up to this share
OTHER_SHAPE = 0.5


def with_ringdown_modes(ambient: Sequence[Mode], ringdowns: Sequence[Ringdown]) -> list[Mode]:
    """The natural modes of a record, each from the fit that knows its damping best.

    Where two fits plainly disagree, as before and after a stabiliser is switched on, the weaker figure stands.
    """
    sightings = [mode for mode in ambient if not any(is_overtone(mode, each.modes) for each in ringdowns)]
    for ringdown in ringdowns:
        told = [mode for mode in ringdown.modes if mode.valid or mode is ringdown.modes[0]]
        sightings += [replace(mode, ringdown_s=ringdown.start_s) for mode in told]
    groups: list[list[Mode]] = []
    for mode in sorted(sightings, key=lambda m: (not m.valid, m.damping_interval_pct[1] - m.damping_interval_pct[0])):
        same = [group for group in groups if any(_is_seen_twice(mode, other) for other in group)]
        if same:
            min(same, key=lambda group: abs(group[0].pole - mode.pole)).append(mode)
        else:
            groups.append([mode])
    return [_told_once(*group) for group in groups]


def _told_once(best: Mode, *others: Mode) -> Mode:
    told = next((m for m in others if m.valid and m.damping_interval_pct[1] < best.damping_interval_pct[0]), best)
    # Where the ambient fit has it too, its rms is that over the whole record, like the other modes'.
    overall = [m.amplitude for m in (told, best, *others) if m.ringdown_s is None and m.channel == told.channel]
    return replace(told, amplitude=overall[0]) if overall else told


def _is_seen_twice(one: Mode, other: Mode) -> bool:
    error_hz = math.hypot(one.frequency_error_hz, other.frequency_error_hz)
    reach_hz = min(SAME_FREQUENCY * one.frequency_hz + 2 * error_hz, 2 * MAX_DRIFT * one.frequency_hz)
    near = abs(one.frequency_hz - other.frequency_hz) < reach_hz
    return one.ringdown_s != other.ringdown_s and near and not shape_likeness(one, other) < OTHER_SHAPE


def is_overtone(mode: Mode, stronger: Sequence[Mode]) -> bool:
    """Whether a pole is only what a bent power-angle curve makes of the two strongest modes of a large swing.

    A product of swings has the sum of their decay rates, and a sum or a difference of their frequencies.
    """
    poles = [each.pole for each in stronger[:2] if each.unit != mode.unit or each.amplitude > mode.amplitude]
    products = [each for pole in poles for each in (2 * pole, 3 * pole, pole + 2 * pole.real)]
    if len(poles) == 2:
        products += [poles[0] + poles[1], complex((poles[0] + poles[1]).real, abs((poles[0] - poles[1]).imag))]
    error = math.tau * mode.frequency_error_hz
    return any(
        abs(mode.pole - each) < min(3 * error, 0.025 * abs(each)) + 0.005 * abs(each) + 0.15 * abs(each.real)
        for each in products
    )
