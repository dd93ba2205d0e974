"""The whole gateway in simulated time, with faults that no readback and no flag shows."""

import copy
from collections import deque
from functools import cache
from itertools import cycle

import numpy as np
import pytest

from wadc.controller.runtime.design import Actuation
from wadc.controller.runtime.watermark import CREST, Watermark, WatermarkPlayer
from wadc.controller.supervision.diagnosis import Diagnosis, diagnose
from wadc.controller.supervision.evidence import Gains
from wadc.controller.supervision.supervisor import Cause
from wadc.controller.supervision.swaps import swapped_signals
from wadc.emulator.grids import load_grid
from wadc.emulator.plants import Conditions, Forcing, LinearPlant
from wadc.gateway.loop.pipeline import Command, Pipeline
from wadc.gateway.simulation import Offline, site_for

RATE = 25


class Faulty:
    """Between the actuators and the grid. They report that they did as they were told."""

    def __init__(self, plant):
        self.plant, self.rate_hz, self.delivered_mw = plant, plant.rate_hz, np.zeros(len(plant.delivered))
        self.gains, self.late_frames, self.sent = np.ones(len(plant.delivered)), 0, deque(maxlen=RATE)

    def step(self, setpoints):
        self.sent.append(setpoints)
        self.delivered_mw = self.delivered_mw + (setpoints - self.delivered_mw) * -np.expm1(-1 / RATE / 0.05)
        return self.plant.step(self.gains * self.sent[-1 - self.late_frames])


@cache
def _closed(kind):
    grid = load_grid("two-area-field" if kind == "field" else "two-area")
    names = [each.name for each in grid.actuators]
    limits = {"HVDC": 100, "BATTERY": 100} if kind == "field" else dict.fromkeys(names, 29)
    actuations = [Actuation(name, -mw, mw, 0.05) for name, mw in limits.items()]
    tables = {"estimator": {"window_s": 150, "period_s": 20}, "control": {"max_settling_s": 30, "max_generators": 2}}
    site = site_for([] if kind == "field" else grid.machines, actuations, **tables)
    plant = Faulty(LinearPlant(grid, Conditions(rate_hz=RATE), 0))
    loop = Offline(site, plant, 50, plant_names=grid.stations, plant_actuators=names)
    loop.history(150)
    loop.run(3)
    if kind == "field":
        loop.identify(40)
    loop.run(30)
    assert loop.pipeline.supervisor.state == "active"
    return loop


def closed(kind):
    loop = copy.deepcopy(_closed(kind))
    faults = []
    loop.on_assessment = lambda assessment: faults.extend(filter(None, [assessment.fault]))
    return loop, faults


def run_until(loop, holds, seconds):
    for _ in range(seconds):
        if holds():
            return True
        loop.run(1)
    return False


def column(loop, name):
    return [each.name for each in loop.plant.plant.grid.actuators].index(name)


@pytest.mark.parametrize("kind", ["field", "generators"])
def test_a_reversal_trips_and_is_named(kind):
    loop, faults = closed(kind)
    loop.plant.gains[column(loop, loop.pipeline.in_loop[0])] = -1
    assert run_until(loop, lambda: faults, 20)
    assert loop.pipeline.supervisor.cause == "reversed" and faults[0].actuators[0] in loop.assessment.design.actuators


@pytest.mark.parametrize("kind", ["field", "generators"])
def test_a_dead_actuator_is_replaced_until_someone_arms(kind):
    loop, _ = closed(kind)
    supervisor, dead = loop.pipeline.supervisor, loop.pipeline.in_loop[0]
    loop.plant.gains[column(loop, dead)] = 0
    assert run_until(loop, lambda: supervisor.taken_out, 30)
    assert {name: fault.cause for name, fault in supervisor.taken_out.items()} == {dead: "dead"}
    assert run_until(loop, lambda: supervisor.state == "active", 15) and dead not in loop.pipeline.in_loop
    heir = Pipeline(loop.site, RATE)
    heir.recall(loop.pipeline.memory())
    assert heir.supervisor.taken_out == supervisor.taken_out
    loop.command(Command("arm"))
    assert not supervisor.taken_out


@pytest.mark.parametrize(("gain", "late_frames", "words"), [(0, 0, "does nothing"), (1, 8, "later than modelled")])
def test_when_every_actuator_fails_alike_the_data_is_blamed_and_nothing_is_probed(gain, late_frames, words):
    loop, faults = closed("field")
    loop.plant.gains, loop.plant.late_frames = gain * loop.plant.gains, late_frames
    assert run_until(loop, lambda: loop.pipeline.supervisor.harm, 45)
    assert faults[-1].cause == "unanswered" and words in faults[-1].text and not loop.relearning.started_s


