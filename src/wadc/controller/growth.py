"""Tells a swing that the loop feeds from one that grows in spite of it, by opening the loop."""

import math
from typing import NamedTuple

import numpy as np

from wadc.controller.supervisor import Cause, Finding
from wadc.support.checkpoint import Checkpointed

BIN_S, REMEMBERED_BINS = 0.25, 64
AMBIENT_MEMORY_S, DRIVEN_AMBIENT_MEMORY_S = 120.0, 900.0
AMBIENT_CAP = 2.0  # no swing counts for more towards the ambient amplitude than this many times it
UNDAMPED = 1.5  # the ambient amplitude without the loop over that with it, about
FIRST_AMBIENT_S = 10.0
STIRRED, LARGE = 2.0, 3.0  # over the ambient amplitude
NEGLIGIBLE_RAD_S = math.tau * 0.002  # rms; no swing below 2 mHz is large, however quiet the grid was before

JUMP, JUMP_BINS = 4.0, 3  # a swing that grows so much in so short a time was struck
KICK = 1.3  # so was one that grows by this, and by far less in the period around
SUSPECT_GROWTH, REGROWTH = 2.0, 1.5  # before a first check, and after a failed one
DOUBTFUL_GROWTH = 5.0  # more than an ambient swing gains by chance
# A steady growth, on a logarithmic scale: a kick has most of it in one step, and a forcing bulges as it levels off.
STEADY_GROWTH, LEAST_STEADY_S, MOST_STEP, MOST_BULGE = 4.0, 4.0, 0.4, 0.3

DRAIN_S = 0.5  # until the last setpoints have left the actuators
TIMED_GROWTH, LONGEST_WATCH_S = 1.6, 12.0  # a check lasts at least as long as the swing took to grow so much
STILL_GROWING, SURELY_GROWING = 1.2, 1.5
QUIET, LONGEST_WAIT_S = 1.5, 20.0  # no check waits for a swing to fall further over ambient, or for longer
LONG_CHECK_S, DIED_AWAY = 30.0, 0.6
FALLING_BY_S, FALLING = 6.5, 0.9  # a check is no long one if the swing has not begun to fall by then
PROMPT_S, PROMPT_DIP = 6.0, 0.75  # a swing that grows again so soon after a failed check is hardly chance
DAMPED_DOWN = 1.8  # a swing that falls so far under control speaks for the loop
RECORD_S = 120.0  # under control, for which that counts, and a failed check too


class View(NamedTuple):
    """What follows from how much of the rotors' swing the signals show."""

    ceiling: float  # over ambient: a check ends with room for the next one to begin below it
    rebound: float  # a swing that grows by more once the loop is open needs the loop
    most_failures: int  # of checks; one fewer if the swing comes back promptly for the last, and then dies away


# Buses may show a third of the swing, and more of it once the loop lets go of the part that they see.
ROTORS, BUSES = View(12.0, SURELY_GROWING, 3), View(6.0, 2.0, 4)


