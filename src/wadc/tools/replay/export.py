"""An event record for other tools, as CSV and COMTRADE, through the writers that `wadc modes` can read back."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from wadc.gateway.state.event_record import STEP, Event, PipelineRecord, SignalRecord
from wadc.recordings.readers.event import frame_times_s, stations_of
from wadc.recordings.writers import StationSeries, write_comtrade, write_csv
from wadc.site import Site
from wadc.support.errors import BadInput
from wadc.tools.replay.rerun import recorded_site

Table = tuple[np.ndarray, list[StationSeries]]


def _machines(take: PipelineRecord, site: Site) -> Table:
    """A row for each frame, with the setpoints that answered it and the latest readbacks."""
    steps = take.calls[take.calls["kind"] == STEP]
    acted = {
        actuator.generator or f"actuator {actuator.name}": {
            "setpoint": (actuator.quantity, steps["mw"][:, k]),
            "delivered": (actuator.quantity, steps["delivered_mw"][:, k]),
            "in_loop": ("", steps["enabled"][:, k].astype(float)),
        }
        for k, actuator in enumerate(site.actuators)
    }
    stations = [replace(station, analogs=acted.pop(station.name, {})) for station in stations_of(take)]
    if site.generators:  # whose tables name the positive sequence
        stations = [
            replace(each, components=dict.fromkeys([*each.voltages_v, *each.currents_a], "positive"))
            for each in stations
        ]
    return frame_times_s(take), stations + [StationSeries(name, analogs=analogs) for name, analogs in acted.items()]


def _signals(signals: SignalRecord) -> Table:
    columns = zip(signals.names, signals.units, signals.values.T, strict=True)
    return signals.time_s, [StationSeries(name, analogs={"value": (unit, values)}) for name, unit, values in columns]


def _tables(event: Event, path: Path) -> dict[Path, Table]:
    """Machines and signals run on clocks of their own, so a record with both gives a second file, NAME-signals."""
    tables = {}
    if event.take and len(event.take.frames):
        tables[path] = _machines(event.take, recorded_site(event))
    if event.signals:
        tables[path.with_stem(f"{path.stem}-signals") if tables else path] = _signals(event.signals)
    return tables


def export_csv(event: Event, path: Path) -> list[Path]:
    tables = _tables(event, path)
    for target, table in tables.items():
        write_csv(target, *table)
    return list(tables)


def export_comtrade(event: Event, path: Path) -> list[Path]:
    written: list[Path] = []
    for target, (time_s, stations) in _tables(event, path).items():
        if (np.diff(time_s) < 0).any():
            raise BadInput(f"{event.path}: its timestamps step back, which COMTRADE cannot hold; use --csv")
        trigger_s = float(np.clip(event.triggers[0].time_s, time_s[0], time_s[-1]))
        written += write_comtrade(target, time_s, stations, nominal_hz=event.nominal_hz, trigger_s=trigger_s)
    return written
