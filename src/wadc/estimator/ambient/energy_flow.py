"""Dissipating energy flow, which points to the source of a forced oscillation.

The energy W = ∫ ΔP·dΔθ + ΔQ·d(Δln V) that crosses a terminal at the oscillation's frequency flows away from
whatever drives it, and into whatever damps it.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from wadc.estimator.ambient.forced import ForcedLine
from wadc.estimator.results import EnergyFlow
from wadc.estimator.signals.channels import carry_over
from wadc.estimator.signals.components import centred
from wadc.estimator.signals.history import History
from wadc.support.power import power_mva

# The machine next to a source absorbs nearly all that it gives. Energy that flows with the active power comes from
# the side that generates; energy that flows against it comes from a load or, more often, is being absorbed.
AGAINST_POWER = 0.6
RIVAL_SHARE = 0.6  # of a plant's flow: if another bus gives as much, the source may lie between them

LineEnds = Mapping[str, tuple[str, str]]  # a terminal's own bus, and that at its line's other end


class EnergyMeter:
    def __init__(
        self, names: Sequence[str], machines: Collection[str], ends: LineEnds, rate_hz: float, window_s: float
    ) -> None:
        self.names, self._rate_hz, self._window_s = tuple(names), rate_hz, window_s
        self._machines, self._ends = machines, ends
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

    def locate(self, forced: ForcedLine) -> tuple[tuple[EnergyFlow, ...], bool]:
        """The likeliest source first, and whether that is metered, or only the nearest to a source that is not."""
        flows, power_mw = self._flows(forced)
        by_bus: dict[str, dict[str, float]] = defaultdict(dict)
        measured = {self._ends[name] for name in flows if name in self._ends}
        places: list[tuple[float, str, dict[str, float]]] = []
        for name, flow in flows.items():
            if name in self._ends:
                bus, far_bus = self._ends[name]
                by_bus[bus][name] = flow
                if (far_bus, bus) not in measured:
                    by_bus[far_bus][name] = -flow
            elif name in self._machines and flow < 0:  # as a source it comes last, but the largest is the nearest
                places.append((-1e-3 * flow, name, {}))
            else:  # a line may be fed from either end
                with_power = flow * power_mw[name] > 0 or name in self._machines
                places.append((abs(flow) * (1.0 if with_power else AGAINST_POWER), name, {}))
        places += [(sum(lines.values()), bus, lines) for bus, lines in by_bus.items()]
        if not places:
            return (), False
        places.sort(key=lambda place: -place[0])
        net = [(name, score if lines else flows[name], lines) for score, name, lines in places]
        largest = max(abs(flow) for _, flow, _ in net) or 1.0
        ranking = tuple(
            EnergyFlow(name, forced.frequency_hz, flow, abs(flow) / largest, lines) for name, flow, lines in net
        )
        best = ranking[0]
        if not best.lines:
            return ranking, best.flow_mw_rad_s > 0 and best.share >= 0.2
        # Energy may reach any other bus by a line that is not metered. A plant has one neighbour, and exports.
        ends = {self._ends[line] for line in best.lines}
        is_plant = len(ends) == 1 and min(ends)[0] == best.name and sum(power_mw[line] for line in best.lines) > 0
        return ranking, is_plant and all(score < RIVAL_SHARE * places[0][0] for score, _, _ in places[1:])

    def _flows(self, forced: ForcedLine) -> tuple[dict[str, float], dict[str, float]]:
        """The energy flow at each terminal that has enough data, and its active power, summed over the time."""
        ring = self._history.ring
        samples = ring.read(ring.number(forced.start_s), ring.number(forced.end_s))
        if len(samples) < 4 * ring.rate_hz / forced.frequency_hz:
            return {}, {}
        taper = np.hanning(len(samples))[:, None]
        hertz = np.fft.rfftfreq(len(samples), 1 / ring.rate_hz)
        width_hz = max(2 * hertz[1], 0 if forced.coherent else 0.03 * forced.frequency_hz)
        spectrum = np.fft.rfft(centred(samples) * taper, axis=0)[abs(hertz - forced.frequency_hz) <= width_hz]
        active, reactive, speed, voltage_rate = np.split(spectrum, 4, axis=1)
        coverage = (np.isfinite(samples[:, : len(self.names)]) * taper**2).sum(axis=0)
        flows = 2 * np.sum(active * speed.conj() + reactive * voltage_rate.conj(), axis=0).real
        flows = np.where(coverage > 0.3 * np.sum(taper**2), flows / (len(samples) * np.maximum(coverage, 1e-9)), 0)
        power_mw = np.nansum(samples[:, : len(self.names)], axis=0)
        known = {name: float(flow) for name, flow in zip(self.names, flows, strict=True) if flow}
        return known, dict(zip(self.names, power_mw.tolist(), strict=True))
