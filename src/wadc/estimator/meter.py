"""The mode meter: blocks of samples in; modes, alarms and ringdowns out. Live data and recordings both pass here."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from wadc.estimator.alarms import ModeAlarms
from wadc.estimator.ambient.energy_flow import EnergyMeter, LineEnds
from wadc.estimator.ambient.forced import ForcedLine, LineSearch
from wadc.estimator.ambient.natural import AmbientEstimator
from wadc.estimator.covariance import CovarianceEstimator
from wadc.estimator.events.watch import EventWatch
from wadc.estimator.modes import Mode
from wadc.estimator.results import DEFAULT_LEVELS, Alarm, AlarmLevels, Analysis, EnergyFlow, Estimate, Ringdown
from wadc.estimator.sightings import with_ringdown_modes
from wadc.estimator.signals.channels import Channels, carry_over
from wadc.estimator.signals.history import History, Ring
from wadc.estimator.signals.machines import Machine
from wadc.estimator.tracking import Tracker
from wadc.support.errors import BadInput
from wadc.support.stored import Document, Format

METHODS = ("subspace", "covariance")
RATES_HZ = (2.0, 10_000.0)
MAX_CHANNEL_SECONDS = 4e7  # 10,000 channels for over an hour
PIECE_S = 20.0  # of a long block at a time, so that its ringdowns are fitted while the window still holds them


def _add_units(snapshot: Document) -> Document:
    """Version 2 added the channels' units and the terminals. Without units, a channel is known by its name."""
    notes = json.loads(snapshot["notes"].tobytes()) | {"units": None, "terminals": []}
    return snapshot | {"notes": np.frombuffer(json.dumps(notes).encode(), np.uint8)}


FORMAT = Format("meter window", migrations=(_add_units,), version_key="version")


