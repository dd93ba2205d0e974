"""The modes of a recording: python examples/recording_modes.py [FILE]. With no file, it simulates one."""

import sys

import numpy as np
import pandas as pd
from scipy import signal

import wadc


def simulated(hertz: float = 0.6, damping: float = 0.05, seconds: int = 300, rate: int = 30) -> pd.DataFrame:
    """Two ends of a grid that random loads swing against each other."""
    random, omega = np.random.default_rng(0), 2 * np.pi * hertz
    time_s = np.arange(seconds * rate) / rate
    _, swing_hz, _ = signal.lsim(
        ([0.01, 0], [1, 2 * damping * omega, omega**2]), random.normal(size=len(time_s)), time_s
    )
    frequencies = 60 + np.outer(swing_hz, [1, -0.8]) + random.normal(0, 2e-4, (len(time_s), 2))
    times = pd.Timestamp("2026-01-31 13:00", tz="UTC") + pd.to_timedelta(time_s, "s")
    return pd.DataFrame(frequencies, times, ["NORTH Frequency (Hz)", "SOUTH Frequency (Hz)"])


recording = wadc.read(sys.argv[1] if len(sys.argv) > 1 else simulated())
print(recording, recording.channels, sep="\n")
analysis = wadc.analyse(recording)
print(analysis.to_frame()[["frequency_hz", "damping_pct", "damping_low_pct", "damping_high_pct", "critical"]])
recording.plot().figure.savefig("recording.png")
analysis.plot().figure.savefig("modes.png")
