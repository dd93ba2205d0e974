"""A probe's setpoints as a CSV file, for a simulator or another controller to play."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from wadc.controller.design.probing import LINES
from wadc.controller.runtime.probe import LONGEST_PERIOD_S, Probe
from wadc.models.probed.swing_level import plain_spectrum
from wadc.models.window import frames_per_sample
from wadc.recordings.writers import as_text
from wadc.support.errors import BadInput
from wadc.support.outputs import writing
from wadc.tools.study.planning.model_file import limit_of

TIME = "Probe time (s)"


def write_waveform(
    path: Path, limits: Mapping[str, str], seconds: int, share: float, rate_hz: int, band_top_hz: float, seed: int
) -> None:
    """The gateway's multisines, but of a fixed size: `share` of each limit, rms. They begin and end at zero."""
    sizes, units = zip(*(limit_of(name, limit) for name, limit in limits.items()), strict=True)
    if "" in units:
        raise BadInput(f"the limit of {list(limits)[units.index('')]!r} needs its unit: MW, Mvar or pu")
    hertz = np.linspace(0, rate_hz / frames_per_sample(rate_hz, band_top_hz) / 2, LINES)
    rms = tuple(share * size for size in sizes)
    probe = Probe(
        actuators=tuple(limits),
        start_s=0,
        end_s=seconds,
        seed=seed,
        period_s=min(seconds, LONGEST_PERIOD_S),
        top_hz=hertz[-1],
        spectrum=plain_spectrum(hertz, band_top_hz).tolist(),
        bounds=tuple((-size, size) for size in sizes),
        sizes=rms,
        next_sizes=rms,
        glide_s=(-1, 0),
    )
    rows = csv.writer(text := io.StringIO())
    rows.writerow([TIME, *(as_text(f"{name} ({unit})") for name, unit in zip(limits, units, strict=True))])
    for time_s in np.arange(seconds * rate_hz + 1) / rate_hz:
        rows.writerow([f"{time_s:.6f}", *(f"{value:.6g}" for value in probe.setpoints(time_s))])
    with writing(path, TIME.encode()) as file:
        file.write(text.getvalue().encode())