@pytest.mark.parametrize("kind", ["field", "generators"])
def test_a_sound_loop_stays_closed_through_a_kick_and_a_forcing_and_measures_itself(kind):
    loop, faults = closed(kind)
    loop.plant.plant.kick(hertz=0.03)
    loop.run(10)
    loop.plant.plant.forcing = Forcing("G1", 0.57, 3.0)
    loop.run(30)
    assert not faults and loop.pipeline.supervisor.pauses == 0
    measurement = loop.assessment.measurement
    assert [each.actuator for each in measurement.responses] == list(loop.assessment.design.actuators)
    assert all(0.5 < each.gain < 1.5 and abs(each.later_s) < 0.1 for each in measurement.responses)
    surest = min(measurement.effects, key=lambda each: np.ptp(each.gain_interval))
    assert 0.6 < surest.gain < 1.5 and abs(surest.phase_deg) < 30


@pytest.mark.parametrize(("looks", "causes"), [(1, []), (2, ["reversed"])])
def test_a_fault_that_shows_in_a_single_look_does_not_open_the_loop(looks, causes):
    loop, faults = closed("field")
    test, times_s = loop.analyst.planning._check._test, set()
    truly, backwards = test._diagnose, Diagnosis(-1.0, 0.0, 0.1, 15.0, Cause.REVERSED)

    def by_chance(evidence, *rest):
        times_s.add(evidence.times_s[-1])
        return [backwards if len(times_s) <= looks else each for each in truly(evidence, *rest)]

    test._diagnose = by_chance
    loop.run(6)
    assert [fault.cause for fault in faults] == causes


def test_a_turn_of_the_effect_on_the_mode_is_found_behind_an_unchanged_direct_path():
    loop, faults = closed("field")
    plant = loop.plant.plant
    plant._network.transition[:, len(plant.model.a) :][:, plant.model.dynamics.actuator_inputs] *= -0.1
    assert run_until(loop, lambda: faults, 60)
    assert faults[0].cause == "grid_changed" and not loop.pipeline.supervisor.harm


@pytest.mark.parametrize("kind", ["field", "generators"])
def test_swapped_pmus_trip_and_are_named(kind):
    loop, faults = closed(kind)
    inputs = loop.assessment.design.inputs
    pair = [loop.pipeline.names.index(name) for name in (inputs[0], inputs[-1])]
    loop._metered[pair] = loop._metered[pair[::-1]]
    assert run_until(loop, lambda: faults, 20)
    assert loop.pipeline.supervisor.harm == "unanswered" and f"{inputs[0]}, {inputs[-1]} has" in faults[0].text


@pytest.mark.parametrize("order", [[1, 0, 3, 2], [2, 3, 0, 1], [3, 2, 1, 0]])
def test_two_swaps_at_once_are_found_though_frequent_gaps_keep_the_loop_open(order):
    loop, faults = closed("field")
    loop._metered[:4] = loop._metered[order]
    loop.spoil = lambda instant: instant if instant.tick % (7 * RATE) >= 1.5 * RATE else None
    assert run_until(loop, lambda: faults, 35)
    assert f"{', '.join(loop.pipeline.names[:4])} has changed places" in faults[0].text


def test_a_raised_watermark_is_not_kept_for_the_next_closing():
    loop, _ = closed("generators")
    usual = loop.pipeline.watermark.rms.sum()
    loop.plant.plant.forcing = Forcing("G1", 0.57, 5.0)
    assert run_until(loop, lambda: loop.pipeline.watermark.rms.sum() > 1.8 * usual, 30)
    loop.command(Command("disarm"))
    loop.plant.plant.forcing = None
    loop.run(7)
    assert loop.analyst.planning.report().watermark.rms and loop.pipeline.watermark.rms.sum() < 1.3 * usual


def test_a_refit_that_leaves_no_data_is_no_evidence():
    loop, faults = closed("generators")
    check = loop.analyst.planning._check
    check.note_refit = lambda since_s: None
    check._test.refitted_s = loop.time_s + 10
    loop.run(5)
    assert not faults


def test_the_laws_readout_lets_none_of_the_swing_through():
    check = _closed("generators").analyst.planning._check
    series = check._series(check._loop, -np.inf)
    taps = check._readouts.law.of_signals[:, 0]
    shown = sum(np.convolve(signal, own, "valid") for signal, own in zip(series.signals.T, taps.T, strict=True))
    assert 0.5 < shown[: round(100 / series.step_s)].std() < 1.2


def test_a_lone_signal_cannot_be_swapped():
    signal = 10 * np.random.default_rng(0).standard_normal((60, 1))
    assert swapped_signals(np.ones((1, 1, 1)), signal, signal, np.ones(60, dtype=bool)) == []


