"""One law for three operating points of a small grid, from SciPy systems: python examples/planning_study.py"""

import numpy as np
from scipy import signal

import wadc


def three_areas(tie_mw_per_rad: float) -> signal.StateSpace:
    """Three areas in a row, each one machine. From a battery in each to the angle of each."""
    inertia = np.array([220.0, 300.0, 260.0])  # MW per rad/s²
    ties = np.array([[1, -1, 0], [0, 1, -1]])
    stiffness = ties.T @ np.diag([tie_mw_per_rad, 6000]) @ ties
    a = np.block([[np.zeros((3, 3)), np.eye(3)], [-stiffness / inertia[:, None], -0.3 * np.eye(3)]])
    return signal.StateSpace(a, np.vstack([np.zeros((3, 3)), np.diag(1 / inertia)]), np.eye(3, 6), np.zeros((3, 3)))


study = wadc.design(
    {"summer": three_areas(2600), "winter": three_areas(2200), "tie out": three_areas(1500)},
    inputs={"BATTERY-WEST": "100 MW", "BATTERY-MIDDLE": "100 MW", "BATTERY-EAST": "100 MW"},
    outputs={"WEST": "rad", "MIDDLE": "rad", "EAST": "rad"},
    delay_ms=100,
    swing_mhz=30,
)
print(study)
print(study.to_frame()[["case", "frequency_hz", "damping_pct", "closed_loop_damping_pct"]])
study.plot().figure.savefig("study.png")
study.export("law.json")
law = study.to_scipy()
print(f"The law has {len(law.A)} states, from {', '.join(study.pmus)} to {', '.join(study.actuators)}.")
