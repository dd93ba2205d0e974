"""Data frames, through a layout that is compiled once for each configuration."""

import struct
from dataclasses import dataclass
from itertools import zip_longest
from operator import itemgetter

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import fields
from .config import Config, Station
from .frames import PREFIX, FrameError, FrameType, encode_frame

_read_time = struct.Struct(">6xII").unpack_from
# STAT's high byte -> its bit 10. All ones is a concentrator's filler for a missing station.
_CHANGE_BIT = bytes(byte >> 2 & 1 and byte != 0xFF for byte in range(256))


@dataclass(slots=True)
class DataFrame:
    """`values` are in volts, amperes, radians and hertz, NaN where absent; `flags` is FRACSEC's top byte."""

    time_s: float
    flags: int
    values: NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class StationIndices:
    """Where one station is in `DataFrame.values`. A phasor's angle follows its magnitude."""

    stat: int
    phasors: tuple[int, ...]
    frequency_hz: int
    rocof_hz_s: int
    analogs: tuple[int, ...]
    digitals: tuple[int, ...]


class Layout:
    """Maps the data frames of one configuration to flat arrays of `width` values, and back."""

    def __init__(self, config: Config) -> None:
        table = _Table()
        self.config = config
        self.stations = tuple(table.add_station(station) for station in config.stations)
        self.width = table.width
        self.frame_bytes = config.frame_bytes
        self._time_base = config.time_base
        self._fields = np.array(table.fields, np.int32)
        self._scales = np.array(table.scales, np.float64)
        self.tables = self._fields, self._scales  # for a compiled loop that calls `fields.unpack` itself
        # SYNC is added because, given one index, `itemgetter` would not return a tuple. Its bit 10 is never set.
        self.stat_bytes = itemgetter(*table.stat_offsets, 0)

    def decode(self, frame: bytes) -> DataFrame:
        """Checks the length only: the CRC is the framer's job, and the IDCODE the caller's."""
        if len(frame) != self.frame_bytes:
            raise FrameError(f"the data frame has {len(frame)} bytes, and its configuration says {self.frame_bytes}")
        values = np.empty(self.width)
        fields.unpack(frame, self._fields, self._scales, values)
        second, fracsec = _read_time(frame)
        return DataFrame(second + (fracsec & 0xFFFFFF) / self._time_base, fracsec >> 24, values)

    def decode_time(self, frame: bytes) -> float:
        """The timestamp alone, for a caller that may not want the rest."""
        second, fracsec = _read_time(frame)
        return second + (fracsec & 0xFFFFFF) / self._time_base

    def change_bits(self, frame: bytes) -> bytes:
        """STAT bit 10 of each station, a byte each, without decoding the frame; empty where none is set."""
        return bytes(self.stat_bytes(frame)).translate(_CHANGE_BIT).rstrip(b"\0")

    def encode(self, time_s: float, values: ArrayLike, flags: int = 0) -> bytes:
        """The inverse of `decode`. NaN is sent as absent data, and integers saturate."""
        flat = np.ascontiguousarray(values, np.float64)
        if flat.shape != (self.width,):
            raise FrameError(f"this layout takes {self.width} values, not an array of shape {flat.shape}")
        frame = np.empty(self.frame_bytes, np.uint8)
        fields.pack(flat, self._fields, self._scales, frame)
        body = frame[PREFIX.size : -2].tobytes()
        return encode_frame(FrameType.DATA, self.config.idcode, body, time_s, self._time_base, flags)


def has_fallen(before: bytes, after: bytes) -> bool:
    """Whether any station cleared its bit between two results of `Layout.change_bits`."""
    return any(old > new for old, new in zip_longest(before, after, fillvalue=0))


class _Table:
    """Collects the rows that `fields` works from, in the order of the wire."""

    def __init__(self) -> None:
        self.fields: list[tuple[int, int, int]] = []
        self.scales: list[tuple[float, float]] = []
        self.stat_offsets: list[int] = []
        self.width = 0
        self._at = PREFIX.size

    def add_station(self, station: Station) -> StationIndices:
        self.stat_offsets.append(self._at)
        stat = self._add(fields.WORD)
        if station.float_phasors:
            form = fields.FLOAT_POLAR if station.polar else fields.FLOAT_RECTANGULAR
            phasors = tuple(self._add(form) for _ in station.phasors)
        else:
            form = fields.INTEGER_POLAR if station.polar else fields.INTEGER_RECTANGULAR
            phasors = tuple(self._add(form, phasor.scale, phasor.angle_offset_rad) for phasor in station.phasors)
        if station.float_frequency:
            frequency, rocof = self._add(fields.FLOAT_FREQUENCY, 1, station.nominal_hz), self._add(fields.FLOAT)
        else:
            frequency, rocof = self._add(fields.INTEGER, 1e-3, station.nominal_hz), self._add(fields.INTEGER, 1e-2)
        form = fields.FLOAT if station.float_analogs else fields.INTEGER
        analogs = tuple(self._add(form, analog.scale, analog.offset) for analog in station.analogs)
        digitals = tuple(self._add(fields.WORD) for _ in station.digitals)
        return StationIndices(stat, phasors, frequency, rocof, analogs, digitals)

    def _add(self, form: int, scale: float = 1, offset: float = 0) -> int:
        index = self.width
        self.fields.append((form, self._at, index))
        self.scales.append((scale, offset))
        self._at += fields.FIELD_BYTES[form]
        self.width += 2 if form >= fields.INTEGER_POLAR else 1
        return index


def compile_codec() -> None:
    """Has numba do its work now, rather than while the first frame waits."""
    layout = Layout(Config(stations=[Station("")]))
    layout.decode(layout.encode(0.0, np.zeros(layout.width)))