def test_the_watermark_falls_in_a_lull_stays_low_through_a_kick_and_comes_back():
    loop, faults = closed("generators")
    plant, usual = loop.plant.plant, loop.pipeline.watermark.rms.sum()
    stir, plant._drive.stir[:] = plant._drive.stir.copy(), 0
    loop.run(8)
    plant.kick(hertz=0.01)
    loop.run(4)
    assert loop.pipeline.watermark.rms.sum() < 0.6 * usual
    plant._drive.stir[:] = stir
    assert run_until(loop, lambda: loop.pipeline.watermark.rms.sum() > 0.7 * usual, 20) and not faults


def test_a_watermarked_loop_replays_exactly_from_its_checkpoint():
    loop, _ = closed("generators")
    loop.command(Command("key", "a secret"))
    twin = Pipeline(loop.site, RATE)
    twin.restore(loop.pipeline.snapshot())

    class Both:
        def __getattr__(self, name):
            return lambda *arguments: [getattr(each, name)(*arguments) for each in (loop.pipeline, twin)]

    def compare():
        assert np.array_equal(twin.output.setpoints, loop.pipeline.output.setpoints)

    loop.calls = Both()
    loop.run(3, compare)
    assert twin.watermark.rms.any() and twin.output.setpoints.any()


def test_the_watermark_has_its_size_depends_on_key_and_tick_alone_and_never_repeats():
    def played(key, ticks):
        player = WatermarkPlayer(["a", "b", "c"], RATE)
        player.take(Watermark(rms={"a": 2.0, "c": 0.1}).to_json())
        player.key = key
        return np.array([player.at(tick) for tick in ticks])

    marks = played("one", range(600 * RATE))
    assert marks.std(axis=0) == pytest.approx([2.0, 0.0, 0.1], rel=0.05) and np.abs(marks[:, 0]).max() <= 2 * CREST
    assert np.array_equal(played("one", [7777, 12]), marks[[7777, 12]])
    others = [marks[:, 2], played("two", range(600 * RATE))[:, 0], np.roll(marks[:, 0], 300 * RATE)]
    assert np.abs(np.corrcoef(marks[:, 0], others)[0, 1:]).max() < 0.08


@pytest.mark.parametrize(
    ("gain", "late_frames", "louder", "words"), [(1, 3, 2, "0.1 s later than modelled"), (0.5, 0, 4, "is too weak")]
)
def test_a_barely_sound_actuator_that_fails_the_loop_is_named_and_not_probed_away(gain, late_frames, louder, words):
    loop, faults = closed("field")
    loop.plant.gains, loop.plant.late_frames = gain * loop.plant.gains, late_frames
    loop.plant.plant._drive.stir[:] *= louder
    assert run_until(loop, lambda: faults, 90)
    assert words in faults[0].text and not loop.assessment.wants_probe


def test_a_grid_that_answers_otherwise_keeps_its_loop_through_a_ringdown_but_not_a_lasting_swing(monkeypatch):
    loop, faults = closed("field")
    loop.plant.plant.kick(hertz=0.05)
    loop.run(6)
    monkeypatch.setattr("wadc.controller.supervision.loop_test.misfit_sigmas", lambda found: 0 * found.misfits + 50)
    loop.run(8)
    assert not faults
    loop.plant.plant._drive.stir[:] *= 4
    assert run_until(loop, lambda: faults, 30) and faults[0].cause == "grid_changed"


@pytest.mark.parametrize(
    ("gain", "error", "cause"),
    [(-0.33, 0.06, ""), (-0.33, 0.04, "grid_changed"), (-1.0, 0.06, "reversed"), (0.0, 0.06, "dead")],
)
def test_a_response_between_dead_and_reversed_waits_until_it_tells_the_grid_from_the_device(gain, error, cause):
    only = np.ones((1, 1))
    found = Gains(np.zeros(1), gain * only, 0 * only, error * only, freedom=np.array([200]))
    assert diagnose(_closed("field").analyst.planning._check._loop, found, [0.5], 1e-9)[0].cause == cause


@pytest.mark.parametrize(("later_s", "sigmas", "is_hidden"), [(0.0, -4.0, True), (1.3, 2.0, False)])
def test_only_a_timely_response_in_the_law_excuses_a_rotor_that_shows_none(monkeypatch, later_s, sigmas, is_hidden):
    loop, _ = closed("generators")
    test, count = loop.analyst.planning._check._test, len(loop.assessment.design.actuators)
    on_rotor, in_law = Diagnosis(0.1, 0.0, 0.1, 1.0, Cause.NONE), Diagnosis(2.0, later_s, 0.4, sigmas, Cause.NONE)
    readouts = cycle([on_rotor, in_law])
    monkeypatch.setattr("wadc.controller.supervision.loop_test.diagnose", lambda *_: [next(readouts)] * count)
    test._shown.clear()
    loop.run(2)
    assert bool(test._hidden) == is_hidden
