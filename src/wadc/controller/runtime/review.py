"""What an engineer needs to sign a design off: its modes, its loops' frequency responses and their margins."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from wadc.models.probe_quality import ProbeQuality
from wadc.support.immutable import Immutable

LEAST_GAIN_MARGIN_DB, LEAST_PHASE_MARGIN_DEG = 6.0, 45.0
HARMLESS_SHARE = 0.1  # of its decay rate, that a weak mode may lose to the loop
LOWEST_HZ = 0.02
FLOOR_DB = -120.0


class ModeChange(Immutable):
    """A mode of the model, without the loop and with it."""

    frequency_hz: float
    damping_pct: float
    closed_frequency_hz: float
    closed_damping_pct: float
    targeted: bool
    damping_error_pct: float | None = None  # one standard deviation, without the loop

    @classmethod
    def of(cls, opened: complex, error_per_s: float, closed: complex, targeted: bool) -> Self:
        return cls(
            frequency_hz=opened.imag / math.tau,
            damping_pct=-100 * opened.real / abs(opened),
            closed_frequency_hz=closed.imag / math.tau,
            closed_damping_pct=-100 * closed.real / abs(closed),
            targeted=targeted,
            damping_error_pct=100 * error_per_s / abs(opened),
        )


class ClosedPole(Immutable):
    """A pole in the band with the loop closed, whether it comes from the grid or from the law."""

    frequency_hz: float
    damping_pct: float
    worst_damping_pct: float  # on nine in ten of the grids that the model's errors allow, it has at least this

    @classmethod
    def of(cls, pole: complex, worst_pct: float) -> Self:
        return cls(
            frequency_hz=pole.imag / math.tau, damping_pct=-100 * pole.real / abs(pole), worst_damping_pct=worst_pct
        )


class ActuatorLoop(Immutable):
    """The loop broken at one actuator, with the others closed. The critical point is 0 dB at ±180°.

    A margin is None where the response has no crossing to limit it.
    """

    actuator: str
    unit: str
    gain_db: tuple[float, ...]
    phase_deg: tuple[float, ...]
    gain_margin_db: float | None  # up or down, whichever is less
    phase_margin_deg: float | None
    delay_margin_s: float | None
    ambient_rms: float | None  # the setpoint that ambient swings call for
    watermark_rms: float | None = None  # at the model's ambient swing
    watermark_swing_pct: float | None = None  # what it adds to the swing's rms

    @property
    def has_margins(self) -> bool:
        return (self.gain_margin_db is None or self.gain_margin_db >= LEAST_GAIN_MARGIN_DB) and (
            self.phase_margin_deg is None or self.phase_margin_deg >= LEAST_PHASE_MARGIN_DEG
        )


class Review(Immutable):
    modes: tuple[ModeChange, ...] = ()
    poles: tuple[ClosedPole, ...] = ()
    frequency_hz: tuple[float, ...]
    loops: tuple[ActuatorLoop, ...]
    data_s: float | None = None  # behind the model, unless that is a planner's
    probe: ProbeQuality | None = None

    @classmethod
    def of(
        cls,
        units: dict[str, str],
        hertz: np.ndarray,
        law: np.ndarray,
        grid: np.ndarray,
        ambient: np.ndarray | None,
    ) -> Self:
        """At each frequency, `law` is setpoints over signals, `grid` signals over setpoints with the path's delay, and
        `ambient` the signals' one-sided spectral density in open loop. `units` is by actuator, in the law's order."""
        sensitivity = np.linalg.inv(np.eye(len(units)) - law @ grid)
        rms: Sequence[float | None] = [None] * len(units)
        if ambient is not None:
            closed = sensitivity @ law
            density = np.sum(closed @ ambient * closed.conj(), axis=2).real
            rms = np.sqrt(np.trapezoid(density, hertz, axis=0)).tolist()
        loops = [
            _loop(name, unit, hertz, 1 / sensitivity[:, k, k] - 1, rms[k])
            for k, (name, unit) in enumerate(units.items())
        ]
        return cls(frequency_hz=tuple(hertz.tolist()), loops=tuple(loops))


def frequencies_hz(poles: np.ndarray, top_hz: float, count: int = 200) -> np.ndarray:
    """Evenly spread on a log scale, and closer across each sharp resonance, where a margin could hide."""
    sharp = poles[(poles.imag > 0) & (np.abs(poles.real) < 0.1 * poles.imag)]
    across = sharp.imag[:, None] + sharp.real[:, None] * np.array([-2, -1, -0.4, 0, 0.4, 1, 2])
    hertz = np.unique(np.round([*np.geomspace(LOWEST_HZ, top_hz, count), *across.ravel() / math.tau], 5))
    return hertz[(hertz >= LOWEST_HZ) & (hertz <= top_hz)]


def _loop(name: str, unit: str, hertz: np.ndarray, loop: np.ndarray, rms: float | None) -> ActuatorLoop:
    gain_db, phase = 20 * np.log10(np.maximum(np.abs(loop), 10 ** (FLOOR_DB / 20))), np.unwrap(np.angle(loop))
    real = at_zeros(loop.imag, loop.real)
    gains_db = np.abs(20 * np.log10(-real[real < -(10 ** (FLOOR_DB / 20))]))
    lags = (at_zeros(gain_db, phase) + math.pi) % math.tau  # the further lag that reaches the critical point
    return ActuatorLoop(
        actuator=name,
        unit=unit,
        gain_db=tuple(gain_db.round(2).tolist()),
        phase_deg=tuple(np.angle(loop, deg=True).round(1).tolist()),
        gain_margin_db=min(gains_db.tolist(), default=None),
        phase_margin_deg=min(np.degrees(np.minimum(lags, math.tau - lags)).tolist(), default=None),
        delay_margin_s=min((lags / (math.tau * at_zeros(gain_db, hertz))).tolist(), default=None),
        ambient_rms=rms,
    )


def at_zeros(curve: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values`, interpolated to where `curve` changes sign."""
    at = np.flatnonzero((curve[:-1] > 0) != (curve[1:] > 0))
    return values[at] + (values[at + 1] - values[at]) * curve[at] / (curve[at] - curve[at + 1])
