"""Ways to spoil the instants on their way to the pipeline."""

import numpy as np

from wadc.gateway.messages.quality import FLAGGED, MISSING


def turn(instant, angle_rad, rows=slice(0, 1)):
    instant.voltage_v[rows] *= np.exp(1j * angle_rad)
    instant.current_a[rows] *= np.exp(1j * angle_rad)
    return instant


def spoiler(fault, first_tick, rate_hz, machine=0):
    held, random = [], np.random.default_rng(first_tick)

    def spoil(instant):
        since_s = (instant.tick - first_tick) / rate_hz
        match fault:
            case "stale":
                return None
            case "flagged" | "missing":
                instant.quality[machine] = FLAGGED if fault == "flagged" else MISSING
            case "frozen":
                held.append(instant.values[machine].copy())
                instant.values[machine] = held[0]
            case "spiking":
                turn(instant, random.uniform(-3, 3), slice(machine, machine + 1))
            case "absurd":
                instant.voltage_v[machine] *= 1000
            case "voltage":
                instant.values[:, :4] *= 0.6
            case "frequency":
                turn(instant, -2 * np.pi * 0.4 * since_s**2, slice(None))
            case "islanding" | "drifting":
                instant.current_a[:2] *= 0.8 if fault == "islanding" else 1  # only a true split moves power
                turn(instant, 2 * np.pi * 0.15 * since_s**2, slice(0, 2))
        return instant

    return spoil
