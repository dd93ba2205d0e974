"""A planner's model of three areas in a row, and ways to run it that share nothing with the study."""

import numpy as np
from scipy import linalg

RATE_HZ, LAG_S = 30, 0.05
PMUS, BATTERIES = ["WEST", "MIDDLE", "EAST"], ["B-WEST", "B-MIDDLE", "B-EAST"]


def areas(tie=2600.0, damping=0.3, limit=100.0, **changes):
    """Its inter-area mode has about 4 % at 0.6 Hz. A battery also moves its own bus at once."""
    inertia, ties = np.array([220.0, 300.0, 260.0]), np.array([[1, -1, 0], [0, 1, -1]])
    stiffness = ties.T @ np.diag([tie, 6000]) @ ties
    a = np.block([[np.zeros((3, 3)), np.eye(3)], [-stiffness / inertia[:, None], -damping * np.eye(3)]])
    model = {"A": a, "B": np.vstack([np.zeros((3, 3)), np.diag(1 / inertia)]), "C": np.eye(3, 6), "D": 4e-5 * np.eye(3)}
    model |= {"InputName": BATTERIES, "InputUnit": ["MW"] * 3, "InputLimit": [limit] * 3}
    return model | {"OutputName": PMUS, "OutputUnit": ["rad"] * 3} | changes


def stepped(model, rate_hz=RATE_HZ):
    """F, G and H of x⁺ = F·x + G·setpoints and angles = H·x, with the actuators' lags as the last states."""
    n, m = model["B"].shape
    rates = np.zeros((n + 2 * m, n + 2 * m))
    rates[:n, : n + m], rates[n : n + m, n:] = np.hstack([model["A"], model["B"]]), np.kron([-1, 1], np.eye(m)) / LAG_S
    return *np.hsplit(linalg.expm(rates / rate_hz)[: n + m], [n + m]), np.hstack([model["C"], model["D"]])


def true_poles(model, study, late=3):
    """Of the whole model, with the study's law acting `late` frames after each frame."""
    (f, g, h), law = stepped(model), study.to_scipy()
    g = g[:, [list(model["InputName"]).index(name) for name in study.actuators]]
    h = h[[list(model["OutputName"]).index(name) for name in study.pmus]]
    sizes = [len(f), len(h), len(law.A), late * len(law.C)]
    x, before, z, sent = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    speeds = (h @ x - before) * RATE_HZ
    rows = [f @ x + g @ sent[: len(law.C)], h @ x, law.A @ z + law.B @ speeds, sent[len(law.C) :]]
    poles = np.log(np.linalg.eigvals(np.vstack([*rows, law.C @ z + law.D @ speeds])) + 1e-300j) * RATE_HZ
    return poles[poles.imag > 0.3]


def damping_pct(poles):
    return -100 * poles.real / np.abs(poles)


def weakest_pct(poles):
    return damping_pct(poles[(poles.imag > 0.2 * np.pi) & (poles.imag < 2 * np.pi)]).min()


def probed(model, setpoints, ambient_mw=0.0, rate_hz=RATE_HZ):
    """The angles in degrees, each row just before that row's setpoints reach the batteries."""
    (f, g, h), random = stepped(model, rate_hz), np.random.default_rng(1)
    x, angles = np.zeros(len(f)), []
    for row in setpoints:
        angles.append(h @ x + random.normal(0, 2e-5 * bool(ambient_mw), 3))
        x = f @ x + g @ row
        x[:6] += model["B"] @ random.normal(0, ambient_mw, 3) / rate_hz
    return np.degrees(angles)
