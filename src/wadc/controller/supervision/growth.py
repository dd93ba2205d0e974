"""Tells a swing that the loop feeds from one that grows in spite of it, by opening the loop."""

import math
from typing import NamedTuple

import numpy as np

from wadc.controller.supervision.supervisor import Cause, Finding
from wadc.controller.supervision.swing import BIN_S, STEADY_GROWTH, STIRRED, SwingMonitor
from wadc.support.checkpoint import Checkpointed

SUSPECT_GROWTH, REGROWTH = 2.0, 1.5  # before a check, and beyond where a failed one left the swing
DOUBTFUL_GROWTH = 5.0  # more than an ambient swing often gains by chance
ONSET_S, RISING = 1.5, 1.1  # a swing that rises so soon after the loop has closed was rising without it
PROMPT_DIP = 0.75  # a swing that first falls further under control has not come back promptly
DAMPED_DOWN = 1.8  # a swing that rises and then falls so far under control speaks for the loop
RECORD_S = 120.0  # under control, for which that counts, and a failed check too

DRAIN_S = 0.5  # until the last setpoints have left the actuators
TIMED_GROWTH, LONGEST_WATCH_S = 1.6, 12.0  # a check lasts at least as long as the swing took to grow so much
STILL_GROWING, SURELY_GROWING, FALLING = 1.2, 1.5, 0.9
QUIET = 1.5  # over the ambient amplitude: no check waits for a swing to fall further
LONGEST_WAIT_S, LONGEST_FALL_S = 20.0, 40.0  # for a swing that stays, and for one that falls
LONG_CHECK_S, FALLING_BY_S, BEAT_S, DIED_AWAY = 30.0, 6.5, 5.0, 0.6


class View(NamedTuple):
    """What follows from how much of the rotors' swing the signals show."""

    ceiling: float  # over the ambient amplitude: a check ends with room for the next one to begin below it
    rebound: float  # a swing that grows by more once the loop is open needs the loop
    prompt_s: float  # a swing that comes back so soon after a failed check earns a long one
    most_failures: int  # or one fewer, with the swing above the ceiling


ROTORS = View(ceiling=10.0, rebound=SURELY_GROWING, prompt_s=6.0, most_failures=3)
# Buses may show a third of the swing. They also see the actuators, so any opening or closing changes what they show.
BUSES = View(ceiling=6.0, rebound=2.0, prompt_s=0.0, most_failures=4)


