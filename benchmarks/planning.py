"""`wadc study` on ten cases of 2,000 states, beside the eigenvalues of those ten matrices.

python -m benchmarks.planning: the grid is synthetic, with 200 machines of ten states each, in four areas.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import io
from threadpoolctl import threadpool_limits

CASES, MACHINES, AREAS, PMUS, BATTERIES = 10, 200, 4, 16, 6
LAGS = 8  # of each machine: three of its governor and turbine, and five of its exciter and field
MOST_RATIO, MOST_BYTES = 3, 2e9


def model(case: int) -> dict:
    """Each case has other strengths of the ties between the areas. The network couples all machines, so A is dense."""
    random, area, one = np.random.default_rng(0), np.arange(MACHINES) % AREAS, np.eye(MACHINES)
    ring = (
        np.roll(np.eye(AREAS), 1, axis=1)
        * [0.08, 0.13, 0.1, 0.05]
        * np.random.default_rng(case).uniform(0.8, 1.2, AREAS)
    )
    links = (np.eye(AREAS) + ring)[area][:, area] * random.uniform(0, 30, (MACHINES, MACHINES))
    links += links.T
    stiffness = np.diag(links.sum(axis=1)) - links  # MW per radian
    inertia = random.uniform(12, 30, MACHINES)[:, None]  # MW per rad/s²
    local = one - (area[:, None] == area) / (MACHINES / AREAS)
    blocks = np.zeros((2 + LAGS, 2 + LAGS, MACHINES, MACHINES))
    blocks[0, 1], blocks[1, 0], blocks[1, 1] = one, -stiffness / inertia, -0.25 * one - 1.2 * local
    for lag, (typical_s, source) in enumerate(
        zip((0.2, 0.4, 6, 0.02, 0.05, 0.5, 1, 5), (1, 2, 3, 0, 5, 6, 7, 8), strict=True)
    ):
        quickness = np.diag(1 / (typical_s * random.uniform(0.6, 1.6, MACHINES)))
        blocks[2 + lag, 2 + lag], blocks[2 + lag, source] = -quickness, quickness @ (stiffness if source == 0 else one)
    blocks[1, 4], blocks[1, 9] = -2 * one, 0.2 * one / inertia
    a = blocks.transpose(0, 2, 1, 3).reshape(10 * MACHINES, -1)

    # A bus lies among the machines of its area, and nearer to some.
    near = (area == np.arange(PMUS)[:, None] % AREAS) * random.exponential(size=(PMUS, MACHINES)) ** 3
    near /= near.sum(axis=1, keepdims=True)
    b, c = np.zeros((len(a), BATTERIES)), np.zeros((PMUS, len(a)))
    b[MACHINES : 2 * MACHINES], c[:, :MACHINES] = near[:BATTERIES].T / inertia, near
    return {"A": a, "B": b, "C": c, "D": 2e-5 * np.eye(PMUS, BATTERIES)} | {
        "InputName": np.array([f"BATTERY-{k}" for k in range(BATTERIES)], object),
        "InputUnit": "MW",
        "InputLimit": [300.0] * BATTERIES,
        "OutputName": np.array([f"BUS-{k}" for k in range(PMUS)], object),
        "OutputUnit": "rad",
    }


def main() -> int | str:
    threadpool_limits(1)
    with tempfile.TemporaryDirectory() as folder:
        paths, floor_s = [Path(folder, f"case-{case}.mat") for case in range(CASES)], 0.0
        for case, path in enumerate(paths):
            io.savemat(path, variables := model(case))
            began_s = time.process_time()
            np.linalg.eigvals(variables["A"])
            floor_s += time.process_time() - began_s
        command = [sys.executable, "-m", "wadc", "study", *paths, "--delay-ms", "67", "--json"]
        study = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    study_s, peak_bytes = used.ru_utime + used.ru_stime, 1024 * used.ru_maxrss
    print(
        f"| study of {CASES} cases of {10 * MACHINES:,} states, to a law on {len(study['actuators'])} actuators and "
        f"{len(study['pmus'])} PMUs | {study_s:.0f} s, {peak_bytes / 1e6:.0f} MB | `numpy.linalg.eigvals` of each: "
        f"{floor_s:.0f} s | {study_s / floor_s:.1f} times | under {MOST_RATIO} times and {MOST_BYTES / 1e9:g} GB |"
    )
    if not study["meets_limits"]:
        return f"the study found no law that meets the limits: {study['conclusion']}"
    return int(study_s > MOST_RATIO * floor_s or peak_bytes > MOST_BYTES)


if __name__ == "__main__":
    sys.exit(main())
