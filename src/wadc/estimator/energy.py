"""Dissipating energy flow, which points to the source of a forced oscillation.

The energy W = ∫ ΔP·dΔθ + ΔQ·d(Δln V) that crosses a terminal at the oscillation's frequency flows away from
whatever drives it, and into whatever damps it.
"""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from wadc.estimator.carry_over import carry_over
from wadc.estimator.components import centred
from wadc.estimator.forced import Forced
from wadc.estimator.history import History
from wadc.estimator.results import EnergyFlow
from wadc.support.power import power_mva

# The machine next to a source absorbs nearly all that it gives. Energy that flows with the active power comes from
# the side that generates; energy that flows against it comes from a load or, more often, is being absorbed.
AGAINST_POWER = 0.6


class EnergyMeter:
    def __init__(self, names: Sequence[str], machines: Collection[str], rate_hz: float, window_s: float) -> None:
        self.names, self._rate_hz, self._window_s = tuple(names), rate_hz, window_s
        self._is_machine = np.array([name in machines for name in names], bool)
        self._history = History(4 * len(names), rate_hz, window_s)
        self._last = np.full((2, len(names)), np.nan, complex)
        self._next_s = math.nan

    def push(self, start_s: float, voltage_v: np.ndarray, current_a: np.ndarray) -> None:
        if not self._history.continues_at(start_s):
            self._history = History(4 * len(self.names), self._rate_hz, self._window_s)
        if not abs(start_s - self._next_s) < 0.5 / self._rate_hz:
            self._last[:] = np.nan
        with np.errstate(all="ignore"):
            volts = np.vstack([self._last[0], voltage_v])
            flow_mva = np.vstack([self._last[1], power_mva(voltage_v, current_a)])
            # All four at the middle of each frame interval: half a frame's skew would pass for a flow.
            ratio, middle_mva = volts[1:] / volts[:-1], (flow_mva[1:] + flow_mva[:-1]) / 2
            rates = [np.angle(ratio) * self._rate_hz, np.log(abs(ratio)) * self._rate_hz]
        self._last, self._next_s = np.array([volts[-1], flow_mva[-1]]), start_s + len(voltage_v) / self._rate_hz
        self._history.push(start_s, np.hstack([middle_mva.real, middle_mva.imag, *rates]))

    def snapshot(self) -> dict[str, np.ndarray]:
        ring = self._history.ring
        return {"flows_start_s": np.array(ring.start_s), "flows": ring.read().reshape(-1, 4, len(self.names))}

    def restore(self, snapshot: Mapping[str, np.ndarray], names: Sequence[str]) -> None:
        self._history = History(4 * len(self.names), self._rate_hz, self._window_s)
        if len(samples := carry_over(snapshot["flows"], names, self.names, np.nan)):
            self._history.resume(float(snapshot["flows_start_s"]), samples.reshape(len(samples), -1))

    def rank(self, forced: Forced) -> tuple[EnergyFlow, ...]:
        """The likeliest source first. A machine that absorbs is none; a line may be fed from either end."""
        ring = self._history.ring
        samples = ring.read(ring.number(forced.start_s), ring.number(forced.end_s))
        if len(samples) < 4 * ring.rate_hz / forced.frequency_hz:
            return ()
        taper = np.hanning(len(samples))[:, None]
        hertz = np.fft.rfftfreq(len(samples), 1 / ring.rate_hz)
        width_hz = max(2 * hertz[1], 0 if forced.steady else 0.03 * forced.frequency_hz)
        spectrum = np.fft.rfft(centred(samples) * taper, axis=0)[abs(hertz - forced.frequency_hz) <= width_hz]
        active, reactive, speed, voltage_rate = np.split(spectrum, 4, axis=1)
        coverage = (np.isfinite(samples[:, : len(self.names)]) * taper**2).sum(axis=0)
        flows = 2 * np.sum(active * speed.conj() + reactive * voltage_rate.conj(), axis=0).real
        flows = np.where(coverage > 0.3 * np.sum(taper**2), flows / (len(samples) * np.maximum(coverage, 1e-9)), 0)
        power_mw = np.nansum(samples[:, : len(self.names)], axis=0)
        of_lines = abs(flows) * np.where(flows * power_mw > 0, 1.0, AGAINST_POWER)
        order = np.argsort(-np.where(self._is_machine, flows, of_lines), kind="stable")
        return tuple(
            EnergyFlow(self.names[k], forced.frequency_hz, float(flows[k]), float(abs(flows[k]) / abs(flows).max()))
            for k in order
            if flows[k]
        )

    def source(self, ranking: Sequence[EnergyFlow]) -> str | None:
        """None where every terminal is a machine that mostly absorbs: the source is one that is not measured."""
        if not ranking:
            return None
        best = ranking[0]
        absorbs = self._is_machine[self.names.index(best.name)] and (best.flow_mw_rad_s < 0 or best.share < 0.2)
        return None if absorbs else best.name
