import io
import json
import subprocess
import sys

import numpy as np
import pytest

from tests.estimator.synthetic import INTER_AREA, LOCAL, NAMES, RATE_HZ, UNITS, ambient, forced, nearest
from wadc.estimator import Machine, Mode, ModeMeter, Terminal, analyse, estimate_modes
from wadc.estimator.covariance import state_matrix
from wadc.estimator.tracking import Tracker
from wadc.support.errors import BadInput, JobFailed

EPOCH_S = 1.7e9


def meter_of(window_s=200):
    return ModeMeter(NAMES, RATE_HZ, window_s, units=UNITS)


def feed(meter, speeds, start_s=0.0, estimate_every=0):
    estimates = []
    for number, first in enumerate(range(0, len(speeds), 15), 1):
        meter.push(EPOCH_S + start_s + first / RATE_HZ, speeds[first : first + 15])
        if estimate_every and number % estimate_every == 0:
            estimates.append(meter.estimate())
    return estimates


def test_live_equals_a_file_of_the_same_window_and_ids_hold():
    speeds = ambient(500)
    estimates = feed(meter_of(), speeds, estimate_every=50)
    assert [each.ready for each in estimates[:3]] == [False, False, True]
    assert len({nearest(each.modes, 0.5).id for each in estimates[2:]}) == 1
    whole = estimate_modes(speeds[-6000:], RATE_HZ, NAMES, units=UNITS)
    assert nearest(estimates[-1].modes, 0.5).damping_pct == pytest.approx(
        nearest(whole.modes, 0.5).damping_pct, abs=0.4
    )
    assert estimates[-1].time_s == pytest.approx(EPOCH_S + 500, abs=1e-3)


def test_a_jump_is_a_gap_a_repeat_is_skipped_and_a_long_silence_starts_afresh():
    speeds, meter = ambient(200), meter_of()
    feed(meter, speeds[:3000])
    feed(meter, speeds[1500:3000], start_s=50)
    feed(meter, speeds[3600:], start_s=120)
    assert 165 < meter.estimate().used_s < 180
    feed(meter, speeds[:300], start_s=1e8)
    assert not meter.estimate().ready


def test_forgetting_drops_the_old_grid():
    meter = meter_of(300)
    feed(meter, ambient(200), estimate_every=400)
    feed(meter, ambient(80, modes=((0.35, 3.0, INTER_AREA),)), start_s=200)
    meter.forget(EPOCH_S + 200)
    assert [round(mode.frequency_hz * 20) for mode in meter.estimate().modes] == [7]


def test_nothing_is_invented_when_the_ambient_noise_stops():
    speeds = ambient(320)
    speeds[3600:] = ambient(200, modes=((0.5, 4.0, np.zeros(4)),))
    for found in feed(meter_of(120), speeds, estimate_every=40):
        assert not forced(found)
    assert (found.ready, found.modes) == (True, ())


def test_a_snapshot_carries_the_window_ids_and_alarms_over_a_restart():
    speeds, meter, heir = ambient(260, modes=((0.5, 1.5, INTER_AREA),)), meter_of(), meter_of()
    *_, before = feed(meter, speeds[:6000], estimate_every=100)
    file = io.BytesIO()
    np.savez(file, **meter.snapshot())
    heir.restore(np.load(io.BytesIO(file.getvalue()), allow_pickle=False))
    assert heir.alarms == meter.alarms != ()
    assert nearest(heir.estimate().modes, 0.5).pole == pytest.approx(nearest(before.modes, 0.5).pole, abs=2e-3)
    (after,) = feed(heir, speeds[6300:], start_s=210, estimate_every=100)
    assert nearest(after.modes, 0.5).id == nearest(before.modes, 0.5).id
    assert 175 < after.used_s < 190


def test_a_newer_foreign_or_broken_snapshot_is_refused():
    snapshot = meter_of().snapshot()
    with pytest.raises(BadInput, match="version 3 is from a later"):
        meter_of().restore({**snapshot, "version": np.array(3)})
    with pytest.raises(BadInput, match="other channels"):
        ModeMeter(["E"], RATE_HZ).restore(snapshot)
    with pytest.raises(BadInput, match="snapshot"):
        meter_of().restore({**snapshot, "notes": snapshot["notes"][:9]})


def test_no_key_of_a_snapshot_may_be_missing():
    meter = ModeMeter(NAMES, RATE_HZ, 60, units=UNITS, terminals=["line"])
    meter.push(0, ambient(5))
    meter.push_phasors(0, *np.ones((2, 150, 1), complex))
    snapshot = meter.snapshot()
    notes = json.loads(snapshot["notes"].tobytes())
    assert set(snapshot) == {"version", "notes", "start_s", "samples", "bands", "flows_start_s", "flows"}
    assert set(notes) == {"names", "units", "terminals", "rate_hz", "tracks", "alarms", "limit_cycles_hz"}
    cut_notes = [json.dumps({key: notes[key] for key in notes if key != lost}).encode() for lost in notes]
    broken = [snapshot | {"notes": np.frombuffer(text, np.uint8)} for text in cut_notes]
    for each in broken + [{key: snapshot[key] for key in snapshot if key != lost} for lost in snapshot]:
        with pytest.raises(BadInput, match="snapshot"):
            meter.restore(each)


