"""The compiled parts of a plant's frame. Each changes its arguments' arrays in place."""

from typing import NamedTuple

import numpy as np

from wadc.support.jit import jit


class Drive(NamedTuple):
    """What moves a grid: noise on its shafts and loads, then its actuators."""

    held: np.ndarray  # the inputs of `Dynamics`, as their mean over the frame
    at_end: np.ndarray  # and when the PMUs measure
    delivered: np.ndarray
    polarity: np.ndarray
    lag_decay: np.ndarray  # the share of an actuator's shortfall that is left at the frame's end
    lag_mean: np.ndarray  # and its mean over the frame
    memory: np.ndarray  # the share of each noise that outlasts a frame
    stir: np.ndarray  # the rms of what is new in it


class Network(NamedTuple):
    """A linear grid. Both matrices act on [x, inputs]."""

    transition: np.ndarray
    output: np.ndarray  # the real parts of the phasors' change, then the imaginary
    rest: np.ndarray
    frame_index: np.ndarray


class Pmu(NamedTuple):
    last_volts: np.ndarray
    frequency_hz: np.ndarray
    noise: float
    off_nominal_hz: float
    nominal_hz: float
    rate_hz: float


@jit
def drive(inputs: Drive, setpoints: np.ndarray, draws: np.ndarray) -> None:
    """Takes the last of the frame's random draws; `measure` takes the first."""
    first = len(inputs.stir)
    for i in range(first):
        inputs.held[i] = inputs.memory[i] * inputs.held[i] + inputs.stir[i] * draws[len(draws) - first + i]
        inputs.at_end[i] = inputs.held[i]
    for i, setpoint in enumerate(setpoints):
        behind = inputs.delivered[i] - setpoint
        inputs.delivered[i] = setpoint + inputs.lag_decay[i] * behind
        inputs.held[first + i] = inputs.polarity[i] * (setpoint + inputs.lag_mean[i] * behind)
        inputs.at_end[first + i] = inputs.polarity[i] * inputs.delivered[i]


@jit
def _product(matrix: np.ndarray, x: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """matrix·[x, inputs]. It joins them by hand, since `np.concatenate` takes a second to compile."""
    joined = np.empty(len(x) + len(inputs))
    for i in range(len(joined)):
        joined[i] = x[i] if i < len(x) else inputs[i - len(x)]
    return matrix @ joined


@jit
def advance_linear(network: Network, x: np.ndarray, inputs: Drive) -> np.ndarray:
    for i, value in enumerate(_product(network.transition, x, inputs.held)):
        x[i] = value
    change = _product(network.output, x, inputs.at_end)
    count = len(network.frame_index)
    phasors = np.empty((2, count), np.complex128)
    for i in range(count):
        turn = np.exp(1j * x[network.frame_index[i]])
        for row in range(2):
            k = row * count + i
            phasors[row, i] = (network.rest[row, i] + complex(change[k], change[2 * count + k])) * turn
    return phasors


@jit
def measure(pmu: Pmu, phasors: np.ndarray, draws: np.ndarray, steps: int) -> None:
    turn = np.exp(2j * np.pi * pmu.off_nominal_hz * steps / pmu.rate_hz)
    for i in range(len(pmu.last_volts)):
        for row in range(2):
            k = 4 * i + 2 * row
            phasors[row, i] *= turn * (1 + pmu.noise * complex(draws[k], draws[k + 1]))
        raw_hz = pmu.nominal_hz + np.angle(phasors[0, i] * np.conj(pmu.last_volts[i])) * pmu.rate_hz / (2 * np.pi)
        pmu.frequency_hz[i] += 0.5 * (raw_hz - pmu.frequency_hz[i])  # PMUs filter their frequency over a few cycles
        pmu.last_volts[i] = phasors[0, i]


@jit
def run_linear(
    network: Network, x: np.ndarray, inputs: Drive, pmu: Pmu, setpoints: np.ndarray, draws: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    shape = (len(setpoints), len(pmu.last_volts))
    volts, amperes, hertz = np.empty(shape, np.complex128), np.empty(shape, np.complex128), np.empty(shape)
    for n in range(len(setpoints)):
        drive(inputs, setpoints[n], draws[n])
        phasors = advance_linear(network, x, inputs)
        measure(pmu, phasors, draws[n], steps + n + 1)
        for i in range(shape[1]):
            volts[n, i], amperes[n, i], hertz[n, i] = phasors[0, i], phasors[1, i], pmu.frequency_hz[i]
    return volts, amperes, hertz
