"""Status snapshots made by hand."""

import math
from dataclasses import replace

from tests.gateway.worker import rating
from wadc.controller.supervision.results import ActuatorResponse, Fault, Margins, Measurement, ModeEffect
from wadc.controller.supervision.supervisor import Cause
from wadc.gateway.messages.status import (
    ActuatorStatus,
    GeneratorStatus,
    PairStatus,
    RelearningStatus,
    SourceStatus,
    Trace,
)
from wadc.models.probed.report import ActuatorReport, Effect, ProbeReport

NOW_S = rating.START_S
HOSTILE = '<b>"x\\'


def mode(*figures, **details):
    return rating.mode(*figures, **{"shape": {"G1": 1, HOSTILE: -0.8 + 0.1j}} | details)


def trace(end_s, seconds=0.5):
    times_s = [end_s - step / 10 for step in reversed(range(round(10 * seconds)))]
    wave = [math.sin(math.tau * 0.57 * time_s) for time_s in times_s]
    swings = {"G1": [0.002 * value for value in wave], HOSTILE: [-0.0016 * value for value in wave]}
    return Trace(times_s, swings, {"G1": [-3 * value for value in wave]})


def closed_loop(time_s=NOW_S, modes=None, alarms=(), **changes):
    """`modes` and `alarms` are the analyst's, and have been the same for 42 s."""
    modes = [mode(closed_loop_damping_pct=17.0)] if modes is None else modes
    grid = rating.RatedGrid(modes, armed=changes.get("active", True), start_s=time_s - 42)
    grid.alarms = alarms
    status = replace(
        grid.run(42)[-1],
        state="active",
        reason="0.57 Hz mode below 10 %",
        ready=True,
        armed=True,
        active=True,
        in_loop=["G1"],
        design=rating.DESIGN,
        sources=[SourceStatus(HOSTILE, True, "", 2, 50.0, 900, {"late": 2}, time_s, 0.02, 1.0, 1.0)],
        generators=[GeneratorStatus(name, True, "", 700.0, 1.02) for name in ("G1", HOSTILE)],
        actuators=[ActuatorStatus("G1", -29, 29, "MW", "G1", True, "", True, 2.5, 2.5, 6.0, 2.25)],
        events=[{"time_s": NOW_S - 60, "kind": "state", "text": f"paused: no data from {HOSTILE}"}],
        trace=trace(time_s),
        pair=PairStatus("active", True, "", True, "0.1.0", []),
    )
    return replace(status, **changes)


def self_checked():
    measurement = Measurement(
        NOW_S,
        200.0,
        (ActuatorResponse("G1", 0.9, (0.8, 1.0), 0.1),),
        (ModeEffect("G1", 0.58, 0.8, (0.6, 1.0), -30.0, (-50.0, -10.0)),),
        (Margins("G1", None, 35.0, 0.12),),
    )
    fault = Fault(Cause.DELAYED, ("G1",), f"{HOSTILE} answers late", NOW_S - 5)
    relearning = RelearningStatus("the grid has changed", "it is disarmed", True, 2, "twice a day")
    return closed_loop(measurement=measurement, faults=(fault,), relearning=relearning)


def field_site(**changes):
    effect = Effect(frequency_hz=0.58, residue=1e-3, share=1, phase_deg=-75, coherence=0.9)
    actuators = (
        ActuatorReport(
            name="STATCOM", unit="Mvar", identified=True, reason="", probe_rms=4, lag_s=0.1, modes=(effect,)
        ),
        ActuatorReport(
            name="AVR", unit="pu", identified=False, reason="too weak", probe_rms=0.01, lag_s=None, modes=()
        ),
    )
    model = ProbeReport(seconds=60, swing_ratio=2, prediction_pct=91, response_pct=70, modes=(), actuators=actuators)
    equipment = [
        ActuatorStatus("STATCOM", -100, 100, "Mvar", available=True, setpoint=12.5, wanted=12.5),
        ActuatorStatus("AVR", -0.05, 0.05, "pu", available=True, setpoint=0.012, wanted=0.012),
    ]
    status = closed_loop(active=False, in_loop=[], design=None, is_field=True, actuators=equipment)
    return replace(status, **{"model": model, "model_s": NOW_S - 90, "identified": ["STATCOM"]} | changes)