class Envelope(Checkpointed):
    """The swing's amplitude, as an rms in rad/s, every BIN_S. Held peaks have no ripple at any mode's frequency."""

    STATE = {name: name for name in ("peaks", "amplitudes", "ambient", "learnt_s", "since_driven_s", "peak", "bin_s")}
    ADDED = tuple(STATE)

    def __init__(self) -> None:
        self.peaks, self.amplitudes = np.zeros((2, REMEMBERED_BINS))  # the newest last
        self.ambient = self.learnt_s = self.peak = self.bin_s = 0.0
        self.since_driven_s = math.inf

    def update(self, step_s: float, energy: float, hold_s: float, driven: bool) -> bool:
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
            amplitude = min(amplitude * (UNDAMPED if driven else 1.0), AMBIENT_CAP * self.ambient)
        share = BIN_S / min(self.learnt_s, AMBIENT_MEMORY_S)
        self.since_driven_s = 0.0 if driven else self.since_driven_s + BIN_S
        # What a probe or the loop adds to the swing must not come to pass for ambient, nor what is left of it after.
        if self.since_driven_s < AMBIENT_MEMORY_S / 2 and self.learnt_s > FIRST_AMBIENT_S:
            share = BIN_S / DRIVEN_AMBIENT_MEMORY_S
        self.ambient = math.sqrt((1 - share) * self.ambient**2 + share * amplitude**2)
        return True

    def growth(self, bins: int) -> float:
        """The amplitude over that of so many bins ago."""
        return self.amplitude / max(float(self.amplitudes[-1 - bins]), 1e-30)

    def seconds_to_grow(self, factor: float) -> float:
        smaller = np.flatnonzero(self.amplitudes * factor < self.amplitude)
        return BIN_S * (REMEMBERED_BINS - 1 - int(smaller.max(initial=0)))

    def was_kicked(self, span_s: float) -> bool:
        """Whether one step holds over two thirds of the growth in that span, on a logarithmic scale."""
        recent = np.maximum(self.amplitudes[-1 - round(span_s / BIN_S) :], 1e-30)
        step = float(np.max(recent[JUMP_BINS:] / recent[:-JUMP_BINS]))
        return step > KICK and step**1.5 > recent.max() / recent.min()

    def grew_steadily(self, hold_s: float) -> bool:
        """Whether it has just grown by STEADY_GROWTH at one pace, as only an instability does."""
        bins = round(self.seconds_to_grow(STEADY_GROWTH) / BIN_S)
        if bins * BIN_S < max(LEAST_STEADY_S, 2 * hold_s) or self.growth(bins) < STEADY_GROWTH:
            return False
        course, step = np.log(self.amplitudes[-1 - bins :] + 1e-30), math.ceil(hold_s / BIN_S)
        course = (course - course[0]) / (course[-1] - course[0])
        bulge = course - np.linspace(0, 1, len(course))
        return bool(np.max(course[step:] - course[:-step]) < MOST_STEP and bulge.max() < MOST_BULGE)

    @property
    def amplitude(self) -> float:
        return float(self.amplitudes[-1])

    @property
    def stirred(self) -> bool:
        return self.amplitude > STIRRED * self.ambient

    @property
    def large(self) -> bool:
        return self.amplitude > max(LARGE * self.ambient, NEGLIGIBLE_RAD_S)


