"""Monitoring with no machine data: frequencies, angle differences, line power, and whole stations."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wadc.c37118 import Station
from wadc.gateway.intake.channels import Point, Term, terms
from wadc.gateway.intake.rotors import Rotors
from wadc.gateway.intake.traits import likeliest
from wadc.gateway.messages.blocks import SIGNALS_LANE, Block, Gatherer
from wadc.gateway.messages.instant import COLUMNS, Instant
from wadc.gateway.messages.quality import ABSURD, GOOD
from wadc.site import Signal
from wadc.support.power import power_mva

MAX_SIGNALS = 8000
MAX_TERMINALS = 64  # whose phasors go along, to find the source of a forced oscillation
SANE_HZ = (40.0, 65.5)  # a dead station reads 0 Hz, which an integer FREQ wraps to 65.536
UNITS = {"frequency": "Hz", "angle": "rad/s", "power": "MW"}  # an angle is monitored by its rate of change


@dataclass(frozen=True)
class Watched:
    kind: str
    point: Point
    reference: Point | None = None


def from_site(signal: Signal) -> Watched:
    point = Point(signal.name, signal.station, signal.station_idcode, terms([signal.voltage]), terms(signal.current))
    if not (other := signal.reference):
        return Watched(signal.kind, point)
    return Watched(signal.kind, point, Point(signal.name, other.station, other.station_idcode, terms([other.voltage])))


def from_stations(stations: Sequence[Station], taken: Sequence[str]) -> list[Watched]:
    """One signal for each station: its bus angle or, where it has no voltage, its frequency."""
    repeats = Counter([*taken, *(station.name for station in stations)])
    watched, used = [], set(taken)
    for station in stations:
        name = station.name if station.name and repeats[station.name] == 1 else f"{station.name} #{station.idcode}"
        while (name := name.strip()) in used:
            name += "'"
        used.add(name)
        voltage, current = (
            tuple(Term(each.name, by_data=True) for each in likeliest(station.phasors, is_current)[:1])
            for is_current in (False, True)
        )
        point = Point(name, station.name, station.idcode, voltage, current if voltage else ())
        watched.append(Watched("angle" if voltage else "frequency", point))
    return watched


class Signals:
    """Turns the instants of `points` into blocks of signals."""

    def __init__(self, watched: Sequence[Watched], rate_hz: int, emit: Callable[[Block], None]) -> None:
        self.rate_hz = rate_hz
        self.names = [each.point.name for each in watched]
        self.units = {each.point.name: UNITS[each.kind] for each in watched}
        kinds = np.array([each.kind for each in watched])
        self._frequency, self._angle, self._power = (np.flatnonzero(kinds == kind) for kind in UNITS)
        self._referenced = np.flatnonzero([each.reference is not None for each in watched])
        self._terminals = np.flatnonzero([bool(each.point.current) for each in watched])[:MAX_TERMINALS]
        self.terminals = [self.names[row] for row in self._terminals]
        self.points = [each.point for each in watched] + [each.reference for each in watched if each.reference]
        for row in np.flatnonzero(kinds == "angle"):
            if row not in self._terminals:  # its current would be worked out for nothing
                self.points[row] = replace(self.points[row], current=())
        self._rotors = Rotors(rate_hz, np.zeros(len(watched)), np.zeros(len(watched)))
        columns: dict[str, tuple[int, type]] = {"signals": (len(watched), np.float32), "delay_s": (1, float)}
        columns["values"] = (len(self._terminals) * COLUMNS, float)
        self.gatherer = Gatherer(SIGNALS_LANE, rate_hz, columns, emit)
        self.latest = np.full(len(watched), np.nan, dtype=np.float32)
        self._good = np.zeros(len(self.points), dtype=bool)
        self.tick = self.given_until = -1  # the ticks up to that have come from its predecessor

    def step(self, instant: Instant) -> None:
        if 0 < instant.tick - self.tick - 1 <= self._rotors.bridged_frames:
            for skipped in range(self.tick + 1, instant.tick):
                self._gather(replace(Instant.missing(skipped, len(self.points)), arrival_s=instant.arrival_s))
        elif instant.tick != self.tick + 1:
            self._rotors.lose()
        self.tick = instant.tick
        self._gather(instant)

    def health(self) -> np.ndarray:
        """For each point, what was wrong with its latest values beyond what their frame said."""
        codes = np.full(len(self.points), GOOD, dtype=np.uint8)
        codes[: len(self.names)][self._good[: len(self.names)] & np.isnan(self.latest)] = ABSURD
        codes[self._angle] = self._rotors.health[self._angle]
        return codes

    def _gather(self, instant: Instant) -> None:
        if instant.tick > self.given_until:
            self.given_until = -1  # or a clock that is put back would stop the blocks
        row, columns = self.gatherer.row(instant.tick) if self.given_until < 0 else 0, self.gatherer.columns
        self.latest = signals = columns["signals"][row]
        self._good = good = instant.quality == GOOD
        with np.errstate(all="ignore"):  # absurd values become infinite, and then count as absent
            if len(self._angle):
                signals[:] = self._rotors.update(self._angles(instant))
            if len(rows := self._frequency):
                hertz = instant.frequency_hz[rows]
                signals[rows] = np.where(good[rows] & (hertz > SANE_HZ[0]) & (hertz < SANE_HZ[1]), hertz, np.nan)
            if len(rows := self._power):
                mw = power_mva(instant.voltage_v[rows], instant.current_a[rows]).real
                signals[rows] = np.where(good[rows] & (abs(mw) < 1e6), mw, np.nan)
        rows = self._terminals
        columns["values"][row] = np.where(good[rows, None], instant.values[rows], np.nan).ravel()
        columns["delay_s"][row] = instant.arrival_s - instant.tick / self.rate_hz

    def _angles(self, instant: Instant) -> Instant:
        count, rows = len(self.names), self._referenced
        own = Instant(instant.tick, instant.values[:count], instant.quality[:count])
        if len(rows):
            own = Instant(own.tick, own.values.copy(), own.quality.copy())
            own.voltage_v[rows] *= instant.voltage_v[count:].conj()
            own.quality[rows] = np.maximum(own.quality[rows], instant.quality[count:])
        return own
