"""Names the likely mistake behind a reading that no running generator or healthy clock would give. No I/O."""

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wadc.gateway.intake.channels import THIRD_OF_A_TURN
from wadc.gateway.loop.interlocks import MAX_EARLY_S
from wadc.site import Channel, Generator

ROOT_3 = math.sqrt(3)
# What a voltage reads, as a multiple of the truth, after each usual mistake.
VOLTAGE_MISTAKES = {
    ROOT_3: "√3 too high: the PMU gives line-to-line volts (set scale = 0.57735), or rated_kv is line to neutral",
    1 / ROOT_3: "√3 too low: the PMU divides by √3 once too often (set scale = 1.73205), or rated_kv is too high",
    1000: "1000 times too high: check the PMU's ratio (or set scale = 0.001), and rated_kv",
    1 / 1000: "1000 times too low: the PMU gives kilovolts (set scale = 1000)",
    1000 * ROOT_3: "1000·√3 too high: line-to-line volts, at the wrong ratio (set scale = 0.00057735)",
    ROOT_3 / 1000: "1000/√3 too low: the PMU gives line-to-line kilovolts (set scale = 577.35)",
}
MAX_LOADING_PU = 1.2
MAX_REAL_INERTIA_S, MIN_REAL_INERTIA_S = 15.0, 2.0
MAX_UNBALANCE = 0.2
CLOCKS_AGREE_S = 0.25


class Diagnosis(NamedTuple):
    """A fault fails the check; anything else is a warning."""

    text: str
    fault: bool = True


def voltage_pu(generator: Generator, voltage_v: float) -> float:
    return voltage_v * ROOT_3 / (1000 * generator.measured_kv)


def of_voltage(generator: Generator, voltage_v: float, allowed_pu: Sequence[float]) -> Iterator[Diagnosis]:
    reading_pu, (low, high) = voltage_pu(generator, voltage_v), allowed_pu
    if low <= reading_pu <= high:
        return
    causes = [cause for factor, cause in VOLTAGE_MISTAKES.items() if 0.87 <= reading_pu / factor <= 1.15]
    cause = f"outside {low:g} to {high:g}: check rated_kv, the PMU's ratio, and whether it needs `step_up`"
    yield Diagnosis(f"the voltage is {reading_pu:.4g} per unit, {causes[0] if causes else cause}")


def of_current(
    generator: Generator, fleet: Sequence[Generator], current_a: float, lag_rad: float
) -> Iterator[Diagnosis]:
    """`lag_rad` is the voltage's angle less the current's."""
    size_mva = generator.rating_mva
    # Study data gives every machine on one system base. Only the inertia then tells its size, and roughly.
    on_system_base = any(each.rating_mva == size_mva and each.inertia_s > MAX_REAL_INERTIA_S for each in fleet)
    if on_system_base:
        size_mva *= max(generator.inertia_s / MIN_REAL_INERTIA_S, 1)
    loading_pu = current_a * ROOT_3 * generator.measured_kv / (1000 * size_mva)
    reading = f"the current is {loading_pu:.3g} times the rated"
    if loading_pu > 50:
        yield Diagnosis(f"{reading}, as if 1000 times too high: check the PMU's ratio (or set scale = 0.001)")
    elif loading_pu > MAX_LOADING_PU:
        root_3 = "it may be √3 too high (set scale = 0.57735); else " if loading_pu < ROOT_3 * MAX_LOADING_PU else ""
        yield Diagnosis(f"{reading}: {root_3}check the current transformer's ratio, and rating_mva", not on_system_base)
    elif loading_pu < MAX_LOADING_PU / 1000:
        yield Diagnosis(f"{reading}: 1000 times too low if the PMU gives kiloamperes (set scale = 1000), else off line")
        loading_pu *= 1000
    power_factor = math.cos(lag_rad)
    angle = f"the current lags the voltage by {math.degrees(lag_rad):.0f} degrees"
    if loading_pu * power_factor < -0.03 and power_factor < -0.1:
        mixed = "" if power_factor < -0.75 else ", or the current and the voltage are of different phases"
        yield Diagnosis(
            f"power flows into the machine ({angle}): unless it is pumping, "
            f"its current transformer is reversed (set reversed = true){mixed}"
        )
    elif loading_pu > 0.5 and power_factor < 0.5:
        yield Diagnosis(f"{angle}: unless it is a condenser, they may be of different phases", fault=False)


def of_phases(channel: Channel, phasors: np.ndarray, may_be_idle: bool) -> Iterator[Diagnosis]:
    """`phasors` are the channel's own, [samples, 1 or 3]. `may_be_idle` is for a breaker that may be open."""
    magnitudes = np.median(abs(phasors), axis=0)
    dead = [name for name, size in zip(channel.names, magnitudes, strict=True) if size <= 0.01 * magnitudes.max()]
    if dead:
        idle = may_be_idle and len(dead) == len(channel.names)
        cause = "a dead channel, or an open breaker" if idle else "a dead channel"
        yield Diagnosis(f"{', '.join(map(repr, dead))} reads zero: {cause}", fault=not idle)
    elif channel.phases:
        turns = THIRD_OF_A_TURN ** np.arange(3)
        as_abc, as_acb = (float(np.median(abs(phasors @ weights))) for weights in (turns, turns.conj()))
        named, other = (as_abc, as_acb) if channel.rotation == "abc" else (as_acb, as_abc)
        phases = ", ".join(map(repr, channel.names))
        if named < MAX_UNBALANCE * other:
            yield Diagnosis(
                f'{phases} turn the other way: set rotation = "{"acb" if channel.rotation == "abc" else "abc"}"'
            )
        elif other > MAX_UNBALANCE * named:
            yield Diagnosis(f"{phases} are far from balanced: one may be reversed, or of another circuit")


def mean_lag_rad(voltage_v: np.ndarray, current_a: np.ndarray) -> float:
    return cmath.phase(np.mean(voltage_v * current_a.conj()))


def of_clocks(delays_s: dict[str, float], max_age_s: float, controls: bool) -> Iterator[tuple[str, Diagnosis]]:
    """From each source's delay between timestamp and arrival. What most of them share is the host's doing."""
    odd = {name: delay_s for name, delay_s in delays_s.items() if not -MAX_EARLY_S <= delay_s <= max_age_s}
    typical_s = float(np.median(list(odd.values()))) if odd else 0.0
    alike = [name for name, delay_s in odd.items() if abs(delay_s - typical_s) < CLOCKS_AGREE_S]
    shared = alike if len(odd) == len(delays_s) and len(alike) > len(delays_s) / 2 else []
    if shared:
        unless = "" if len(shared) > 1 else " (or the source's is off the other way)"
        if typical_s < 0:
            text = f"this host's clock is at least {-typical_s:.3f} s behind the timestamps{unless}"
        else:
            text = f"this host's clock is {typical_s:.3f} s ahead of the timestamps{unless}, or the data is that late"
        yield "host clock", Diagnosis(f"{text}; check NTP or PTP here", controls or abs(typical_s) > 1)
    for name, delay_s in odd.items():
        if name not in shared:
            early = f"frames arrive {-delay_s:.3f} s before their timestamps: its clock is ahead"
            late = (
                f"frames are {delay_s:.3f} s old, past max_age_s = {max_age_s:g}: a slow path, or its clock is behind"
            )
            yield name, Diagnosis(early if delay_s < 0 else late, controls or abs(delay_s) > 1)
