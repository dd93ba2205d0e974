"""Notices a loop that does harm: a swing that it feeds, saturation that lasts, power that does not follow."""

import math
from collections.abc import Sequence

import numpy as np

from wadc.controller.design import Actuation
from wadc.controller.supervisor import Cause, Finding
from wadc.support.checkpoint import Checkpointed

BIN_S, REMEMBERED_BINS = 0.25, 64
LEAST_HOLD_S = 1.0  # the amplitude is the highest peak of this long, or of half the slowest period
AMBIENT_MEMORY_S, CLOSED_AMBIENT_MEMORY_S = 120.0, 900.0
AMBIENT_CAP = 2.0  # no swing counts for more towards the ambient amplitude than this many times it
FIRST_AMBIENT_S = 10.0
LARGE = 4.0  # over the ambient amplitude
NEGLIGIBLE_RAD_S = math.tau * 0.003  # rms; no swing below 3 mHz is large, however quiet the grid was before
CLOSED_GAIN = 0.5  # below it the loop counts as open

JUMP, JUMP_BINS = 3.0, 3  # a swing that grows so much in so short a time was struck
SUSPECT_GROWTH = 2.0
REGROWTH = 1.25  # after a failed check, beyond the amplitude that it stopped at
DRAIN_S = 0.5  # until the last setpoints have left the actuators
TIMED_GROWTH, LONGEST_CHECK_S = 1.6, 12.0  # a check lasts as long as the swing took to grow so much
STILL_GROWING, SURELY_GROWING = 1.2, 1.5
ACQUITTING_DECAY, ACQUITTING_S = 1.8, 120.0  # under control, by this much; or this long with no large swing

DECAYING, DECAYING_BINS = 0.95, 8
OFF_LIMIT_S = 2.0  # at full gain, or half the slowest period: so long off the limits ends a spell of saturation

FORGET_S = 20.0  # out of the loop. A shorter pause clears nothing, or a flaky link would hide the harm
FOLLOW_MEMORY_S = 2.0
FOLLOW_PATIENCE_S = 5.0
FOLLOW_ERROR = 0.7  # rms error over rms command: a dead actuator gives 1, a reversed one 2
WILDEST = 1e12  # of a readback's error, so that its square stays finite


class Envelope(Checkpointed):
    """The swing's amplitude, as an rms in rad/s, every BIN_S. Held peaks have no ripple at any mode's frequency."""

    STATE = {name: name for name in ("peaks", "amplitudes", "ambient", "learnt_s", "since_closed_s", "peak", "bin_s")}
    ADDED = tuple(STATE)

    def __init__(self) -> None:
        self.peaks, self.amplitudes = np.zeros((2, REMEMBERED_BINS))  # the newest last
        self.ambient = self.learnt_s = self.peak = self.bin_s = 0.0
        self.since_closed_s = math.inf

    def update(self, step_s: float, energy: float, hold_s: float, closed: bool) -> bool:
        """Returns whether there is a new amplitude. Time without data, where `energy` is zero, does not count."""
        if energy > 0:
            self.bin_s += step_s
            self.peak = max(self.peak, energy)
        if self.bin_s < BIN_S:
            return False
        self.peaks[:-1], self.amplitudes[:-1] = self.peaks[1:], self.amplitudes[1:]
        self.peaks[-1], self.peak, self.bin_s = math.sqrt(self.peak / 2), 0.0, self.bin_s - BIN_S
        self.amplitudes[-1] = amplitude = float(self.peaks[-math.ceil(hold_s / BIN_S) :].max())
        self.learnt_s += BIN_S
        if self.learnt_s > FIRST_AMBIENT_S:
            amplitude = min(amplitude, AMBIENT_CAP * self.ambient)
        share = BIN_S / min(self.learnt_s, AMBIENT_MEMORY_S)
        self.since_closed_s = 0.0 if closed else self.since_closed_s + BIN_S
        # A swing that the loop feeds slowly must not come to pass for ambient, nor must what is left of it in a pause.
        if self.since_closed_s < AMBIENT_MEMORY_S / 2 and self.learnt_s > FIRST_AMBIENT_S:
            share = BIN_S / CLOSED_AMBIENT_MEMORY_S
        self.ambient = math.sqrt((1 - share) * self.ambient**2 + share * amplitude**2)
        return True

    def growth(self, bins: int) -> float:
        """The amplitude over that of so many bins ago."""
        return self.amplitude / max(float(self.amplitudes[-1 - bins]), 1e-30)

    def seconds_to_grow(self, factor: float) -> float:
        smaller = np.flatnonzero(self.amplitudes * factor < self.amplitude)
        return BIN_S * (REMEMBERED_BINS - 1 - int(smaller.max(initial=0)))

    @property
    def amplitude(self) -> float:
        return float(self.amplitudes[-1])

    @property
    def large(self) -> bool:
        return self.amplitude > max(LARGE * self.ambient, NEGLIGIBLE_RAD_S)


