"""The CFG file of COMTRADE (1991, 1999 and 2013), in the schema for phasors.

Ours, because the `comtrade` package shifts the fields of a name that has a comma, and pads a short DAT with zeros.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from wadc.recordings.readers import naming, stamps
from wadc.recordings.readers.column import Column, PhasorPart, Quantity, key, shown
from wadc.recordings.readers.reading import MAX_CHANNELS, is_export
from wadc.support.errors import BadInput
from wadc.support.text import tidy

COUNTS = re.compile(r"\s*(\d+)\s*,\s*(\d+)\s*A\s*,\s*(\d+)\s*D[\s,]*", re.I)
PHASOR_PHASE = re.compile(r"([abcrstpn+\-012])([mari])", re.I)
PARTS = {"m": naming.MAGNITUDE, "a": naming.ANGLE, "r": naming.REAL, "i": naming.IMAGINARY}
SAMPLE_TYPES = {"ASCII": "", "BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
MAX_PHASOR_RATE_HZ = 400


@dataclass(frozen=True)
class AnalogChannel:
    """Its value is `gain`·sample + `offset`."""

    channel: Column
    gain: float
    offset: float


@dataclass(frozen=True)
class Cfg:
    revision: int
    analogs: list[AnalogChannel]
    digital_count: int
    stat_words: dict[int, Column]  # by the number of the 16-bit word among the digitals
    nominal_hz: float | None
    rates: list[tuple[float | None, int]]  # each rate in Hz, with the number of its last sample
    start_s: float  # NaN if it has no date
    zone: str
    sample_type: str  # NumPy's name for it; empty for text
    tick_s: float
    exported: bool


class _Lines:
    def __init__(self, lines: list[str]) -> None:
        self._rest: Iterator[tuple[int, str]] = ((k, line) for k, line in enumerate(lines, 1) if line.strip())
        self.number, self.text = 0, ""

    def next(self, needed: bool = True) -> str:
        self.number, self.text = next(self._rest, (self.number, ""))
        if needed and not self.text:
            raise EOFError
        return self.text.strip()

    def fields(self, needed: bool = True) -> list[str]:
        return [field.strip() for field in self.next(needed).split(",")]


def is_cfg(text: str) -> bool:
    return any(COUNTS.fullmatch(line) for line in text[:4000].splitlines()[:6])


def read_cfg(path: Path, text_lines: list[str]) -> Cfg:
    lines = _Lines(text_lines)
    try:
        cfg = _parse(path, lines)
    except EOFError:
        raise BadInput(f"{path}: this COMTRADE configuration is truncated after line {lines.number}") from None
    except BadInput:
        raise
    except (ValueError, IndexError, KeyError, OverflowError):
        raise BadInput(f"{path}: line {lines.number} is not what COMTRADE has there: {shown(lines.text)}") from None
    has_angles = any(analog.channel.part in (PhasorPart.ANGLE, PhasorPart.IMAGINARY) for analog in cfg.analogs)
    if not has_angles and (rate_hz := min(rate_hz or 0 for rate_hz, _ in cfg.rates)) > MAX_PHASOR_RATE_HZ:
        raise BadInput(f"{path}: it holds waveforms, at {rate_hz:g} samples/s; wadc needs phasors or frequency")
    return cfg


def _parse(path: Path, lines: _Lines) -> Cfg:
    *makers, year = lines.fields()
    if not (counts := COUNTS.fullmatch(lines.next())):
        raise ValueError
    revision = int(year) if re.fullmatch(r"199\d|20[0-4]\d", year) else 1991
    if int(counts[2]) > MAX_CHANNELS:
        raise BadInput(f"{path}: it has {int(counts[2]):,} analog channels; the limit is {MAX_CHANNELS:,}")
    analogs = [_analog(lines.next().split(","), revision) for _ in range(int(counts[2]))]
    digitals = [_digital(lines.next().split(",")) for _ in range(int(counts[3]))]
    nominal_hz = float(lines.fields()[0] or 0)
    rates = [lines.fields() for _ in range(max(1, int(lines.fields()[0])))]
    stated = [(float(rate[0]) if 0 < float(rate[0]) < math.inf else None, int(rate[1])) for rate in rates]
    readings_s = stamps.stamp_s(" ".join(lines.fields()))
    start_s = next(filter(math.isfinite, readings_s if revision == 1991 else readings_s[::-1]), math.nan)
    tick_s = 1e-9 if re.search(r"\.\d{7,9}\s*$", lines.text) and revision >= 2013 else 1e-6
    lines.next()  # the trigger's time
    sample_type = SAMPLE_TYPES[lines.fields()[0].upper()]
    tick_s *= _finite(lines.fields(needed=False)[0] or "1") or 1.0
    zone = lines.fields(needed=False)[0]
    if offset := re.fullmatch(r"([+-]?)(\d\d?(?:h\d\d)?)h?[a-z]?", zone, re.I):  # C37.232 adds a t for the trigger
        zone = (offset[1] or "+") + offset[2]

    channels = [analog.channel for analog in analogs]
    if any(channel.part for channel in channels):  # beside phasors, other analogs are used only when asked for
        channels = [replace(c, quantity=Quantity.OTHER) if c.quantity is Quantity.POWER else c for c in channels]
    channels = naming.complete(channels, by_position=True)
    return Cfg(
        revision=revision,
        analogs=[replace(analog, channel=channel) for analog, channel in zip(analogs, channels, strict=True)],
        digital_count=len(digitals),
        stat_words=_stat_words(digitals, channels),
        nominal_hz=nominal_hz if nominal_hz in (50, 60) else None,
        rates=stated,
        zone="" if zone.casefold() == "x" else zone,
        start_s=start_s,
        sample_type=sample_type,
        tick_s=tick_s,
        exported=is_export(path, makers),
    )


def _analog(fields: list[str], revision: int) -> AnalogChannel:
    """Counted from the right, since a name may have commas in it."""
    fields = [field.rstrip() for field in fields]
    while len(fields) > 13 and not fields[-1]:
        fields.pop()
    ratio = 1.0
    if fields[-1].strip().upper() in ("P", "S") or (revision > 1991 and len(fields) >= 13):
        *fields, primary, secondary, side = fields
        if side.strip().upper() == "S" and float(secondary or 0):
            ratio = _finite(primary) / _finite(secondary)
    _, *name, phase, _, unit, gain, offset, _, _, _ = fields
    channel = _channel(",".join(name), phase.strip(), unit)
    if channel.part in (PhasorPart.WHOLE, PhasorPart.ANGLE):
        ratio = 1.0
    return AnalogChannel(channel, _finite(gain) * ratio, _finite(offset or "0") * ratio)


def _channel(name: str, phase: str, unit: str) -> Column:
    if of_phasor := PHASOR_PHASE.fullmatch(phase):
        channel = naming.describe(name, unit, PARTS[of_phasor[2].lower()])
        if of_phasor[1].lower() in "abc-02" and not channel.phasor.casefold().endswith(of_phasor[1].lower()):
            channel = replace(channel, phasor=channel.phasor + of_phasor[1].upper())
    else:
        role = {"f": naming.FREQUENCY, "df": naming.OTHER}.get(phase.lower())
        channel = naming.describe(name, unit, role, tagged=bool(role))
    if channel.part is PhasorPart.ANGLE:
        return replace(channel, usual_scale=1.0)  # radians
    return replace(channel, scale=1.0) if channel.part and channel.scale is None else channel


def _digital(fields: list[str]) -> tuple[str, str]:
    """Its name and its phase."""
    return (",".join(fields[1:-3]), fields[-3].strip()) if len(fields) >= 5 else (fields[1], "")


def _stat_words(digitals: list[tuple[str, str]], channels: list[Column]) -> dict[int, Column]:
    """After 16 bits of time quality come 16 for each station's STAT: known by their names, or else by their count."""
    last_bits = dict(enumerate(digitals[15::16]))
    words = [
        k
        for k, (name, phase) in last_bits.items()
        if phase.upper() == "SF" or re.search("(?i)dtvld|stat(us)?[ _:.]?(bit)?[ _]?(1[56]|f)$", name)
    ]
    pmus = [channel.station for channel in channels if channel.quantity is Quantity.FREQUENCY]
    if not words and len(digitals) == 16 * (1 + len(pmus)) and last_bits[0][1].upper().startswith("T"):
        words = list(range(1, len(last_bits)))
    found = {}
    for position, word in enumerate(words):
        name = tidy(last_bits[word][0])
        own = re.sub(r"[:_. ][^:_. ]*$", "", name)
        named = [pmu for pmu in pmus if f"{key(name)} ".startswith(f"{key(pmu)} ")]
        named = named or [pmu for pmu in pmus if key(pmu).endswith(f" {key(own)}")]  # a tag starts with the company
        in_order = pmus[position] if len(words) == len(pmus) else own
        station = max(named, key=len, default=in_order)
        found[word] = Column(f"{station} STAT".strip(), Quantity.STATUS, station=station)
    return found


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError
    return value
