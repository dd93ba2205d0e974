"""PMU measurements at a terminal, and the signals that the mode meter derives from them."""

from dataclasses import dataclass

import numpy as np

from wadc.estimator.signals.filters import LONGEST_SPIKE_S
from wadc.estimator.signals.machines import Machine, angle_speed_rad_s, rotor_angle_rad
from wadc.support.power import power_mva


@dataclass(frozen=True, eq=False)
class Terminal:
    """One end of a line, or a machine's terminals. Arrays have one value a frame; give those that you have."""

    name: str
    voltage_v: np.ndarray | None = None  # complex, positive sequence, line to neutral
    current_a: np.ndarray | None = None  # complex; out of the machine, or into the line
    frequency_hz: np.ndarray | None = None
    machine: Machine | None = None
    bus: str | None = None  # where it is, if several terminals share a bus
    far_bus: str | None = None  # at the line's other end


def has_data(values: np.ndarray) -> bool:
    """The first value mostly settles it."""
    return bool(np.isfinite(values[:1]).any() or np.isfinite(values).any())


def derive(terminal: Terminal, rate_hz: float) -> dict[str, tuple[np.ndarray, str]]:
    """Signals by name, each with its unit: a speed under the terminal's own name, and its active power.

    The speed comes from the angle where there is one, since a PMU filters and rounds its frequency.
    """
    volts, amperes = terminal.voltage_v, terminal.current_a
    signals = {}
    if volts is not None and has_data(volts):
        angle_rad = np.angle(volts)
        if amperes is not None and has_data(amperes):
            signals[f"{terminal.name} power"] = (power_mva(volts, amperes).real, "MW")
            if terminal.machine:
                angle_rad = rotor_angle_rad(volts, amperes, terminal.machine.reactance_ohm)
        angle_rad[volts == 0] = np.nan
        return {terminal.name: (_speed_rad_s(angle_rad, rate_hz), "rad/s"), **signals}
    if terminal.frequency_hz is not None:
        return {terminal.name: (np.where(terminal.frequency_hz == 0, np.nan, terminal.frequency_hz), "Hz")}
    return {terminal.name: (np.full(len(volts), np.nan), "rad/s")} if volts is not None else {}


def _speed_rad_s(angle_rad: np.ndarray, rate_hz: float) -> np.ndarray:
    """Across a few lost frames it is the mean speed, so that the angle comes out where it was measured."""
    known = np.flatnonzero(np.isfinite(angle_rad))
    if len(known) == len(angle_rad):
        return angle_speed_rad_s(angle_rad, rate_hz)
    speed_rad_s = np.full(len(angle_rad), np.nan)
    if len(known) > 1:
        frames = np.diff(known)
        means = angle_speed_rad_s(angle_rad[known], rate_hz)[1:] / frames
        means[frames > 1 + LONGEST_SPIKE_S * rate_hz] = np.nan
        speed_rad_s[known[0] + 1 : known[-1] + 1] = np.repeat(means, frames)
    return speed_rad_s
