"""Which channels make the terminals and the signals that the mode meter is given, when there is no site file."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from wadc.estimator.signals.machines import Machine, angle_speed_rad_s
from wadc.estimator.signals.terminals import Terminal, has_data
from wadc.recordings.channels.lines import ends_of
from wadc.recordings.channels.phasors import PhasorColumns, Sum, find_phasors, positive_sequences, total
from wadc.recordings.channels.units import Units
from wadc.recordings.readers.column import Column, PhasorPart, Quantity, key, unused, wrap_period

Found = TypeVar("Found")
UNITS = {Quantity.POWER: "MW", Quantity.SIGNAL: "Hz", Quantity.VOLTAGE: "V", Quantity.CURRENT: "A"}


@dataclass(frozen=True)
class TerminalWiring:
    name: str
    voltage: Sum = ()
    current: Sum = ()
    frequency: int | None = None
    machine: Machine | None = None
    bus: str | None = None
    far_bus: str | None = None

    @property
    def columns(self) -> list[int]:
        of_phasors = [column for _, phasor in self.voltage + self.current for column in phasor.columns]
        return of_phasors + ([] if self.frequency is None else [self.frequency])

    def of(self, values: np.ndarray) -> Terminal:
        frequency_hz = None if self.frequency is None else values[self.frequency]
        arrays = (total(self.voltage, values), total(self.current, values), frequency_hz)
        voltage_v, current_a, frequency_hz = (a if a is not None and has_data(a) else None for a in arrays)
        current_a = None if voltage_v is None else current_a
        return Terminal(self.name, voltage_v, current_a, frequency_hz, self.machine, self.bus, self.far_bus)


@dataclass(frozen=True)
class SignalWiring:
    name: str
    unit: str
    columns: list[int]
    of: Callable[[np.ndarray], np.ndarray]


@dataclass
class Wiring:
    terminals: list[TerminalWiring] = field(default_factory=list)
    signals: list[SignalWiring] = field(default_factory=list)

    @property
    def columns(self) -> dict[str, list[int]]:
        """The channels behind each terminal and signal."""
        return {t.name: t.columns for t in self.terminals} | {s.name: s.columns for s in self.signals}


def as_it_is(name: str, unit: str, column: int) -> SignalWiring:
    return SignalWiring(name, unit, [column], lambda values: values[column])


def wire_by_names(units: Units, chosen: bool) -> Wiring:
    """With `chosen` channels every one is used. Otherwise the doubtful ones serve only if there is nothing else."""
    channels = units.channels
    terminals = _terminals(channels, units.sample)
    wired = {column for terminal in terminals for column in terminal.columns}
    wired |= {column for phasor in find_phasors(channels) for column in phasor.columns if terminals}
    rest = [k for k, c in enumerate(channels) if k not in wired and c.quantity is not Quantity.STATUS]
    rest = [k for k in rest if channels[k].part in (PhasorPart.WHOLE, PhasorPart.MAGNITUDE)]
    sure = [k for k in rest if channels[k].quantity in (Quantity.POWER, Quantity.SIGNAL)]
    taken = {terminal.name for terminal in terminals}
    signals = []
    for k in sure if (terminals or sure) and not chosen else rest:
        name = unused(channels[k].name, taken)
        period = wrap_period(units.sample[k]) if channels[k].quantity is Quantity.OTHER else None
        signals.append(_as_speed(name, k, period, units.rate_hz) if period else as_it_is(name, _unit(channels[k]), k))
    return Wiring(terminals, signals)


def _as_speed(name: str, column: int, period: float, rate_hz: float) -> SignalWiring:
    """A column that wraps is an angle, whatever its name."""
    return SignalWiring(
        name, "rad/s", [column], lambda values: angle_speed_rad_s(values[column] * (math.tau / period), rate_hz)
    )


def _unit(channel: Column) -> str:
    return "" if channel.scale is None else UNITS.get(channel.quantity, "")


def _terminals(channels: list[Column], sample: np.ndarray) -> list[TerminalWiring]:
    """One for each current, with its voltage; then one for each voltage, and each frequency, that is left over."""
    grouped: dict[tuple[Quantity, str], list[PhasorColumns]] = defaultdict(list)
    for phasor in find_phasors(channels):
        grouped[phasor.quantity, key(phasor.station)].append(phasor)
    found: dict[Quantity, dict[str, list[tuple[str, Sum]]]] = {Quantity.VOLTAGE: {}, Quantity.CURRENT: {}}
    for (quantity, _), phasors in grouped.items():
        found[quantity][phasors[0].station] = list(positive_sequences(phasors, sample))
    voltages = Neighbours(found[Quantity.VOLTAGE])
    frequencies = Neighbours({c.station: k for k, c in enumerate(channels) if c.quantity is Quantity.FREQUENCY})

    ends: list[tuple[str, str, Sum, Sum]] = []  # station, label, voltage, current
    buses = {key(station): station for station in found[Quantity.VOLTAGE]}
    lines = {s: both for s in found[Quantity.CURRENT] if key(s) not in buses and (both := ends_of(s, buses))}
    for station, currents in found[Quantity.CURRENT].items():
        if station in lines and re.sub(r" #\d+$", "", station) in lines.keys() - {station} and "|" in station:
            continue  # the same circuit again, whose energy flow must not count twice
        near = lines[station][0] if station in lines else station
        usable = [pair for pair in voltages.nearest(near) or [] if pair[1][0][1].first is not None]
        for label, current in currents if usable else []:
            namesakes = [voltage for own, voltage in usable if _number(own) == _number(label)]
            ends.append((station, label, (namesakes or [usable[0][1]])[0], current))
    paired = {voltage for _, _, voltage, _ in ends}
    for station, sums in found[Quantity.VOLTAGE].items():
        ends += [(station, label, voltage, ()) for label, voltage in sums if voltage not in paired]

    stations = Counter(key(station) for station, *_ in ends)
    taken: set[str] = set()
    terminals = []
    for station, label, voltage, current in sorted(ends, key=lambda end: (end[3] or end[2])[0][1].second):
        name = station if station and stations[key(station)] == 1 else f"{station} {label}".strip()
        bus, far_bus = lines.get(station, (None, None))
        frequency = frequencies.nearest(bus or station)
        terminals.append(TerminalWiring(unused(name or "PMU", taken), voltage, current, frequency, None, bus, far_bus))
    used = {terminal.frequency for terminal in terminals}
    for column, channel in enumerate(channels):
        if channel.quantity is Quantity.FREQUENCY and column not in used:
            name = channel.station if channel.station.strip("0123456789") else channel.name
            terminals.append(TerminalWiring(unused(name, taken), frequency=column))
    return terminals


class Neighbours(Generic[Found]):
    """What a station has; else what its parent has, or its only sibling: SUB.LINE1 takes the voltage of SUB.BUS."""

    def __init__(self, by_station: dict[str, Found]) -> None:
        self._own = {key(station): found for station, found in by_station.items()}
        self._children: dict[str, list[Found]] = defaultdict(list)
        for station, found in by_station.items():
            self._children[_parent(station)].append(found)

    def nearest(self, station: str) -> Found | None:
        parent = _parent(station)
        for name in (key(station), parent):
            if name in self._own:
                return self._own[name]
        siblings = self._children.get(parent, []) if parent else []
        return siblings[0] if len(siblings) == 1 else None


def _parent(station: str) -> str:
    """Sub:2 and Sub:3 are two places, not two parts of one."""
    parts = re.fullmatch(r"(.+)[.:-]([^.:-]*[^\W\d][^.:-]*)", station)
    return key(parts[1]) if parts else ""


def _number(label: str) -> str:
    """What V2 and I2 have in common."""
    return re.sub(r"(?<![a-z])[vui]", "", label.casefold(), count=1) if "+" not in label else "+"
