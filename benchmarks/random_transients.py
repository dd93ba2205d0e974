"""Records that hold little but a transient, with their truth: simulators' output, and generators' step tests."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import signal

from benchmarks.random_recordings import RandomGrid

KINDS = ("growing", "undamped", "lightly damped", "well damped", "whole grid", "step test")
DAMPING_PCT = {"growing": (-4, -0.3), "undamped": (0, 0), "lightly damped": (0.7, 10), "well damped": (10, 30)}


@dataclass
class Transient:
    kind: str
    signals: np.ndarray  # [samples, channels]
    rate_hz: float
    unit: str
    poles: np.ndarray
    main_pole: complex | None  # None where no one mode dominates
    onsets_s: list[float]


def draw_transient(seed: int) -> Transient:
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind == "whole grid":
        return _grid_fault(random)
    return _step_test(random) if kind == "step test" else _simulation(random, kind)


def _pole(hertz: float, damping_pct: float) -> complex:
    return math.tau * hertz * complex(-damping_pct / math.sqrt(1e4 - damping_pct**2), 1)


def _response(pole: complex, since_s: np.ndarray) -> np.ndarray:
    return np.exp(pole * np.maximum(since_s, 0)) * (since_s >= 0)


def _simulation(random: np.random.Generator, kind: str) -> Transient:
    """One to four modes without noise. Some have a drift, a harmonic, uneven steps or a second disturbance."""
    seconds, channels, rate_hz = (
        10 * 7 ** random.uniform() ** 2,
        int(41 ** random.uniform()),
        random.choice([30, 50, 100]),
    )
    frequencies_hz = random.permutation(0.25 * 1.35 ** np.arange(8))[: random.integers(1, 5)]
    frequencies_hz *= random.uniform(0.93, 1.07, len(frequencies_hz))
    dampings_pct = [random.uniform(*DAMPING_PCT[kind]), *random.uniform(4, 25, len(frequencies_hz) - 1)]
    poles = np.array([_pole(hertz, pct) for hertz, pct in zip(frequencies_hz, dampings_pct, strict=True)])
    poles[0] = min(poles[0].real, 5 / seconds) + 1j * poles[0].imag  # a simulation is stopped before it runs away
    onsets_s = [max(0.0, random.uniform(-0.5, 2))]
    if seconds > 17 and random.uniform() < 0.3:
        onsets_s.append(onsets_s[0] + random.uniform(7, 9))

    frames_s = time_s = np.arange(0, seconds, 1 / rate_hz)
    if random.uniform() < 0.3:
        time_s = np.cumsum(np.append(0, random.uniform(0.002, 0.05, round(45 * seconds))))
    shapes = random.normal(size=(len(poles), channels)) * np.exp(0.3j * random.normal(size=(len(poles), channels)))
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) / math.sqrt(channels)
    swing = np.zeros((len(time_s), channels))
    for onset_s in onsets_s:
        heights = np.append(1, random.uniform(0.1, 0.7, len(poles) - 1))
        starts = heights * np.exp(1j * random.uniform(0, math.tau, len(poles)))
        swing += (np.array([_response(pole, time_s - onset_s) for pole in poles]).T * starts @ shapes).real
    if random.uniform() < 0.3:
        swing += random.uniform(0.05, 0.3) * swing**2 / abs(swing).max()
    if random.uniform() < 0.5:
        since_s = np.maximum(time_s - onsets_s[0], 0)
        recovery = _pole(random.uniform(0.01, 0.08), random.uniform(30, 95))
        swing += (
            100 ** random.uniform() * (_response(recovery, since_s).imag + random.normal(0, 0.02) * since_s)[:, None]
        )
    signals = np.column_stack([np.interp(frames_s, time_s, column) for column in swing.T])
    unit = str(random.choice(["", "rad/s"]))
    return Transient(kind, np.round(1 + 1e-3 * signals, 7), float(rate_hz), unit, poles, poles[0], onsets_s)


def _grid_fault(random: np.random.Generator) -> Transient:
    """The rotor speeds of a random grid after a fault, without noise."""
    grid, onset_s = RandomGrid(random, int(random.integers(3, 21))), random.uniform(0, 2)
    time_s = np.arange(0, random.uniform(10, 30), 1 / 30)
    loads = np.zeros((len(time_s), 3 * grid.count))
    loads[(time_s >= onset_s) & (time_s < onset_s + 0.1), random.integers(grid.count, 3 * grid.count)] = -1000
    _, speeds = grid.respond(np.zeros((len(time_s), grid.count)), loads)
    return Transient(
        "whole grid", speeds[:, : random.integers(1, grid.count + 1)], 30, "rad/s", grid.poles, None, [onset_s]
    )


def _step_test(random: np.random.Generator) -> Transient:
    """A step of the voltage reference and back, in noise. In half, a stabiliser's output wakes up before it."""
    rate_hz, pole = 50, _pole(random.uniform(0.8, 2.2), random.uniform(4, 28))
    onsets_s = list(np.cumsum([random.uniform(3, 80), random.uniform(7, 15)]))
    time_s = np.arange(0, onsets_s[1] + random.uniform(7, 20), 1 / rate_hz)

    def stirred(root: complex) -> np.ndarray:
        noise = signal.lfilter([1], [1, -np.exp(root / rate_hz)], random.normal(size=len(time_s))).real
        return noise / noise.std()

    def stepped(root: complex) -> np.ndarray:
        up, back = ((time_s >= onset_s) - _response(root, time_s - onset_s) for onset_s in onsets_s)
        return up - back

    height, lag = 20 * 5 ** random.uniform(), -random.uniform(0.7, 4)
    swing, rise = stirred(pole) + height * stepped(pole).imag, stirred(-0.5) + 3 * height * stepped(lag).real
    field = stirred(-8) + height * (stepped(-12).real - 0.7 * stepped(lag).real)
    signals = [field, rise, rise + 0.1 * swing + stirred(-1), swing]
    signals = [each + random.normal(0, 0.3, len(time_s)) for each in signals]
    if random.uniform() < 0.5:
        signals.append((swing + 2 * stirred(-1 + 2j)) * (time_s > random.uniform(0.2, 0.7) * onsets_s[0]))
    return Transient("step test", 1 + 1e-3 * np.column_stack(signals), rate_hz, "", np.array([pole]), pole, onsets_s)