def test_channels_and_terminals_keep_their_past_in_another_list():
    meter = ModeMeter(NAMES, RATE_HZ, 60, units=UNITS, terminals=["x", "y"])
    meter.push(0, ambient(10))
    meter.push_phasors(0, np.full((300, 2), 1e5 + 0j), np.full((300, 2), [100 + 0j, 200]))
    heir = ModeMeter(["D", "new", "B", "A"], RATE_HZ, 90, units=["Hz", "Hz", "MW", "rad/s"], terminals=["y", "z"])
    heir.restore(then := meter.snapshot())
    now = heir.snapshot()
    np.testing.assert_array_equal(now["samples"][:, [0, 3]], then["samples"][:, [3, 0]])
    assert np.isnan(now["samples"][:, 1:3]).all() and np.isnan(now["flows"][..., 1]).all()
    assert now["flows"][-1, 0, 0] == pytest.approx(60)


def test_ids_follow_shapes_across_a_crossing_and_a_jump():
    def modes(time_s, *pairs):
        return [Mode(hz, 5, (4, 6), shape=dict(zip(NAMES, shape, strict=True)), time_s=time_s) for hz, shape in pairs]

    tracker = Tracker()
    first = tracker.identify(modes(0, (0.57, INTER_AREA), (0.59, LOCAL)))
    crossed = tracker.identify(modes(5, (0.57, LOCAL), (0.59, INTER_AREA)))
    assert [mode.id for mode in crossed] == [first[1].id, first[0].id]
    jumped, new = tracker.identify(modes(10, (0.45, INTER_AREA), (1.3, LOCAL)))
    assert jumped.id == first[0].id and new.id not in (first[0].id, first[1].id)


def classical_grid(seconds):
    """Three machines under white load noise, which is what the covariance method assumes."""
    machines = [Machine(name, mva, 20, 5, damping_pu=4) for name, mva in (("G1", 900), ("G2", 500), ("G3", 1500))]
    inertia = np.array([machine.inertia_mw(50) for machine in machines])
    jacobian = np.array([[400.0, -250, -150], [-250, 330, -80], [-150, -80, 230]])
    a = np.block([[np.zeros((3, 3)), np.eye(3)], [-jacobian / inertia[:, None], -0.4 * np.eye(3)]])
    poles, right = np.linalg.eig(a)
    step = ((right * np.exp(poles / RATE_HZ)) @ np.linalg.inv(right)).real
    states = np.random.default_rng(0).normal(0, 1e-3, (round(seconds * RATE_HZ), 6)) * [0, 0, 0, 1, 1, 1]
    for k in range(1, len(states)):
        states[k] += step @ states[k - 1]
    return machines, np.diff(states[:, :3], axis=0) * RATE_HZ, np.sort(poles.imag)[-2:] / (2 * np.pi)


def test_the_covariance_method_finds_frequencies_and_repeats_the_damping_it_is_given():
    machines, speeds, true_hz = classical_grid(600)
    found = estimate_modes(speeds, RATE_HZ, machines=machines, nominal_hz=50, method="covariance")
    assert [mode.frequency_hz for mode in found.modes] == pytest.approx(true_hz, rel=0.03)
    assert [mode.pole.real for mode in found.modes] == pytest.approx([-0.2, -0.2], abs=0.01)
    a = state_matrix(speeds, RATE_HZ, machines, 50)
    assert np.sort(np.linalg.eigvals(a).imag)[-2:] == pytest.approx([mode.pole.imag for mode in found.modes])
    np.testing.assert_allclose(a[3:, :3].sum(axis=1), 0, atol=1e-9)
    with pytest.raises(JobFailed, match="45 s"):
        state_matrix(speeds[:300], RATE_HZ, machines, 50)


def test_analyse_derives_speed_and_power_through_wrapping_angles_and_lost_frames():
    angles = np.cumsum(ambient(300)[:, 0]) / RATE_HZ
    volts = 2e5 * np.exp(1j * angles)
    volts[50::100] = np.nan
    found = analyse([Terminal("bus", volts, volts / 400), Terminal("far", frequency_hz=np.zeros(9000))], RATE_HZ)
    assert (found.names, found.units) == (("bus", "bus power", "far"), ("Hz", "MW", "Hz"))
    assert np.nanmean(found.signals[:, :2], axis=0) == pytest.approx([0.1 / (2 * np.pi), 300], rel=0.01)
    assert nearest(found.modes, 0.5).damping_pct == pytest.approx(4, abs=2)


@pytest.mark.parametrize(
    ("terminals", "message"),
    [
        ([], "nothing to analyse"),
        ([Terminal("a", np.ones(9, complex), np.ones(8, complex))], r"a: its shape is \(8,\)"),
        ([Terminal("a", np.ones(9))], "a: voltage_v: must be complex"),
        ([Terminal("a", np.ones(9, complex))] * 2, "twice"),
    ],
)
def test_bad_terminals_are_named(terminals, message):
    with pytest.raises(BadInput, match=message):
        analyse(terminals, RATE_HZ)


def test_the_types_come_without_scipy_or_numba():
    code = "import sys; from wadc.estimator import Mode; print({'scipy', 'numba'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
