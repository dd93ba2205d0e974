"""Status snapshots made by hand."""

import math
from dataclasses import replace

from wadc.controller.design import Design
from wadc.estimator.modes import Mode
from wadc.gateway.messages.status import ActuatorStatus, GeneratorStatus, SourceStatus, Status, Trace

NOW_S = 1_800_000_000.0
HOSTILE = '<b>"x\\'
DESIGN = Design(("G1",), ("G1", HOSTILE), 50, [], [], [], [[-1, 1]], version=3, delay_s=0.04, delay_margin_s=0.2)


def mode(frequency_hz=0.57, damping_pct=2.1, **details):
    details = {"id": "m1", "shape": {"G1": 1, HOSTILE: -0.8 + 0.1j}, "amplitude": 0.004, "unit": "Hz"} | details
    return Mode(frequency_hz, damping_pct, (damping_pct - 1.2, damping_pct + 1.2), **details)


def trace(end_s, seconds=0.5):
    times_s = [end_s - step / 10 for step in reversed(range(round(10 * seconds)))]
    wave = [math.sin(math.tau * 0.57 * time_s) for time_s in times_s]
    swings = {"G1": [0.002 * value for value in wave], HOSTILE: [-0.0016 * value for value in wave]}
    return Trace(times_s, swings, {"G1": [-3 * value for value in wave]})


def closed_loop(time_s=NOW_S, **changes):
    status = Status(
        time_s=time_s,
        started_s=NOW_S - 600,
        mode="control",
        state="active",
        reason="0.57 Hz mode below 10 %",
        ready=True,
        armed=True,
        active=True,
        in_loop=["G1"],
        modes=[mode(closed_loop_damping_pct=17.0)],
        estimate_s=time_s - 2,
        estimate_reason="",
        design=DESIGN,
        sources=[SourceStatus(HOSTILE, True, "", 2, 50.0, 900, {"late": 2}, time_s, 0.02, 1.0, 1.0)],
        generators=[GeneratorStatus(name, True, "", 700.0, 1.02) for name in ("G1", HOSTILE)],
        actuators=[ActuatorStatus("G1", -29, 29, True, "", True, 2.5, 2.5, 6.0, 2.25)],
        events=[{"time_s": NOW_S - 60, "kind": "state", "text": f"paused: no data from {HOSTILE}"}],
        trace=trace(time_s),
    )
    return replace(status, **changes)