class GrowthWatch(Checkpointed):
    """Tells a swing that the loop feeds from one that grows in spite of it, by opening the loop.

    Growth is summed over the time in which the loop is closed, so no pause resets it. Once a large swing has doubled,
    `check` asks for a pause. The loop fails the check if the growth stops, and trips when it fails two running.
    """

    STATE = {
        name.removeprefix("_"): name
        for name in (
            *("_grown", "_struck_s", "_checked_s", "_check_s", "_top"),
            *("_failed", "_failed_top", "_since_failing"),
        )
    }
    ADDED = tuple(STATE)

    def __init__(self, envelope: Envelope) -> None:
        self._envelope = envelope
        self._grown = 1.0  # under control, since the swing was smallest
        self._struck_s = 0.0  # left of the time in which a disturbance is still unfolding
        self._checked_s = self._check_s = 0.0  # how long the check has lasted, and is to; zero when there is none
        self._top = 0.0  # the amplitude at which the loop let go
        self._failed, self._failed_top, self._since_failing = False, 0.0, 1.0

    @property
    def check(self) -> Finding | None:
        if not self._check_s:
            return None
        return Finding(Cause.GROWTH_CHECK, "the swing grows under control: the loop is open to see whether that stops")

    def update(self, hold_s: float, closed: bool) -> Finding | None:
        """Call it with each new amplitude."""
        envelope = self._envelope
        self._struck_s = hold_s + 1.0 if envelope.growth(JUMP_BINS) > JUMP else max(self._struck_s - BIN_S, 0.0)
        if self._struck_s:
            self._grown, self._check_s = 1.0, 0.0
        elif self._check_s:
            return self._go_on_checking(hold_s)
        elif closed:
            self._grown = max(self._grown * envelope.growth(1), 1.0)
            self._since_failing *= envelope.growth(1) / ACQUITTING_DECAY ** (
                BIN_S / ACQUITTING_S * (not envelope.large)
            )
            self._failed &= self._since_failing > 1 / ACQUITTING_DECAY
            regrown = self._failed and self._grown > REGROWTH and envelope.amplitude > REGROWTH * self._failed_top
            if envelope.large and (self._grown > SUSPECT_GROWTH or regrown):
                watched_s = min(max(envelope.seconds_to_grow(TIMED_GROWTH), hold_s), LONGEST_CHECK_S)
                self._checked_s, self._check_s, self._top = 0.0, DRAIN_S + hold_s + watched_s, 0.0
        return None

    def _go_on_checking(self, hold_s: float) -> Finding | None:
        amplitude = self._envelope.amplitude
        self._checked_s += BIN_S
        if self._checked_s <= DRAIN_S + hold_s:
            self._top = max(self._top, amplitude)
        if self._checked_s < self._check_s and amplitude < SURELY_GROWING * self._top:
            return None
        self._grown, self._check_s = 1.0, 0.0
        if amplitude > STILL_GROWING * self._top:
            self._failed &= amplitude < SURELY_GROWING * self._top
            self._failed_top = amplitude
            return None
        self._failed, self._failed_top, self._since_failing = not self._failed, self._top, 1.0
        if self._failed:
            return None
        times = self._top / self._envelope.ambient
        text = f"the swing grew to {times:.0f} times ambient under control, and twice stopped growing without it"
        return Finding(Cause.GROWTH, text)


