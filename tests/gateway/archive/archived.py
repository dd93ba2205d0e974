"""Archives written as the gateway's process writes them, from frames whose values tell their time and place."""

import math
import time

import numpy as np

from wadc.c37118 import Analog, Config, Digital, Layout, Phasor, Station
from wadc.gateway.archive.archiver import Archiver
from wadc.gateway.archive.batch import Batch
from wadc.gateway.archive.delivery import ArchiveTerms
from wadc.gateway.archive.store import Store
from wadc.site.archive import Archive

NOON_S = 1_768_478_400  # 2026-01-15T12:00:00Z
PHASORS = (Phasor("V1"), Phasor("I1", is_current=True))


def stream(*names, rate=30, phasors=PHASORS, time_base=1_000_000, idcode=1):
    more = {"analogs": [Analog("MW")], "digitals": [Digital(("BREAKER", "TRIP"))]}
    stations = [Station(name, idcode + k, phasors, **more) for k, name in enumerate(names)]
    return Layout(Config(1, time_base, rate, stations))


def volts(time_s, place=0):
    return np.float32(100_000 + 10_000 * place + 30 * (np.asarray(time_s) % 100).round(4))


def frame(layout, time_s, stat=0, flags=0):
    values = np.zeros(layout.width)
    for place, at in enumerate(layout.stations):
        values[[at.stat, at.frequency_hz, at.rocof_hz_s]] = stat, 60 + 0.01 * math.sin(time_s % 100), 0.25
        values[[*at.analogs]], values[[*at.digitals]] = 12.5, 0x8001
        for k, index in enumerate(at.phasors):
            values[index : index + 2] = volts(time_s, place) / 100**k, 0.5 - k
    return layout.encode(time_s, values, flags)


def frames(layout, first_s, seconds, source="pdc", stat=0, delay_s=0.02):
    times_s = first_s + np.arange(round(seconds * layout.config.rate_hz)) / layout.config.rate_hz
    return [(source, layout, frame(layout, time_s, stat), time_s + delay_s) for time_s in times_s]


def archiver(folder, timer=time.monotonic, **limits):
    return Archiver(Store(Archive(dir=folder, **limits), timer=timer))


def write(writer, received=(), actuators=(), is_last=False, limits=None, **more):
    """One batch. `more` are its `setpoints`, `samples` and `estimates`, and `limits` those that a reload changes."""
    limits = writer.store.limits.model_copy(update=limits)
    batch = Batch(ArchiveTerms(limits, ("pdc", "spare"), tuple(actuators)), **more)
    batch.add(received)
    writer.write(batch, is_last)
    return writer
