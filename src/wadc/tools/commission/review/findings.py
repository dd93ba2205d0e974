"""What a review finds: the verdict on a design, the concerns, where its margins lie, and its cost."""

import math
from typing import Any, NamedTuple

import numpy as np

from wadc.controller.runtime.review import (
    HARMLESS_SHARE,
    LEAST_GAIN_MARGIN_DB,
    LEAST_PHASE_MARGIN_DEG,
    ActuatorLoop,
    ModeChange,
    Review,
    at_zeros,
)
from wadc.site.machines import limits
from wadc.support.json import plain
from wadc.tools.commission.review.chosen import ChosenDesign
from wadc.tools.commission.review.state_space import state_space

MEAN_OVER_RMS = math.sqrt(2 / math.pi)  # of the size of a Gaussian signal
HOURS_A_DAY = 24


class Crossing(NamedTuple):
    """Where on a Bode plot a margin is read: the gain in dB there, or the phase from −180° to 180°."""

    frequency_hz: float
    value: float


def meets_limits(chosen: ChosenDesign) -> bool:
    """Those that it was made for, and today's too: the site file may have been edited since."""
    return chosen.design.meets_limits and _short_of_todays_target(chosen) is None


def _short_of_todays_target(chosen: ChosenDesign) -> ModeChange | None:
    review, wanted = chosen.design.review, limits(chosen.site)
    targeted = [mode for mode in review.modes if mode.targeted] if review else []
    return next((m for m in targeted if m.closed_damping_pct < (wanted.target_pct(m.closed_frequency_hz) or 0)), None)


def verdict(chosen: ChosenDesign) -> str:
    """The one sentence that says whether the design meets the limits."""
    design = chosen.design
    if design.meets_limits and (mode := _short_of_todays_target(chosen)):
        return (
            "It met the limits that it was made for, but misses those of the site file: "
            f"the {mode.frequency_hz:.2f} Hz mode gets {mode.closed_damping_pct:.1f} %."
        )
    if design.meets_limits:
        return "It meets the limits, on the model and on nine in ten of the grids that the model's errors allow."
    if not (design.review and design.review.poles):
        return "It does not surely meet the limits."
    wanted = limits(chosen.site)
    pole = min(design.review.poles, key=lambda p: p.worst_damping_pct / (wanted.target_pct(p.frequency_hz) or 1e-9))
    target_pct = wanted.target_pct(pole.frequency_hz) or wanted.min_damping_pct
    if pole.worst_damping_pct >= target_pct:
        return "It does not surely meet the limits: its poles do, but a swing may at first die out more slowly."
    return (
        f"It does not surely meet the limits: the pole at {pole.frequency_hz:.2f} Hz may have "
        f"{pole.worst_damping_pct:.1f} %, and needs {target_pct:.1f} %."
    )


def concerns(chosen: ChosenDesign) -> list[str]:
    """What a signer should see first."""
    design, review = chosen.design, chosen.design.review
    found = [] if meets_limits(chosen) else [verdict(chosen)]
    if unknown := sorted(set(design.actuators) - {actuator.name for actuator in chosen.site.actuators}):
        found.append(f"The site file no longer has the actuator {', '.join(unknown)}.")
    if not chosen.site.supervisor.watermark:
        found.append("The watermark is off: only the ceiling on the swing can notice a faulty actuator or false data.")
    if review is None:
        return [*found, "It was stored without its frequency responses, so its margins cannot be shown."]
    usual = f"{LEAST_GAIN_MARGIN_DB:g} dB and {LEAST_PHASE_MARGIN_DEG:g}°"
    found += [f"The loop at {loop.actuator} has less than {usual}." for loop in review.loops if not loop.has_margins]
    return found + [
        f"The {mode.frequency_hz:.2f} Hz mode falls from {mode.damping_pct:.1f} % to {mode.closed_damping_pct:.1f} %."
        for mode in review.modes
        if is_harmed(mode, chosen)
    ]


def is_harmed(mode: ModeChange, chosen: ChosenDesign) -> bool:
    """Whether it ends weak, having lost more than is harmless."""
    kept_pct = mode.damping_pct - HARMLESS_SHARE * abs(mode.damping_pct)
    return mode.closed_damping_pct < min(chosen.site.control.min_damping_pct, kept_pct)


def crossings(review: Review, loop: ActuatorLoop) -> tuple[Crossing | None, Crossing | None]:
    """Where the gain margin and the phase margin are read. Of several crossings, that is the nearest to instability."""
    hertz, gain_db = np.array(review.frequency_hz), np.array(loop.gain_db)
    phase_deg = np.unwrap(loop.phase_deg, period=360)
    of_gain = of_phase = None
    half_turns = np.cos(np.radians(phase_deg / 2))  # zero at each odd multiple of 180°
    if loop.gain_margin_db is not None:
        found = map(Crossing, at_zeros(half_turns, hertz), at_zeros(half_turns, gain_db))
        of_gain = min(found, key=lambda crossing: abs(crossing.value), default=None)
    if loop.phase_margin_deg is not None:
        found = map(Crossing, at_zeros(gain_db, hertz), (at_zeros(gain_db, phase_deg) + 180) % 360 - 180)
        of_phase = max(found, key=lambda crossing: abs(crossing.value), default=None)
    return of_gain, of_phase


def to_json(chosen: ChosenDesign) -> dict[str, Any]:
    design, review = chosen.design, chosen.design.review or Review(frequency_hz=(), loops=())
    document = {
        "hash": design.digest,
        "role": chosen.role,
        "approval": chosen.approval and {"who": chosen.approval.who, "time": chosen.approval.time},
        "verdict": verdict(chosen),
        "concerns": concerns(chosen),
        "design": design.summary(),
        "fallbacks": [each.summary() for each in design.fallbacks],
        **review.model_dump(),
        "ambient": costs(chosen),
        "state_space": state_space(design, chosen.site),
    }
    return plain(document)


def costs(chosen: ChosenDesign) -> list[dict[str, Any]]:
    """What ambient swings will ask of each actuator. The energy counts both directions; the net is near zero."""
    review, reach = chosen.design.review, {actuator.name: actuator.maximum for actuator in chosen.site.actuators}
    found, is_marked = [], chosen.site.supervisor.watermark
    for loop in review.loops if review else ():
        rms, limit = loop.ambient_rms, reach.get(loop.actuator)
        share_pct = 100 * rms / limit if rms is not None and limit else None
        moved_mwh = MEAN_OVER_RMS * rms * HOURS_A_DAY if rms is not None and loop.unit == "MW" else None
        found.append(
            {"actuator": loop.actuator, "unit": loop.unit, "rms": rms, "limit_pct": share_pct}
            | {"moved_mwh_per_day": moved_mwh}
            | {key: getattr(loop, key) if is_marked else None for key in ("watermark_rms", "watermark_swing_pct")}
        )
    return found