class GrowthWatch(Checkpointed):
    """Growth is summed over the time in which the loop is closed, so no pause resets it.

    Once a large swing has doubled, `check` asks for a pause, and the loop fails the check if the growth then stops.
    It stays open until the swing has fallen, so that one check after another does not drive the swing up. A check that
    may trip it is a long one, in which the swing must die away, as a forced oscillation does not.
    """

    STATE = {
        "grown": "_grown",
        "struck_s": "_struck_s",
        "closed_s": "_closed_s",
        "peak": "_peak",
        "vouched_s": "_vouched_s",
        "failed_s": "_failed_s",
        "failures": "_failures",
        "checked_s": "_checked_s",
        "check_s": "_check_s",
        "long": "_long",
        "top": "_top",
        "safe": "_safe",
        "left": "_left",
        "tried_s": "_tried_s",
        "kicked": "_kicked",
    }
    ADDED = tuple(STATE)

    def __init__(self, envelope: Envelope, view: View) -> None:
        self._envelope, self._view = envelope, view
        self._grown = 1.0  # under control, since the swing was smallest
        self._struck_s = 0.0  # left of the time in which a disturbance is still unfolding
        self._closed_s = 0.0  # since the loop was last open
        self._peak = 0.0  # the highest amplitude that has grown under control, and has not been damped down yet
        self._vouched_s = self._failed_s = 0.0  # left of RECORD_S
        self._failures = 0
        self._checked_s = self._check_s = 0.0  # how long the check has lasted, and must; zero when there is none
        self._long = self._kicked = False
        self._tried_s = 0.0
        self._top = self._safe = 0.0  # the amplitude that the loop left, and that at which it may close again
        self._left = 0.0  # the amplitude at the end of the last check

    @property
    def check(self) -> Finding | None:
        if not self._check_s:
            return None
        return Finding(Cause.GROWTH_CHECK, "the swing grew under control: the loop is open to see whether that stops")

    @property
    def doubtful(self) -> bool:
        """Whether the record is against the loop, short of a trip."""
        return self._grown > DOUBTFUL_GROWTH or self._failures > 0

    def update(self, hold_s: float, closed: bool) -> Finding | None:
        """Call it with each new amplitude."""
        envelope = self._envelope
        self._closed_s = (self._closed_s + BIN_S) * closed
        jumps, unfolding_s = envelope.stirred and envelope.growth(JUMP_BINS) > JUMP, hold_s + 1.0
        again = jumps and 0 < self._struck_s < unfolding_s
        self._struck_s = unfolding_s if jumps else max(self._struck_s - BIN_S, 0.0)
        if again and closed:  # a disturbance strikes once: this is a swing that multiplies with each crest
            self._struck_s = 0.0
            self._begin_check(hold_s, long=False)
        elif self._struck_s:
            self._grown, self._check_s = 1.0, 0.0
        elif self._check_s:
            return self._go_on_checking(hold_s)
        elif closed:
            self._keep_record()
            if self._is_suspect(hold_s):
                self._begin_check(hold_s, long=self._came_back_promptly() or self._is_plainly_unstable(hold_s))
        else:
            if envelope.since_driven_s <= DRAIN_S + hold_s:
                self._grown *= max(envelope.growth(1), 1.0)
            self._peak = min(self._peak, envelope.amplitude)
        return None

    def _keep_record(self) -> None:
        envelope = self._envelope
        self._grown, self._tried_s = max(self._grown * envelope.growth(1), 1.0), self._tried_s + BIN_S
        if not envelope.large:
            self._vouched_s, self._failed_s = max(self._vouched_s - BIN_S, 0.0), max(self._failed_s - BIN_S, 0.0)
        if self._grown > SURELY_GROWING:
            self._peak = max(self._peak, envelope.amplitude)
        if self._peak > max(DAMPED_DOWN * envelope.amplitude, STIRRED * envelope.ambient):
            self._vouched_s, self._failed_s, self._peak = RECORD_S, 0.0, 0.0
        if not self._failed_s:
            self._failures = 0

    def _is_suspect(self, hold_s: float) -> bool:
        envelope = self._envelope
        regrown = self._failures > 0 and self._grown > REGROWTH and envelope.amplitude > REGROWTH * self._left
        growing = envelope.large and envelope.growth(1) > 1 and (self._grown > SUSPECT_GROWTH or regrown)
        return growing and not envelope.was_kicked(2 * hold_s + 1.0)

    def _came_back_promptly(self) -> bool:
        dipped = self._envelope.amplitude / self._grown < PROMPT_DIP * self._left
        return self._failures >= self._view.most_failures - 2 and self._tried_s < PROMPT_S and not dipped

    def _is_plainly_unstable(self, hold_s: float) -> bool:
        """Where swings have lately come and gone under control, the loads may just be noisier."""
        envelope = self._envelope
        unbroken = self._closed_s >= envelope.seconds_to_grow(STEADY_GROWTH)
        return unbroken and not self._vouched_s and envelope.grew_steadily(hold_s)

    def _begin_check(self, hold_s: float, long: bool) -> None:
        envelope = self._envelope
        watched_s = min(max(envelope.seconds_to_grow(TIMED_GROWTH), hold_s), LONGEST_WATCH_S)
        self._checked_s, self._check_s, self._top, self._long = 0.0, DRAIN_S + hold_s + watched_s, 0.0, long
        self._safe = envelope.ambient * max(
            self._view.ceiling / max(envelope.growth(round(2 / BIN_S)), REGROWTH**2), QUIET
        )

    def _go_on_checking(self, hold_s: float) -> Finding | None:
        envelope, amplitude = self._envelope, self._envelope.amplitude
        self._checked_s += BIN_S
        if self._checked_s <= DRAIN_S + hold_s:
            self._top = max(self._top, amplitude)
        if self._checked_s == DRAIN_S:  # the rise that began the check is complete only now
            self._kicked = envelope.was_kicked(2 * hold_s + 1.0)
            self._long = self._long and not self._kicked
        if self._checked_s == FALLING_BY_S and amplitude > FALLING * self._top:
            self._long = False
        needed = amplitude >= self._view.rebound * self._top
        end_s = LONG_CHECK_S if self._long else LONGEST_WAIT_S if amplitude > self._safe else self._check_s
        if self._checked_s < end_s and not needed:
            return None
        self._grown, self._check_s, self._peak, self._left, self._tried_s = 1.0, 0.0, 0.0, amplitude, 0.0
        if needed:
            self._vouched_s, self._failed_s = RECORD_S, 0.0
        elif amplitude <= STILL_GROWING * self._top and not self._kicked:
            self._failed_s, self._failures = RECORD_S, self._failures + 1
            if self._long and math.sqrt(np.mean(envelope.amplitudes**2)) < DIED_AWAY * self._top:
                return self._trip("died away without it")
            if self._failures >= self._view.most_failures:
                return self._trip(f"stopped growing without it {self._failures} times")
        return None

    def _trip(self, how: str) -> Finding:
        self._failed_s, times = 0.0, self._top / self._envelope.ambient
        return Finding(Cause.GROWTH, f"the swing grew to {times:.1f} times ambient under control, and {how}")