class ModeMeter:
    """Estimates modes over the last `window_s` of the channels `names`.

    `units` mark speeds ("rad/s" or "Hz"); any other unit only labels its channel. A channel named like one of
    `machines` is that machine's rotor speed. `terminals` name the columns of `push_phasors`; `line_ends` gives, for
    those of them that are lines, their own bus and the far one.
    """

    def __init__(
        self,
        names: Sequence[str],
        rate_hz: float,
        window_s: float = 300.0,
        *,
        method: str = "subspace",
        machines: Sequence[Machine] | None = None,
        units: Sequence[str] | None = None,
        nominal_hz: float | None = None,
        levels: AlarmLevels = DEFAULT_LEVELS,
        terminals: Sequence[str] = (),
        line_ends: LineEnds | None = None,
    ) -> None:
        if method not in METHODS:
            raise BadInput(f"method: {method!r} is neither of {' and '.join(METHODS)}")
        check_rate(rate_hz)
        if not 0 < window_s * max(1, len(names) + 4 * len(terminals)) <= MAX_CHANNEL_SECONDS:
            raise BadInput(f"window_s: must be above 0, and {MAX_CHANNEL_SECONDS:.0e} at most times the channels")
        self._channels = Channels(names, units, machines)
        self.names, self.rate_hz, self.window_s = self._channels.names, rate_hz, window_s
        self._method, self._nominal_hz, self._levels = method, nominal_hz, levels
        machine_names = {machine.name for machine in machines or ()}
        self._energy = EnergyMeter(terminals, machine_names, line_ends or {}, rate_hz, window_s) if terminals else None
        self._tracker, self._alarms = Tracker(), ModeAlarms(levels)
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._history = History(len(self.names), self.rate_hz, self.window_s)
        fast_hz = self._history.ring.rate_hz
        self._events = EventWatch(self._channels, fast_hz, self._levels)
        self._limit_cycles_hz: tuple[float, ...] = ()
        self._forced: list[ForcedLine] = []
        self._lines: LineSearch | None = None  # of the last estimate
        self._estimator: AmbientEstimator | CovarianceEstimator
        if self._method == "covariance":
            self._estimator = CovarianceEstimator(self._channels, fast_hz, self.window_s, self._nominal_hz)
        else:
            self._estimator = AmbientEstimator(self._channels, fast_hz, self.window_s)

    def push(self, start_s: float, signals: ArrayLike) -> None:
        """Takes [samples, channels], the first at `start_s`. A jump ahead in time is a gap; a repeat is skipped."""
        block = _checked("signals", signals, start_s, len(self.names), float)
        if not self._history.continues_at(start_s):
            self._start_afresh()
        ring, size = self._history.ring, math.ceil(PIECE_S * self.rate_hz)
        for first in range(0, len(block), size):
            piece = self._channels.to_working(block[first : first + size], self._nominal_hz)
            samples = self._history.push(start_s + first / self.rate_hz, piece)
            if len(samples):
                samples_start_s = ring.end_s - len(samples) / ring.rate_hz
                self._estimator.push(samples_start_s, samples)
                self._events.push(samples_start_s, samples, ring)

    def push_phasors(self, start_s: float, voltage_v: ArrayLike, current_a: ArrayLike) -> None:
        """Takes complex [samples, terminals], from which the source of a forced oscillation is found."""
        if self._energy is None:
            raise BadInput("push_phasors: the meter was made without terminals")
        volts = _checked("voltage_v", voltage_v, start_s, len(self._energy.names), complex)
        amperes = _checked("current_a", current_a, start_s, len(self._energy.names), complex)
        if len(volts) != len(amperes):
            raise BadInput(f"current_a: {len(amperes)} samples, but voltage_v has {len(volts)}")
        self._energy.push(start_s, volts, amperes)

    def estimate(self) -> Estimate:
        """The window's modes, natural and forced, under ids that hold from one call to the next."""
        return self._estimate(with_ringdowns=False)

    def _estimate(self, with_ringdowns: bool) -> Estimate:
        ring = self._history.ring
        if not ring.end:
            return Estimate(reason="not yet: no data")
        now_s = self._history.end_s
        found = LineSearch(ring.read(), ring.start_s, ring.rate_hz, self._channels.is_speed, self._limit_cycles_hz)
        if isinstance(self._estimator, AmbientEstimator):
            estimate = self._estimator.estimate(ring, found)
        else:
            estimate = self._estimator.estimate()
        self._limit_cycles_hz, self._lines = tuple(found.limit_cycles_hz), found
        self._forced = [line for line in found.forced if not any(map(line.is_refuted_by, self._events.ringdowns))]
        if with_ringdowns and (ringdowns := self._natural_ringdowns()):
            natural = tuple(with_ringdown_modes(estimate.modes, ringdowns))
            estimate = replace(estimate, modes=natural, ready=True, reason="")

        modes = [replace(mode, time_s=now_s) for mode in estimate.modes]
        ranking: list[EnergyFlow] = []
        over_hz = {line.frequency_hz for line in self._forced if not line.standing}
        for line in (line for line in self._forced if line.reported):
            flows, metered = self._energy.locate(line) if self._energy else ((), False)
            mode = self._forced_mode(line, found.spread)
            modes.append(replace(mode, time_s=now_s, source=flows[0].name if flows else None, source_metered=metered))
            ranking += flows
        tracked = self._tracker.identify(sorted(modes, key=lambda mode: mode.frequency_hz))
        self._alarms.update(now_s, [mode for mode in tracked if mode.frequency_hz not in over_hz])
        return replace(estimate, modes=tracked, time_s=now_s, source_ranking=tuple(ranking))

    def estimate_during(self, spans_s: Sequence[tuple[float, float]], shortest_s: float) -> Estimate:
        """The natural modes of those parts of the window alone, without ids, if they hold `shortest_s` of good data.

        Call it after `estimate`, whose forced oscillations it leaves out: a short span could not tell them itself.
        """
        ring = self._history.ring
        numbers = [(ring.number(start_s), ring.number(end_s)) for start_s, end_s in spans_s]
        if self._lines is None or not (numbers := [(first, end) for first, end in numbers if first < end]):
            return Estimate(reason="not yet: no data")
        offset = numbers[0][0]
        samples = np.full((numbers[-1][1] - offset, len(self.names)), np.nan, np.float32)
        for first, end in numbers:
            samples[first - offset : end - offset] = ring.read(first, end)
        seconds = len(samples) / ring.rate_hz
        part = Ring(len(self.names), ring.rate_hz, seconds)
        part.origin_s = ring.origin_s + offset / ring.rate_hz
        part.push(samples)
        estimator = AmbientEstimator(self._channels, ring.rate_hz, seconds, shortest_s)
        estimator.push(part.start_s, samples)
        estimate, now_s = estimator.estimate(part, self._lines), self._history.end_s
        return replace(estimate, modes=tuple(replace(mode, time_s=now_s) for mode in estimate.modes), time_s=now_s)

    def finish(self) -> Analysis:
        """For data that has ended: all its events, and an estimate in which its ringdowns' modes count too."""
        ring, channels = self._history.ring, self._channels
        self._events.finish(ring)
        self._alarms = ModeAlarms(self._levels, confirm_s=0.0)  # no later estimate will confirm one
        estimate = self._estimate(with_ringdowns=self._method != "covariance")
        spikes = zip(self.names, self._history.despiker.spikes, strict=True)
        return Analysis(
            **vars(estimate),
            ringdowns=self._natural_ringdowns(),
            alarms=tuple(sorted([*self._events.alarms.ended, *self.alarms], key=lambda alarm: alarm.since_s)),
            signals=ring.read() * channels.to_reported,
            names=self.names,
            units=channels.units,
            rate_hz=ring.rate_hz,
            start_s=ring.start_s if ring.end else 0.0,
            spikes={name: int(count) for name, count in spikes if count},
        )

    def _forced_mode(self, line: ForcedLine, spread: np.ndarray) -> Mode:
        error_hz = 0.5 / (line.end_s - line.start_s)
        details = self._channels.describe(line.rms, spread)
        return Mode(line.frequency_hz, 0.0, (0.0, 0.0), "forced", frequency_error_hz=error_hz, **details)

    @property
    def alarms(self) -> tuple[Alarm, ...]:
        """Those that stand now. Band alarms follow each `push`, the others each `estimate`."""
        return (*self._events.alarms.standing.values(), *self._alarms.standing.values())

    def take_ringdowns(self) -> tuple[Ringdown, ...]:
        """Those fitted since the last call: about 20 s after each disturbance."""
        ringdowns = self._natural_ringdowns()
        self._events.ringdowns.clear()
        return ringdowns

    def _natural_ringdowns(self) -> tuple[Ringdown, ...]:
        """A forced oscillation that goes on through a ringdown is fitted with it, and is no mode of the grid."""

        def natural(ringdown: Ringdown) -> Ringdown:
            lines = [line for line in self._forced if line.onset_s < ringdown.end_s and ringdown.start_s < line.end_s]
            fitted = [replace(line, start_s=ringdown.start_s, end_s=ringdown.end_s) for line in lines]
            modes = tuple(mode for mode in ringdown.modes if not any(line.accounts_for(mode) for line in fitted))
            only_scraps = ringdown.modes[0] not in modes and not any(mode.valid for mode in modes)
            return replace(ringdown, modes=() if only_scraps else modes)

        return tuple(ringdown for ringdown in map(natural, self._events.ringdowns) if ringdown.modes)

    def forget(self, before_s: float) -> None:
        """Drops the data before that time, as when the grid has changed."""
        self._history.ring.forget(before_s)
        self._estimator.forget(before_s)

    def snapshot(self) -> dict[str, np.ndarray]:
        """The window, ambient levels, ids and alarms, as arrays that `numpy.savez` stores without pickle."""
        ring = self._history.ring
        notes = {
            "names": self.names,
            "units": self._channels.units,
            "terminals": self._energy.names if self._energy else (),
            "rate_hz": self.rate_hz,
            "tracks": self._tracker.to_json(),
            "alarms": [{"name": a.name, "level": a.level, "text": a.text, "since_s": a.since_s} for a in self.alarms],
            "limit_cycles_hz": self._limit_cycles_hz,
        }
        return {
            "version": np.array(FORMAT.version),
            "notes": np.frombuffer(json.dumps(notes).encode(), np.uint8),
            "start_s": np.array(ring.start_s),
            "samples": ring.read(),
            "bands": self._events.detector.state.copy(),
            **(self._energy.snapshot() if self._energy else {}),
        }

    def restore(self, snapshot: Mapping[str, np.ndarray]) -> None:
        """Carries on from the snapshot of a meter at the same rate. A channel keeps its past by its name and unit."""
        try:
            snapshot = FORMAT.upgrade(snapshot)
            notes = json.loads(snapshot["notes"].tobytes())
            now = list(zip(self.names, self._channels.units, strict=True))
            notes["units"] = notes["units"] or [dict(now).get(name) for name in notes["names"]]
            then = list(zip(notes["names"], notes["units"], strict=True))
            if set(then).isdisjoint(now) or notes["rate_hz"] != self.rate_hz:
                raise BadInput("it is of other channels, or at another rate")
            self._start_afresh()
            self._tracker.restore(notes["tracks"])
            self._limit_cycles_hz = tuple(notes["limit_cycles_hz"])
            alarms = {a["name"]: Alarm(a["name"], a["level"], a["text"], a["since_s"]) for a in notes["alarms"]}
            self._events.detector.state[:] = carry_over(snapshot["bands"], then, now, 0.0)
            for name, alarm in alarms.items():
                (self._events.alarms if alarm.kind == "band" else self._alarms).standing[name] = alarm
            if len(samples := carry_over(snapshot["samples"], then, now, np.nan)):
                self._history.resume(float(snapshot["start_s"]), samples)
                self._estimator.push(float(snapshot["start_s"]), samples)
            if self._energy and notes["terminals"]:
                self._energy.restore(snapshot, notes["terminals"])
        except (KeyError, TypeError, ValueError) as error:
            raise BadInput(f"the mode meter's snapshot cannot be used: {error}") from error