class SaturationWatch(Checkpointed):
    STATE = {"_saturated_s": "_saturated_s", "_open_s": "_open_s", "free_s": "_free_s"}
    ADDED = ("free_s",)

    def __init__(self, envelope: Envelope, max_saturation_s: float) -> None:
        self._envelope, self._max_saturation_s = envelope, max_saturation_s
        self._saturated_s = self._open_s = 0.0
        self._free_s = 0.0  # at full gain, since an actuator was last at a limit

    def update(self, step_s: float, gain: float, saturated: bool, hold_s: float) -> Finding | None:
        self._open_s = 0.0 if gain else self._open_s + step_s
        self._free_s = 0.0 if saturated else self._free_s + step_s * (gain == 1)
        if self._open_s > FORGET_S or self._free_s > max(OFF_LIMIT_S, hold_s):
            self._saturated_s = 0.0
        elif gain and (saturated or self._saturated_s):
            # To fight a large swing at their limits is what the actuators are for.
            winning = self._envelope.large and self._envelope.growth(DECAYING_BINS) < DECAYING
            self._saturated_s += step_s * (not winning)
        if not saturated or self._saturated_s < self._max_saturation_s:
            return None
        seconds, self._saturated_s = self._saturated_s, 0.0
        return Finding(Cause.SATURATION, f"at its limits for {seconds:.0f} s, and the swing does not die out")


class SwingWatch:
    """Judges the loop by the feedback signals alone: it knows neither the grid nor what the actuators deliver."""

    def __init__(self, max_saturation_s: float) -> None:
        self.envelope = Envelope()
        self.growth, self.saturation = GrowthWatch(self.envelope), SaturationWatch(self.envelope, max_saturation_s)

    def update(self, step_s: float, energy: float, gain: float, saturated: bool, slowest_hz: float) -> Finding | None:
        """`energy` is the mean square of the signals' frequencies about their centre, in (rad/s)²."""
        hold_s, closed = max(LEAST_HOLD_S, 0.5 / slowest_hz), gain >= CLOSED_GAIN
        fed = self.growth.update(hold_s, closed) if self.envelope.update(step_s, energy, hold_s, closed) else None
        return fed or self.saturation.update(step_s, gain, saturated, hold_s)

    def parts(self) -> dict[str, Checkpointed]:
        return {"envelope": self.envelope, "growth": self.growth, "swing": self.saturation}


class FollowWatch(Checkpointed):
    """Compares each actuator's readback with what its setpoints should have delivered at that moment."""

    STATE = {
        "_error_mw2": "_error_square",
        "_expected_mw2": "_expected_square",
        "_compared_s": "_compared_s",
        "_astray_s": "_astray_s",
        "astray_squares": "_astray_squares",
    }
    ADDED = ("astray_squares",)

    def __init__(self, actuations: Sequence[Actuation], tolerance_pct: float) -> None:
        self._actuations, self._tolerance = actuations, [tolerance_pct / 100 * each.maximum for each in actuations]
        self._error_square, self._expected_square, self._compared_s, self._astray_s = np.zeros((4, len(actuations)))
        self._astray_squares = np.zeros((len(actuations), 2))  # of the whole error and the command, summed while astray

    def compare(self, actuator: int, at_s: float, expected: float, delivered: float) -> Finding | None:
        elapsed_s, self._compared_s[actuator] = at_s - self._compared_s[actuator], at_s
        if not 0 < elapsed_s < FORGET_S:  # the first readback of a spell in the loop
            self._error_square[actuator] = self._expected_square[actuator] = self._astray_s[actuator] = 0.0
            self._astray_squares[actuator] = 0.0
            return None
        elapsed_s = min(elapsed_s, FOLLOW_MEMORY_S / 4)
        share = elapsed_s / FOLLOW_MEMORY_S
        allowed = max(FOLLOW_ERROR * math.sqrt(self._expected_square[actuator]), self._tolerance[actuator])
        # Capped, so that one wild readback is forgotten before the patience ends.
        error = min(abs(delivered - expected), 4 * allowed)
        self._error_square[actuator] += share * (error**2 - self._error_square[actuator])
        self._expected_square[actuator] += share * (expected**2 - self._expected_square[actuator])
        if self._error_square[actuator] <= allowed**2:
            self._astray_s[actuator] = self._astray_squares[actuator] = 0.0
            return None
        self._astray_s[actuator] += elapsed_s
        self._astray_squares[actuator] += elapsed_s * np.square([min(abs(delivered - expected), WILDEST), expected])
        if self._astray_s[actuator] < FOLLOW_PATIENCE_S:
            return None
        self._compared_s[actuator] = 0.0
        rms, asked = np.sqrt(self._astray_squares[actuator] / self._astray_s[actuator])
        name, unit = self._actuations[actuator].name, self._actuations[actuator].unit
        text = f"{name} does not follow: {rms:.3g} {unit} rms off a command of {asked:.3g} {unit} rms"
        return Finding(Cause.NOT_FOLLOWING, text)