class GrowthWatch(Checkpointed):
    """Growth is summed over the time in which the loop is closed, so no pause resets it.

    Once a large swing has doubled, `check` asks for a pause, and the loop fails the check if the growth then stops.
    The pause lasts until the swing has fallen, so that it does not climb from one check to the next. The loop trips on
    failing several checks, or one long one in which the swing dies away, as a forced oscillation does not.
    """

    STATE = (
        "_grown",
        "_struck_s",
        "_closed_s",
        "_peak",
        "_vouched_s",
        "_failed_s",
        "_failures",
        "_left",
        "_tried_s",
        "_checked_s",
        "_check_s",
        "_long",
        "_excused",
        "_top",
        "_safe",
    )
    ADDED = STATE

    def __init__(self, envelope: SwingMonitor, view: View) -> None:
        self._envelope, self._view = envelope, view
        self._grown = 1.0  # under control, since the swing was smallest
        self._struck_s = 0.0  # left of the time in which a disturbance is still unfolding
        self._closed_s = 0.0  # since the loop was last open

        self._peak = 0.0  # the highest amplitude that has grown under control, and has not been damped down yet
        self._vouched_s = self._failed_s = 0.0  # left of RECORD_S
        self._failures = 0
        self._left = self._tried_s = 0.0  # the amplitude at the end of the last check, and the time closed since

        self._checked_s = self._check_s = 0.0  # how long the check has lasted, and must; zero when there is none
        self._long = self._excused = False  # it may trip the loop by itself; the growth had another cause
        self._top = self._safe = 0.0  # the amplitude that the loop left, and that at which it may close again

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
        envelope, unfolding_s = self._envelope, hold_s + 1.0
        jumps = envelope.jumps and not (self._check_s and self._checked_s < DRAIN_S)  # else it began the check
        jumps_again = jumps and 0 < self._struck_s < unfolding_s
        self._struck_s = unfolding_s if jumps else max(self._struck_s - BIN_S, 0.0)
        self._closed_s = self._closed_s + BIN_S if closed else 0.0
        if jumps_again and closed:  # a disturbance strikes once: this swing multiplies with each crest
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
            if envelope.since_driven_s <= DRAIN_S + hold_s:  # the crest that the loop fed last comes after it opens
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
        crested = envelope.growth(2) > 1 and envelope.growth(1) < SURELY_GROWING  # a steep rise is judged once it ends
        growing = envelope.large and crested and (self._grown > SUSPECT_GROWTH or regrown)
        return growing and not envelope.was_kicked(hold_s)

    def _came_back_promptly(self) -> bool:
        dipped = self._envelope.amplitude / self._grown < PROMPT_DIP * self._left
        return self._failures > 0 and self._tried_s < self._view.prompt_s and not dipped

    def _is_plainly_unstable(self, hold_s: float) -> bool:
        """Where swings have lately come and gone under control, the loads may just be noisier."""
        unbroken = self._closed_s >= self._envelope.seconds_to_grow(STEADY_GROWTH)
        return unbroken and not self._vouched_s and self._envelope.grew_steadily(hold_s)

    def _begin_check(self, hold_s: float, long: bool) -> None:
        envelope = self._envelope
        watched_s = min(max(envelope.seconds_to_grow(TIMED_GROWTH), hold_s), LONGEST_WATCH_S)
        if self._failures + 1 >= self._view.most_failures:
            watched_s = LONGEST_WAIT_S
        self._checked_s, self._check_s, self._top = 0.0, DRAIN_S + hold_s + watched_s, 0.0
        self._long, self._excused = long, self._closed_s < ONSET_S and envelope.growth(round(ONSET_S / BIN_S)) > RISING
        # The next check takes about 2 s of the same growth to begin. Each failure asks for more room.
        room = max(envelope.growth(round(2 / BIN_S)), REGROWTH**2) * (1 + self._failures)
        self._safe = envelope.ambient * max(self._view.ceiling / room, QUIET)

    def _go_on_checking(self, hold_s: float) -> Finding | None:
        envelope, amplitude = self._envelope, self._envelope.amplitude
        self._checked_s += BIN_S
        if self._checked_s <= DRAIN_S + hold_s:
            self._top = max(self._top, amplitude)
        if self._checked_s == DRAIN_S:  # only now is the rise that began the check complete
            self._excused = self._excused or envelope.was_kicked(hold_s)
        if self._checked_s > FALLING_BY_S and envelope.large:  # a beat comes back without the loop
            self._excused = self._excused or envelope.growth(round(BEAT_S / BIN_S)) > SUSPECT_GROWTH
        falls, needs_loop = amplitude < FALLING * self._top, amplitude >= self._view.rebound * self._top
        if self._excused or (self._checked_s == FALLING_BY_S and not falls):
            self._long = False
        wait_s = 0.0 if amplitude <= self._safe else LONGEST_FALL_S if falls else LONGEST_WAIT_S
        if not needs_loop and self._checked_s < (LONG_CHECK_S if self._long else max(self._check_s, wait_s)):
            return None
        self._grown, self._left, self._check_s, self._peak, self._tried_s = 1.0, amplitude, 0.0, 0.0, 0.0
        if needs_loop:
            self._vouched_s, self._failed_s = RECORD_S, 0.0
        elif amplitude <= STILL_GROWING * self._top and not self._excused:
            return self._fail()
        return None

    def _fail(self) -> Finding | None:
        self._failed_s, self._failures = RECORD_S, self._failures + 1
        times = self._top / self._envelope.ambient
        if self._long and math.sqrt(np.mean(self._envelope.amplitudes**2)) < DIED_AWAY * self._top:
            how = "died away without it"
        elif self._failures + (times > self._view.ceiling) >= self._view.most_failures:
            how = f"{self._failures} times stopped growing without it"
        else:
            return None
        self._failed_s, self._failures = 0.0, 0
        return Finding(Cause.GROWTH, f"the swing grew to {times:.1f} times ambient under control, and {how}")
