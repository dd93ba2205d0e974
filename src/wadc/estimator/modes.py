"""An oscillation of the grid, and the limits that make it critical."""

import cmath
import math
from dataclasses import dataclass, field
from typing import Any

SETTLING_TIME_CONSTANTS = 4.0  # to within 2 %
Z_90 = 1.645  # standard deviations on either side of a 90 % interval


@dataclass(frozen=True)
class Limits:
    """A natural mode inside `band_hz` is critical when it misses either limit."""

    min_damping_pct: float = 10.0
    max_settling_s: float = 10.0
    band_hz: tuple[float, float] = (0.1, 1.0)

    def target_pct(self, frequency_hz: float) -> float | None:
        """The damping that meets both limits: a slow mode needs more to settle in time. None outside the band."""
        if not self.band_hz[0] <= frequency_hz <= self.band_hz[1]:
            return None
        decay = SETTLING_TIME_CONSTANTS / self.max_settling_s
        return max(self.min_damping_pct, 100 * decay / math.hypot(decay, math.tau * frequency_hz))


DEFAULT_LIMITS = Limits()


@dataclass(frozen=True)
class Mode:
    """The pole λ = −η + j·2π·frequency_hz, with damping ζ = η/|λ|."""

    frequency_hz: float
    damping_pct: float
    damping_interval_pct: tuple[float, float]  # holds the true damping nine times in ten
    kind: str = "natural"  # or "forced"
    amplitude: float = 0.0  # rms on `channel`, in `unit`
    shape: dict[str, complex] = field(default_factory=dict)  # by channel; 1 on `channel`
    participation: dict[str, float] = field(default_factory=dict)  # shares of the swing's energy; they sum to 1
    time_s: float = 0.0  # the end of the data that it was estimated from
    valid: bool = True  # false when the interval is too wide to act on
    id: str = ""  # holds while the mode drifts
    source: str | None = None  # of a forced oscillation: the likeliest bus or terminal
    closed_loop_damping_pct: float | None = None
    channel: str = ""  # where it is largest
    unit: str = ""
    frequency_error_hz: float = 0.0  # one standard deviation
    source_metered: bool = True  # false when `source` is only the nearest to it that the data shows
    targeted: bool = False  # a design damps it, so it stays critical until its interval clears the limits
    ringdown_s: float | None = None  # in a recording's list of modes: the start of the ringdown that it is taken from

    @classmethod
    def from_pole(cls, pole: complex, decay_error: float = 0.0, **details: Any) -> "Mode":
        """`decay_error` is the standard deviation of the pole's real part, in 1/s."""
        damping_pct = -100 * pole.real / abs(pole)
        half_width_pct = 100 * Z_90 * decay_error / abs(pole)
        interval_pct = (float(damping_pct - half_width_pct), float(damping_pct + half_width_pct))
        return cls(float(abs(pole.imag) / math.tau), float(damping_pct), interval_pct, **details)

    @property
    def pole(self) -> complex:
        ratio = max(-0.999999, min(0.999999, self.damping_pct / 100))
        angular_rad_s = math.tau * self.frequency_hz
        return complex(-ratio * angular_rad_s / math.sqrt(1 - ratio**2), angular_rad_s)

    @property
    def settling_s(self) -> float:
        """Infinite for an oscillation that does not die out."""
        decay = -self.pole.real
        return SETTLING_TIME_CONSTANTS / decay if decay > 0 and self.kind == "natural" else math.inf

    @property
    def source_text(self) -> str:
        """Where a forced oscillation comes from, in words; empty if that is not known."""
        if not self.source:
            return ""
        return f"likely from {self.source}" if self.source_metered else f"source not metered, nearest is {self.source}"

    def is_critical(self, limits: Limits = DEFAULT_LIMITS) -> bool:
        """Whether feedback should damp it. A forced oscillation never is: its cure is at its source."""
        in_band = limits.band_hz[0] <= self.frequency_hz <= limits.band_hz[1]
        weak = self.damping_pct < limits.min_damping_pct or self.settling_s > limits.max_settling_s
        return bool(self.kind == "natural" and ((in_band and weak) or self.targeted))

    def to_json(self, limits: Limits = DEFAULT_LIMITS) -> dict[str, Any]:
        described = {
            "id": self.id,
            "kind": self.kind,
            "frequency_hz": json_number(self.frequency_hz),
            "frequency_error_hz": json_number(self.frequency_error_hz),
            "damping_pct": json_number(self.damping_pct),
            "damping_interval_pct": [json_number(end) for end in self.damping_interval_pct],
            "settling_s": json_number(self.settling_s),
            "critical": self.is_critical(limits),
            "closed_loop_damping_pct": json_number(self.closed_loop_damping_pct),
            "valid": bool(self.valid),
            "time_s": json_number(self.time_s),
            "amplitude": json_number(self.amplitude),
            "unit": self.unit,
            "channel": self.channel,
            "shape": {
                name: {
                    "magnitude": round(abs(complex(part)), 4),
                    "angle_deg": round(math.degrees(cmath.phase(part)), 1),
                }
                for name, part in self.shape.items()
                if cmath.isfinite(part)
            },
            "participation": {
                name: round(float(share), 4) for name, share in self.participation.items() if math.isfinite(share)
            },
        }
        if self.kind == "forced":
            described |= {"source": self.source, "source_metered": bool(self.source and self.source_metered)}
        return described


def is_narrow(low_pct: float, high_pct: float, damping_pct: float) -> bool:
    """Whether an interval of damping is narrow enough to act on."""
    return bool(high_pct - low_pct <= max(8.0, 1.2 * abs(damping_pct)))


def json_number(number: float | None) -> float | None:
    """JSON has neither NaN nor infinity."""
    return float(number) if number is not None and math.isfinite(number) else None
