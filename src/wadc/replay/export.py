"""An event record for other tools, as CSV and COMTRADE, through the writers that `wadc modes` can read back."""

from pathlib import Path

import numpy as np

from wadc.gateway.messages import quality
from wadc.gateway.messages.instant import AMPERES_IM, AMPERES_RE, FREQUENCY_HZ, VOLTS_IM, VOLTS_RE
from wadc.gateway.state.event import STEP, Event, PipelineRecord, SignalRecord
from wadc.recordings.formats.export import StationSeries, write_comtrade, write_csv
from wadc.replay.rerun import recorded_site
from wadc.site import Actuator
from wadc.support.errors import BadInput

STAT = {quality.GOOD: 0x0000, quality.UNSYNCHRONISED: 0x2000}
STAT_BAD = 0x8000
NO_VALUES = (quality.MISSING, quality.ABSENT)

Table = tuple[np.ndarray, list[StationSeries]]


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


def _machines(take: PipelineRecord, actuators: list[Actuator]) -> Table:
    """A row for each frame, with the setpoints that answered it and the latest readbacks."""
    steps, (volts, amperes, hertz), stations = take.calls[take.calls["kind"] == STEP], phasors(take), []
    acted = {
        actuator.generator or f"actuator {actuator.name}": {
            "setpoint": (actuator.quantity, steps["mw"][:, k]),
            "delivered": (actuator.quantity, steps["delivered_mw"][:, k]),
            "in_loop": ("", steps["enabled"][:, k].astype(float)),
        }
        for k, actuator in enumerate(actuators)
    }
    for m, name in enumerate(take.generators):
        analogs = acted.pop(name, {})
        stat = np.array([STAT.get(code, STAT_BAD) for code in take.frames["quality"][:, m]])
        stations.append(StationSeries(name, {"V1": volts[:, m]}, {"I1": amperes[:, m]}, hertz[:, m], stat, analogs))
    return frame_times_s(take), stations + [StationSeries(name, analogs=analogs) for name, analogs in acted.items()]


def _signals(signals: SignalRecord) -> Table:
    columns = zip(signals.names, signals.units, signals.values.T, strict=True)
    return signals.time_s, [StationSeries(name, analogs={"value": (unit, values)}) for name, unit, values in columns]


def _tables(event: Event, path: Path) -> dict[Path, Table]:
    """Machines and signals run on clocks of their own, so a record with both gives a second file, NAME-signals."""
    tables = {}
    if event.take and len(event.take.frames):
        tables[path] = _machines(event.take, recorded_site(event).actuators)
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
