"""The growth checks and the hold-off, on a swing whose amplitude follows a plain rule."""

import math

import numpy as np
import pytest

from wadc.controller.supervision.growth import BUSES, ROTORS
from wadc.controller.supervision.harm import SwingWatch
from wadc.controller.supervision.supervisor import Cause, Finding, Supervisor

STEP_S, AMBIENT_RAD_S, HERTZ = 0.05, 0.01, 0.4


class Swing:
    """One mode. Its amplitude is over ambient, and grows at one rate under control and at another without."""

    def __init__(self, view, closed_per_s, open_per_s, seed=0):
        self.watch, self.rates_per_s = SwingWatch(15, view), {True: closed_per_s, False: open_per_s}
        self.random, self.shown = np.random.default_rng(seed), lambda: 1.0
        self.time_s, self.open_s, self.amplitude, self.most = self.random.uniform(0, 1 / HERTZ), 0.0, 1.0, 1.0
        self.trip = None
        for _ in range(round(20 / STEP_S)):
            self.step(closed=False)
        self.open_s = 0.0

    def step(self, closed):
        self.time_s += STEP_S
        self.open_s = 0.0 if closed else self.open_s + STEP_S
        speed = AMBIENT_RAD_S * self.amplitude * self.shown() * self.random.normal(1, 0.01)
        energy = 2 * (speed * math.sin(math.tau * HERTZ * self.time_s)) ** 2
        self.trip = self.trip or self.watch.update(STEP_S, energy, float(closed), False, False, HERTZ)

    def run(self, seconds):
        """Returns how long the loop was open."""
        opened_s = 0.0
        for _ in range(round(seconds / STEP_S)):
            closed = not (self.trip or self.watch.growth.check)
            self.amplitude = max(self.amplitude * math.exp(STEP_S * self.rates_per_s[closed]), 0.6)
            self.most, opened_s = max(self.most, self.amplitude), opened_s + STEP_S * (not closed)
            self.step(closed)
        return opened_s


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("view", "closed_per_s", "open_per_s", "most"),
    [(BUSES, 0.5, -0.1, 10), (BUSES, 0.9, -0.1, 15), (ROTORS, 0.35, -0.01, 25)],
)
def test_a_fast_growth_does_not_climb_from_check_to_check(view, closed_per_s, open_per_s, most, seed):
    swing = Swing(view, closed_per_s, open_per_s, seed)
    swing.run(200)
    assert swing.trip.cause == "growth" and swing.most < most


def test_a_swing_that_jumps_with_each_crest_is_no_disturbance():
    swing = Swing(ROTORS, 1.4, -0.3)
    swing.run(200)
    assert swing.trip.cause == "growth"


def test_a_swing_that_the_loop_hides_from_the_buses_does_not_speak_for_it():
    swing = Swing(BUSES, 0.05, -0.08)
    swing.shown = lambda: 1.0 if swing.open_s > 2.5 else 0.5
    swing.run(300)
    assert swing.trip.cause == "growth" and swing.most < 10


@pytest.mark.parametrize("view", [ROTORS, BUSES])
def test_a_grid_that_is_unstable_without_the_loop_keeps_it(view):
    swing = Swing(view, 0.3, 0.1)
    swing.run(9)
    swing.rates_per_s[True] = -0.4
    assert 0 < swing.run(60) < 15 and not swing.trip and swing.amplitude < 1


@pytest.mark.parametrize("size", [1.6, 3, 5, 50])
def test_kicks_on_a_lasting_swing_pause_nothing(size):
    swing = Swing(ROTORS, 0.3, -0.1)
    swing.run(3)
    for _ in range(4):
        swing.rates_per_s[True] = 0.0
        assert not swing.run(6 - swing.time_s % (0.5 / HERTZ) + 0.85)
        swing.amplitude *= size
        swing.rates_per_s[True] = -math.log(size) / 8
        assert not swing.run(8)


@pytest.mark.parametrize("period_s", [9, 10, 11])
def test_a_beat_that_goes_on_without_the_loop_trips_nothing(period_s):
    swing = Swing(ROTORS, 0.0, 0.0)
    swing.shown = lambda: 3 - 1.8 * math.cos(math.tau * (swing.time_s - 20) / period_s)
    assert swing.run(60) and not swing.trip


def pauses_until_held_off(every_s, doubtful, crashes):
    def started():
        return Supervisor("control", start_armed=True, resume_s=2, ramp_s=3)

    supervisor = started()
    for pauses in range(1, 21):
        for _ in range(every_s):
            supervisor.follow_swing(False, False, doubtful)
            supervisor.update(1.0, None, True)
        if crashes:
            memory, supervisor = supervisor.memory(), started()
            supervisor.recall(memory)
        else:
            supervisor.update(0.0, Finding(Cause.STALE, "no frames"), True)
        if supervisor.held_off:
            return pauses
    return None


@pytest.mark.parametrize("crashes", [False, True])
@pytest.mark.parametrize(("every_s", "doubtful", "pauses"), [(20, False, 11), (45, False, None), (45, True, 3)])
def test_minutes_of_pauses_hold_a_loop_off_and_sooner_if_its_swing_grows(every_s, doubtful, pauses, crashes):
    assert pauses_until_held_off(every_s, doubtful, crashes) == pauses
