"""The gateway's own event records, as stations' samples."""

import math
from pathlib import Path

import numpy as np

from wadc.gateway.messages import quality
from wadc.gateway.messages.instant import AMPERES_IM, AMPERES_RE, FREQUENCY_HZ, VOLTS_IM, VOLTS_RE
from wadc.gateway.state.event_record import PipelineRecord, load_event
from wadc.recordings.readers import naming
from wadc.recordings.readers.column import Column, Quantity
from wadc.recordings.readers.reading import Reading, Series, Spool
from wadc.recordings.writers import StationSeries, columns_of

STAT = {quality.GOOD: 0x0000, quality.UNSYNCHRONISED: 0x2000}
STAT_BAD = 0x8000
TO_OURS = {"MW": 1.0, "Hz": 1.0, "rad/s": 1 / math.tau}
NO_VALUES = (quality.MISSING, quality.ABSENT)


def frame_times_s(take: PipelineRecord) -> np.ndarray:
    return take.frames["tick"] / take.rate_hz


def phasors(take: PipelineRecord) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Volts, amperes and hertz, each [frames, generators]; NaN where nothing arrived."""
    values = np.where(np.isin(take.frames["quality"], NO_VALUES)[..., None], np.nan, take.frames["values"])
    with np.errstate(invalid="ignore"):
        volts, amperes = (
            values[..., x] + 1j * values[..., y] for x, y in ((VOLTS_RE, VOLTS_IM), (AMPERES_RE, AMPERES_IM))
        )
    return volts, amperes, values[..., FREQUENCY_HZ]


def stations_of(take: PipelineRecord) -> list[StationSeries]:
    (volts, amperes, hertz), stations = phasors(take), []
    for m, name in enumerate(take.generators):
        stat = np.array([STAT.get(code, STAT_BAD) for code in take.frames["quality"][:, m]])
        stations.append(StationSeries(name, {"V1": volts[:, m]}, {"I1": amperes[:, m]}, hertz[:, m], stat))
    return stations


def read_event(path: Path, reading: Reading) -> list[Series]:
    event, found = load_event(path), []
    if event.take and len(event.take.frames):
        time_s, stations = frame_times_s(event.take), stations_of(event.take)
        columns = [column for station in stations for column in columns_of(station, degrees=False)]
        channels = [naming.describe(c.name, c.unit, naming.TYPES[c.type.casefold()]) for c in columns]
        channels += [Column(f"{station.name}.STAT", Quantity.STATUS, station=station.name) for station in stations]
        found.append((time_s, channels, [*(c.values for c in columns), *(station.stat for station in stations)]))
    if signals := event.signals:
        channels = [
            Column(name, Quantity.POWER if unit == "MW" else Quantity.SIGNAL, station=name, scale=TO_OURS.get(unit))
            for name, unit in zip(signals.names, signals.units, strict=True)
        ]
        found.append((signals.time_s, channels, list(signals.values.T)))
    every = []
    for time_s, channels, arrays in found:
        chosen = reading.choose(path, channels)
        spool, wanted = Spool(path, reading.scratch, len(chosen)), [channels[k] for k in chosen]
        spool.append(np.array([arrays[k] for k in chosen], float).reshape(len(chosen), len(time_s)).T)
        rows = np.arange(len(time_s))
        every.append(Series(path, "event record", wanted, spool, rows, time_s, True, event.nominal_hz, exported=True))
    return every
