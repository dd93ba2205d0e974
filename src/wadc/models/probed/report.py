"""What a probe has shown, for the engineer who ran it."""

from wadc.support.immutable import Immutable


class ModeReport(Immutable):
    frequency_hz: float
    damping_pct: float
    damping_error_pct: float  # one standard deviation
    signal: str  # where it is largest


class Effect(Immutable):
    """An actuator's place in one mode, as that mode's `signal` sees it."""

    frequency_hz: float
    residue: float  # the signal's unit per second, for one unit of setpoint
    share: float  # of the strongest actuator's, with each at its limit
    phase_deg: float
    coherence: float  # near the mode, with the other actuators' response taken out


class ActuatorReport(Immutable):
    name: str
    unit: str
    identified: bool
    reason: str  # why not
    probe_rms: float
    lag_s: (
        float | None
    )  # dead time and lag together, from the path through the network; None where there is no such path
    modes: tuple[Effect, ...]


class ProbeReport(Immutable):
    """The two shares are of the swing in the last quarter of the probe, by a model that was fitted without it."""

    seconds: float
    swing_ratio: float  # in amplitude, over the ambient swing
    prediction_pct: float  # predicted a second ahead
    response_pct: float  # explained by the setpoints alone. The rest is ambient, so about 75 at a ratio of 2
    modes: tuple[ModeReport, ...]
    actuators: tuple[ActuatorReport, ...]