def check_rate(rate_hz: float) -> None:
    if not RATES_HZ[0] <= rate_hz <= RATES_HZ[1]:
        raise BadInput(f"rate_hz: {rate_hz:g} samples a second is outside {RATES_HZ[0]:g} to {RATES_HZ[1]:g}")


def _checked(name: str, values: ArrayLike, start_s: float, columns: int, kind: type) -> np.ndarray:
    if not math.isfinite(start_s):
        raise BadInput(f"start_s: {start_s} is no time")
    block = as_numbers(name, values, kind)
    if block.ndim != 2 or block.shape[1] != columns:
        raise BadInput(f"{name}: its shape is {block.shape}, not (samples, {columns})")
    return block


def as_numbers(name: str, values: ArrayLike, kind: type) -> np.ndarray:
    """Masked values become NaN. Real for complex, or complex for real, would be a silent misread."""
    if type(values) is np.ndarray and values.dtype == kind:
        return values
    try:
        is_complex = np.iscomplexobj(values)
        numbers = values if is_complex else np.ma.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise BadInput(f"{name}: not an array of numbers: {error}") from error
    if is_complex != (kind is complex):
        raise BadInput(f"{name}: must be {'complex phasors' if kind is complex else 'real'}")
    return np.ma.filled(np.ma.asarray(numbers, kind), np.nan)
