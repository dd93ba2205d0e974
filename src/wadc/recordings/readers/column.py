"""What a column of a recording measures, whatever the format."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from wadc.c37118.frames import STAT_ERROR, STAT_SORTED_BY_ARRIVAL, STAT_UNSYNCHRONISED
from wadc.support.text import tidy

STAT_UNUSABLE = STAT_ERROR | STAT_UNSYNCHRONISED | STAT_SORTED_BY_ARRIVAL


class Quantity(StrEnum):
    VOLTAGE = "voltage"
    CURRENT = "current"
    FREQUENCY = "frequency"
    POWER = "power"
    SIGNAL = "signal"  # in a unit of its own, and analysed as it is
    STATUS = "status"
    OTHER = "other"  # may be a signal: analysed when it is asked for, or when the file has nothing better
    LABEL = "label"  # a counter, an identifier or a digital word: analysed only when it is asked for by name


class PhasorPart(StrEnum):
    WHOLE = ""
    MAGNITUDE = "magnitude"
    ANGLE = "angle"
    REAL = "real"
    IMAGINARY = "imaginary"


@dataclass(frozen=True)
class Column:
    name: str
    quantity: Quantity
    part: PhasorPart = PhasorPart.WHOLE
    station: str = ""  # where it is measured: a PMU, a bus or a line's end
    phasor: str = ""  # which of that station's phasors, if it names them
    scale: float | None = None  # to volts, amperes, radians, hertz or MW; None if the file states no unit
    usual_scale: float | None = None  # of an angle with no unit: the format's, which holds unless the data deny it

    @property
    def measures(self) -> str:
        return f"{self.quantity} {self.part}".strip()

    @property
    def identity(self) -> tuple[Quantity, str, str, PhasorPart]:
        """What it measures and where, however that is spelled. V+ and V- are two phasors."""
        return self.quantity, key(self.station), key(self.phasor) + "".join(re.findall("[+-]$", self.phasor)), self.part

    def at(self, place: str) -> "Column":
        """The same channel, told apart from its namesakes in another file or device."""
        return replace(self, name=f"{place}:{self.name}", station=f"{place}:{self.station}".rstrip(":"))


def station_columns(name: str, phasors: Iterable[tuple[str, bool]], analogs: Iterable[str]) -> list[Column]:
    """Of a C37.118 station, in the order of its frames. Each phasor is a name, and whether it is a current."""
    columns, labels = [Column(f"{name}.STAT", Quantity.STATUS, station=name)], set[str]()
    for phasor, is_current in phasors:
        quantity, label = Quantity.CURRENT if is_current else Quantity.VOLTAGE, unused(tidy(phasor), labels)
        columns.append(Column(f"{name}.{label}.MAG", quantity, PhasorPart.MAGNITUDE, name, label, 1.0))
        columns.append(Column(f"{name}.{label}.ANG", quantity, PhasorPart.ANGLE, name, label, 1.0))
    columns.append(Column(f"{name}.FREQ", Quantity.FREQUENCY, station=name, scale=1.0))
    return columns + [Column(f"{name}.{tidy(analog)}", Quantity.LABEL, station=name) for analog in analogs]


def wrap_period(values: np.ndarray) -> float | None:
    """360 or 2π, if the values stay within one turn and now and then jump by a whole one."""
    steps = np.abs(np.diff(values))
    low, high = np.fmin.reduce(values, initial=0.0), np.fmax.reduce(values, initial=0.0)
    for period in (math.tau, 360.0):
        within = high - low < 1.001 * period and (low >= 0 or high < 0.501 * period)
        jumps, ordinary = steps[steps > 0.9 * period], steps[steps < 0.25 * period]
        between = np.sum(np.isfinite(steps)) - len(jumps) - len(ordinary)  # a fault may turn an angle far, twice
        # A wrap continues the motion, which a machine of 340 MW that trips to zero does not.
        if within and len(ordinary) and (period - jumps < 3 * ordinary.max()).any() and between <= len(jumps) + 2:
            return period
    return None


def shown(text: str) -> str:
    """A piece of a file, quoted for a message."""
    text = tidy(text[:200])
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


def listed(names: list[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def key(name: str) -> str:
    """A name without its letter case and punctuation, for comparing."""
    return " ".join(re.findall(r"(?:[^\W_]|\ufffd)+", name.casefold()))


def distinct(channels: list[Column]) -> list[Column]:
    """Numbers the repeats of a name, so that no channel hides another."""
    taken: set[str] = set()
    result = []
    for channel in channels:
        name = unused(channel.name, taken)
        result.append(replace(channel, name=name, station=(channel.station + name.removeprefix(channel.name)).strip()))
    return result


def told_apart(channels: list[Column]) -> list[Column]:
    """Numbers the station of a phasor's part that another name already gives, as 'Bus 1-2' does for 'BUS 1.2'."""
    seen: Counter[object] = Counter()
    result = []
    for channel in channels:
        seen[channel.identity] += 1
        count = seen[channel.identity] if channel.part or channel.quantity is Quantity.FREQUENCY else 1
        result.append(channel if count == 1 else replace(channel, station=f"{channel.station} #{count}".strip()))
    return result


def unused(name: str, taken: set[str]) -> str:
    """The name, numbered if it is taken. It is then taken too."""
    candidate, count = name, 1
    while candidate in taken:
        count += 1
        candidate = f"{name} #{count}"
    taken.add(candidate)
    return candidate
