"""A small grid with one known mode, and its measurements in each layout. No writer of the product is used."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np

from wadc.recordings.channels.thinning import read_clean
from wadc.recordings.channels.units import Units
from wadc.recordings.channels.wiring import wire_by_names
from wadc.recordings.readers.reading import Options
from wadc.recordings.readers.recording import Recording, open_recording

MODE_HZ, DAMPING_PCT = 0.6, 4.0
RATE_HZ = 30
START = datetime(2024, 3, 14, 9, 26, 53, tzinfo=UTC)
NAMES = ("North", "South")
KINDS = ("Frequency", "VoltageMag", "VoltageAng", "CurrentMag", "CurrentAng")
HEADINGS = [f"{name}_{kind}" for name in NAMES for kind in KINDS]


@dataclass(frozen=True)
class Truth:
    """Arrays are [samples, stations]."""

    time_s: np.ndarray
    voltage_v: np.ndarray
    current_a: np.ndarray
    frequency_hz: np.ndarray

    def columns(self, station, volts=1.0, degrees=True):
        voltage_v, current_a = self.voltage_v[:, station], self.current_a[:, station]
        polar = [abs(voltage_v) / volts, np.angle(voltage_v, degrees), abs(current_a), np.angle(current_a, degrees)]
        return [self.frequency_hz[:, station], *polar]

    def table(self, volts=1.0, degrees=True):
        return np.column_stack([column for k in range(len(NAMES)) for column in self.columns(k, volts, degrees)])


@cache
def truth(seconds=20, rate_hz=RATE_HZ, damping_pct=DAMPING_PCT):
    """Two stations that swing against each other, 0.05 Hz above nominal so that their angles wrap."""
    count, random = seconds * rate_hz, np.random.default_rng(1)
    pole = np.exp(2 * np.pi * MODE_HZ * (-damping_pct / 100 + 1j) / rate_hz)
    state, swing = 0j, np.empty(count + 600)
    for k, push in enumerate(random.normal(size=count + 600)):
        state = pole * state + push
        swing[k] = state.imag
    swing_rad = 0.01 * swing[600:, None] / swing.std() * np.array([1, -0.7])
    time_s = np.arange(count) / rate_hz
    angle_rad = 2 * np.pi * 0.05 * time_s[:, None] + swing_rad + [0.4, 0.1]
    frequency_hz = 60.05 + np.gradient(swing_rad, axis=0) * rate_hz / (2 * np.pi)
    noise = 1 + 2e-5 * (random.normal(size=(2, count, 2)) + 1j * random.normal(size=(2, count, 2)))
    voltage_v = 132_790 * np.exp(1j * angle_rad) * noise[0]
    current_a = 800 * (1 + 5 * swing_rad) * np.exp(1j * (angle_rad - 0.2)) * noise[1]
    return Truth(time_s, voltage_v, current_a, frequency_hz + 1e-4 * random.normal(size=(count, 2)))


def stamps(time_s, spelling="%Y-%m-%d %H:%M:%S.%f", start=START):
    """With %f, to the millisecond."""
    moments = [start + timedelta(seconds=round(float(each_s), 3)) for each_s in time_s]
    return [moment.strftime(spelling.replace("%f", f"{moment.microsecond // 1000:03}")) for moment in moments]


def text(header, times, table, separator=","):
    rows = [[time, *(f"{value:.5f}" for value in row)] for time, row in zip(times, table, strict=True)]
    return "".join(separator.join(row) + "\n" for row in [*header, *rows])


def library(data=None):
    data = data or truth()
    names = [name for name in NAMES for _ in range(5)]
    header = [
        ["Time", *names],
        ["T", *["F", "VM", "VA", "IM", "IA"] * 2],
        ["sec", *["HZ", "KV", "DEG", "AMP", "DEG"] * 2],
        ["0", *names],
    ]
    return text(header, [f"{each_s:.3f}" for each_s in data.time_s], data.table(volts=1e3))


def plain(data=None, times=None, separator=","):
    data = data or truth()
    header = [["Timestamp", *HEADINGS]]
    return text(header, times or stamps(data.time_s), data.table(), separator)


def jsis(data=None, times=None):
    data = data or truth()
    kinds = ("F", "BUS.VP.MAG", "BUS.VP.ANG", "LINE.IP.MAG", "LINE.IP.ANG")
    header = [
        ["Time", *(f"{name}.{kind}" for name in NAMES for kind in kinds)],
        ["Type", *["F", "VPM", "VPA", "IPM", "IPA"] * 2],
        ["second", *["Hz", "kV", "DEG", "Amp", "DEG"] * 2],
        ["Time", *["Frequency", "Bus volts", "Bus angle", "Line amps", "Line angle"] * 2],
    ]
    return text(header, times or stamps(data.time_s, "%m/%d/%y %H:%M:%S.%f"), data.table(volts=1e3))


def historian(data=None, spelling="%m/%d/%Y %H:%M:%S.%f"):
    data = data or truth()
    tags = [name + tag for name in NAMES for tag in (":ABBF", "-PM1:ABBV", "-PA1:ABBVH", "-PM2:ABBI", "-PA2:ABBIH")]
    header = [['"Timestamp"', *(f'"[{number}] {tag}"' for number, tag in enumerate(tags, 11))]]
    return text(header, stamps(data.time_s, spelling), data.table())


@dataclass
class Read:
    recording: Recording
    terminals: dict
    signals: dict
    flagged: np.ndarray

    @property
    def notes(self):
        return " ".join(self.recording.reading.notes)


def read(*paths, **options):
    """Everything up to the mode meter's door."""
    with open_recording(paths, Options(**options)) as recording:
        units = Units(recording)
        wiring = wire_by_names(units, chosen="channels" in options)
        frames = range(recording.stretches[0].start, recording.stretches[-1].stop)
        values, flagged = read_clean(recording, units, frames)
    terminals = {terminal.name: terminal.of(values) for terminal in wiring.terminals}
    return Read(recording, terminals, {signal.name: signal.of(values) for signal in wiring.signals}, flagged)


def saved(folder, content, name="recording.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_is_truth(found, data=None, *, absent=(), frames=slice(None), tolerance=1e-6):
    """`absent` frames must have no data, and all others the true values."""
    data = data or truth()
    assert len(found.terminals) == len(NAMES)
    for station, terminal in enumerate(found.terminals.values()):
        for quantity in ("voltage_v", "current_a", "frequency_hz"):
            expected = getattr(data, quantity)[:, station].copy()
            expected[list(absent)] = np.nan
            np.testing.assert_allclose(getattr(terminal, quantity), expected[frames], rtol=tolerance, equal_nan=True)


def swing(time_s):
    return 100 + 10 * np.sin(2 * np.pi * 0.7 * time_s)


def assert_is_the_swing(found, name, sign=1):
    samples_mw, recording = found.signals[name], found.recording
    time_s = recording.time_s(recording.stretches[0].start) + np.arange(len(samples_mw)) / recording.rate_hz
    assert time_s[-1] > 1.4
    np.testing.assert_allclose(samples_mw, sign * swing(time_s), atol=0.03)
