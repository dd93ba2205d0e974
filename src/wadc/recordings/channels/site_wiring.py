"""The generators and signals of a site file, found among a recording's channels."""

import math
import re
from collections import defaultdict

import numpy as np

from wadc.estimator.signals.machines import angle_speed_rad_s
from wadc.gateway.intake import signals as live
from wadc.gateway.intake.channels import Point, Term, generator_point
from wadc.recordings.channels.phasors import PhasorColumns, Sum, find_phasors, total
from wadc.recordings.channels.units import Units, typical
from wadc.recordings.channels.wiring import SignalWiring, TerminalWiring, Wiring, as_it_is
from wadc.recordings.readers.column import Quantity, key, listed, shown
from wadc.recordings.readers.recording import Recording
from wadc.site import Site
from wadc.site.machines import machines
from wadc.support.errors import BadInput
from wadc.support.power import power_mva

PLAUSIBLE_PU = (0.7, 1.3)


class _Absent(Exception):
    """What the recording lacks."""


def wire_by_site(site: Site, recording: Recording, units: Units) -> Wiring:
    finder, wiring, lacking = _Finder(units), Wiring(), []
    for generator, machine in zip(site.generators, machines(site), strict=True):
        as_exported = Point(generator.name, generator.name, voltage=(Term("V1"),), current=(Term("I1"),))
        point = as_exported if recording.exported else generator_point(generator)
        try:
            voltage, current = finder.voltage(point), finder.current(point)
        except _Absent as absent:
            lacking.append(f"{generator.name} ({absent})")
            continue
        volts = total(voltage, units.sample)
        level_pu = typical(np.abs(volts)) * math.sqrt(3) / (1e3 * machine.rated_kv) if volts is not None else math.nan
        if level_pu < PLAUSIBLE_PU[0] or level_pu > PLAUSIBLE_PU[1]:
            raise BadInput(
                f"{recording.name}: the voltage of {generator.name} is {level_pu:.3g} per unit of the site file's "
                f"{machine.rated_kv:g} kV. It must be line to neutral, and in volts unless the header states a unit; "
                "correct the header, or give the generator's voltage a `scale`"
            )
        wiring.terminals.append(TerminalWiring(generator.name, voltage, current, finder.frequency(point), machine))
    for signal in site.signals:
        try:
            wiring.signals.append(_signal(live.from_site(signal), finder, recording.rate_hz))
        except _Absent as absent:
            lacking.append(f"{signal.name} ({absent})")
    if not wiring.columns:
        stations = listed(list(dict.fromkeys(shown(channel.station) for channel in units.channels)))
        raise BadInput(
            f"{recording.name}: it lacks all that the site file names: {listed(lacking, 3)}. It has {stations}"
        )
    if lacking:
        recording.reading.note(recording.paths[0], f"in the site file, but not analysed: {listed(lacking)}.")
    return wiring


def _signal(watched: live.Watched, finder: "_Finder", rate_hz: float) -> SignalWiring:
    point, unit = watched.point, live.UNITS[watched.kind]
    if watched.kind == "frequency":
        if (column := finder.frequency(point)) is None:
            raise _Absent(f"no frequency at {shown(point.station)}")
        return as_it_is(point.name, unit, column)
    voltage = finder.voltage(point)
    other = finder.voltage(watched.reference) if watched.reference else finder.current(point)

    def of(values: np.ndarray) -> np.ndarray:
        first, second = np.asarray(total(voltage, values)), np.asarray(total(other, values))
        if watched.reference:
            return angle_speed_rad_s(np.angle(first * second.conj()), rate_hz)
        return power_mva(first, second).real

    return SignalWiring(point.name, unit, [column for _, phasor in voltage + other for column in phasor.columns], of)


class _Finder:
    def __init__(self, units: Units) -> None:
        self._frequencies = {
            key(c.station): k for k, c in enumerate(units.channels) if c.quantity is Quantity.FREQUENCY
        }
        self._by_name: dict[tuple[Quantity, str], list[PhasorColumns]] = defaultdict(list)
        self._by_station: dict[tuple[Quantity, str], list[PhasorColumns]] = defaultdict(list)
        for phasor in (phasor for phasor in find_phasors(units.channels) if phasor.first is not None):
            stem = re.sub(r" (ang|angle|imaginary)$", "", key(units.channels[phasor.second].name))
            for name in {_squeezed(stem), _squeezed(f"{phasor.station} {phasor.label}")}:
                self._by_name[phasor.quantity, name].append(phasor)
            self._by_station[phasor.quantity, key(phasor.station)].append(phasor)

    def voltage(self, point: Point) -> Sum:
        return self._sum(point, point.voltage, Quantity.VOLTAGE)

    def current(self, point: Point) -> Sum:
        return self._sum(point, point.current, Quantity.CURRENT)

    def frequency(self, point: Point) -> int | None:
        return next((self._frequencies[name] for name in _spellings(point) if name in self._frequencies), None)

    def _sum(self, point: Point, terms: tuple[Term, ...], quantity: Quantity) -> Sum:
        return tuple((term.weight, self._phasor(point, term, quantity, len(terms) == 1)) for term in terms)

    def _phasor(self, point: Point, term: Term, quantity: Quantity, alone: bool) -> PhasorColumns:
        for station in [key(term.station)] if term.station else _spellings(point):
            named = self._by_name[quantity, _squeezed(f"{station} {term.channel}")]
            # Some formats give a station one voltage and one current, and no names for them.
            local = self._by_station[quantity, station]
            unnamed = local if alone and len(local) == 1 and re.fullmatch(r"(PM\d+)?", local[0].label) else []
            if len(found := named or unnamed) == 1:
                return found[0]
        raise _Absent(f"no phasor {shown(term.channel)} at {shown(term.station or point.station)}")


def _squeezed(name: str) -> str:
    return key(name).replace(" ", "")


def _spellings(point: Point) -> list[str]:
    """A capture numbers stations of one name by their IDCODE, and a table may go by the generator's own name."""
    numbered = [] if point.station_idcode is None else [f"{point.station} #{point.station_idcode}"]
    return [key(name) for name in (*numbered, point.station, point.name)]
