"""Recordings of random grids, with their truth: classical machines on a lossless network, under noisy loads."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, signal
from scipy.sparse import csgraph

from wadc.estimator import Terminal

RATE_HZ = 30
WARM_UP_S = 60
AMBIENT_RAD_S = math.tau * 1e-3  # rms speed of the machines about their mean
PMU_NOISE = 1e-4  # radians, and per unit
VOLTS = 2e5
WAVES = {"sine": [1], "square": [1, 3, 5, 7], "sawtooth": [1, 2, 3, 4, 5, 6, 7]}  # harmonic k has the height 1/k


class RandomGrid:
    """Machine k stands behind bus k, and a transformer joins that to bus count + k of the network."""

    def __init__(self, random: np.random.Generator, count: int) -> None:
        self.count, self.rating_mva = count, 1000 * random.lognormal(0, 0.5, count)
        self.inertia = 2 * random.uniform(3, 7, count) * self.rating_mva / (math.tau * 60)
        areas = random.uniform(size=(random.integers(2, 6), 2))
        places = areas[np.arange(2 * count) % len(areas)] + random.normal(0, 0.08, (2 * count, 2))
        distance = np.linalg.norm(places[:, None] - places, axis=2)
        joined = csgraph.minimum_spanning_tree(distance).toarray() > 0
        joined[np.arange(2 * count), np.argsort(distance)[:, 2]] = True
        network = np.argwhere(np.triu(joined | joined.T))
        self.lines = np.vstack([np.column_stack([np.arange(count), count + np.arange(count)]), count + network])
        self._incidence = np.eye(3 * count)[self.lines[:, 0]] - np.eye(3 * count)[self.lines[:, 1]]
        self.hops = csgraph.shortest_path(abs(self._incidence.T @ self._incidence), unweighted=True)
        self._lengths = distance[tuple(network.T)] + 0.05
        slowest_rad_s = math.tau * random.uniform(0.2, 0.65)
        optimize.minimize_scalar(lambda x: abs(self._build(math.exp(x)) - slowest_rad_s), bounds=(2, 9))
        decay = random.uniform(0.06, 0.35) * random.lognormal(0, 0.5, count)
        swing = np.hstack([-self._stiffness / self.inertia[:, None], -2 * np.diag(decay)])
        a = np.vstack([np.eye(count, 2 * count, count), swing])
        self._roots, self._right = np.linalg.eig(a - 1e-6 * np.eye(2 * count))
        self.poles = np.array(sorted(self._roots[self._roots.imag > 0.5], key=np.imag))

    def _build(self, strength: float) -> float:
        """Sets the network, and returns the slowest mode's frequency in rad/s."""
        count, behind = self.count, self.rating_mva / 0.3
        self.mw_per_rad = np.concatenate([self.rating_mva / 0.15, strength / self._lengths])
        laplacian = self._incidence.T * self.mw_per_rad @ self._incidence
        self._impedance = np.linalg.inv(laplacian + np.diag(np.pad(behind, (0, 2 * count))))
        self._shares = self._impedance[:, :count] * behind  # of each rotor's angle in a bus's, and of a bus's load
        self._stiffness = behind[:, None] * (np.eye(count) - self._shares[:count])
        return math.sqrt(np.linalg.eigvalsh(self._stiffness / np.sqrt(np.outer(self.inertia, self.inertia)))[1])

    def respond(self, shaft_mw: np.ndarray, load_mw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bus angles, and the rotors' speeds about their mean."""
        pushes = (shaft_mw - load_mw @ self._shares) / self.inertia
        steps = np.exp(self._roots / RATE_HZ)
        drives = np.linalg.inv(self._right)[:, self.count :] * ((steps - 1) / self._roots)[:, None] @ pushes.T
        modal = np.array([signal.lfilter([0, 1], [1, -step], row) for step, row in zip(steps, drives, strict=True)])
        angles, speeds = np.split((self._right @ modal).real.T, 2, axis=1)
        # A load is held over each frame, so at a frame's end the mean of two stands for it.
        load_mw = (load_mw + np.roll(load_mw, 1, axis=0)) / 2
        return angles @ self._shares.T - load_mw @ self._impedance, speeds - speeds.mean(axis=1, keepdims=True)


@dataclass
class Case:
    grid: RandomGrid
    seconds: float
    channels: int
    terminals: list[Terminal]
    fault_s: float | None = None
    forced_hz: float | None = None
    at_resonance: bool = False
    source: int = 0  # the bus
    wave: str = ""


def draw(seed: int) -> Case:
    """A third each: ambient data, a fault, and a forced oscillation, which follows a fault half the time."""
    random = np.random.default_rng(seed)
    seconds, channels = round(20 * 30 ** random.uniform()), int(151 ** random.uniform())
    grid = RandomGrid(random, int(random.integers(3, 11)) + channels // 5)
    time_s = np.arange(-WARM_UP_S * RATE_HZ, seconds * RATE_HZ) / RATE_HZ
    case, kept = Case(grid, seconds, channels, []), time_s >= 0
    no_shaft, no_load = np.zeros((len(time_s), grid.count)), np.zeros((len(time_s), 3 * grid.count))

    def scaled(shaft_mw: np.ndarray, load_mw: np.ndarray, size, times_ambient: float) -> np.ndarray:
        angles, speeds = grid.respond(shaft_mw, load_mw)
        return angles[kept] * times_ambient * AMBIENT_RAD_S / size(speeds)

    loads, memory = no_load.copy(), math.exp(-1 / (RATE_HZ * random.uniform(0.5, 5)))
    loads[:, grid.count :] = signal.lfilter([1], [1, -memory], random.normal(size=(len(time_s), 2 * grid.count)), 0)
    angles = scaled(no_shaft, loads, np.std, 1)
    start_s = random.uniform(1, 0.4 * seconds)
    if seed % 3 == 1 or seed % 6 == 2:
        case.fault_s, loads = start_s, no_load.copy()
        loads[(time_s >= start_s) & (time_s < start_s + 0.1), random.integers(grid.count, 3 * grid.count)] = -1
        angles += scaled(no_shaft, loads, lambda speeds: abs(speeds).max(), 30 * 10 ** random.uniform())
    if seed % 3 == 2:
        case.at_resonance = at_resonance = random.uniform() < 0.4
        case.forced_hz = random.choice(grid.poles[:3]).imag / math.tau if at_resonance else random.uniform(0.2, 2)
        case.wave, case.source = random.choice(["sine", *WAVES]), int(random.integers(grid.count))
        start_s = start_s if case.fault_s or random.uniform() < 0.5 else -WARM_UP_S
        shaft = no_shaft.copy()
        harmonics = [np.sin(k * math.tau * case.forced_hz * time_s) / k for k in WAVES[case.wave]]
        shaft[:, case.source] = sum(harmonics) * (time_s >= start_s)
        angles += scaled(shaft, no_load, lambda speeds: speeds[-300:].std(axis=0).max(), 5 * 8 ** random.uniform())
    case.terminals = _measure(grid, angles, channels, random)
    return case


def _measure(grid: RandomGrid, angles: np.ndarray, channels: int, random: np.random.Generator) -> list[Terminal]:
    """Each PMU gives a bus's frequency, and a line's power. Up to three channels are frequencies alone."""

    def noisy(phasor: np.ndarray) -> np.ndarray:
        return phasor * (1 + PMU_NOISE * (random.normal(size=(len(phasor), 2)) @ np.array([1, 1j])))

    volts, terminals = dict[int, np.ndarray](), list[Terminal]()
    for line in random.permutation(len(grid.lines)):
        if len(volts) + len(terminals) * (channels > 3) >= channels:
            break
        near, far = grid.lines[line]
        true_v = VOLTS * np.exp(1j * angles[:, near])
        if channels > 3:
            standing_mw = 0.7 * grid.rating_mva[line] if line < grid.count else random.normal(0, 300)
            power_mw = standing_mw + grid.mw_per_rad[line] * (angles[:, near] - angles[:, far])
            measured = volts.setdefault(near, noisy(true_v)), noisy(1e6 / 3 * power_mw / true_v.conj())
            terminals.append(Terminal(f"{near} to {far}", *measured, bus=str(near), far_bus=str(far)))
        elif near not in volts:
            terminals.append(Terminal(str(near), volts.setdefault(near, noisy(true_v))))
    return terminals
