"""CFG-1, CFG-2 and CFG-3 frames to and from a `Config`."""

import math
import struct
from os import PathLike
from typing import Any

from .config import Analog, Config, Digital, Phasor, Station
from .framer import Framer
from .frames import (
    FIRST_PIECE,
    LAST_PIECE,
    MAX_BODY_BYTES,
    MAX_CONFIG_BYTES,
    WHOLE,
    FrameError,
    FrameType,
    body_of,
    encode_frame,
    read_prefix,
    read_text,
)

CONFIG_TYPES = (FrameType.CFG1, FrameType.CFG2, FrameType.CFG3)
PHUNIT_STEPS = 100_000  # in one volt or ampere
COMPONENTS = {0: "zero", 1: "positive", 2: "negative", 4: "A", 5: "B", 6: "C"}
COMPONENT_CODES = {name: code for code, name in COMPONENTS.items()}
UNKNOWN_COMPONENT = 7  # the standard has no code for that; this reserved one claims no phase or sequence


class MissingPiece(FrameError):
    """The network's doing, and so no sign that the configuration has changed."""


class ConfigReader:
    """Reads one stream's configuration frames, and joins the pieces of a fragmented CFG-3."""

    def __init__(self) -> None:
        self._joined = bytearray()
        self._pieces = 0
        self._last: tuple[tuple[bool, int, bytes], Config] | None = None

    def read(self, frame: bytes) -> Config | None:
        """The configuration, or None while more pieces are due. Raises FrameError."""
        prefix = read_prefix(frame)
        if prefix.type not in CONFIG_TYPES:
            raise FrameError(f"a {prefix.type.name} frame is not a configuration")
        extended = prefix.type is FrameType.CFG3
        body = self._join(body_of(frame)) if extended else body_of(frame)
        if body is None:
            return None
        # Devices repeat themselves, and parsing hundreds of stations would hold up their data.
        content = (extended, prefix.idcode, body)
        if self._last is None or self._last[0] != content:
            try:
                self._last = content, _parse(_Fields(body, extended), prefix.idcode)
            except FrameError as error:
                if extended and body_of(frame).startswith(LAST_PIECE.to_bytes(2, "big")):  # which has no number
                    raise MissingPiece(f"{error}; a piece of the CFG-3 may be missing") from None
                raise
        return self._last[1]

    def _join(self, body: bytes) -> bytes | None:
        index, piece = int.from_bytes(body[:2], "big"), body[2:]
        pieces, self._pieces = self._pieces, 0
        if index in (WHOLE, FIRST_PIECE):
            self._joined, pieces = bytearray(), 0
        elif not pieces or index not in (pieces + 1, LAST_PIECE):
            raise MissingPiece(f"a piece of the CFG-3 is missing before CONT_IDX {index}")
        self._joined += piece
        if len(self._joined) > MAX_CONFIG_BYTES:
            raise FrameError(f"the CFG-3 exceeds {MAX_CONFIG_BYTES >> 20} MiB")
        if index in (WHOLE, LAST_PIECE):
            return bytes(self._joined)
        self._pieces = pieces + 1
        return None


class _Fields:
    """A cursor over a configuration's body. `extended` is CFG-3."""

    def __init__(self, body: bytes, extended: bool) -> None:
        self._body, self._at, self.extended = body, 0, extended

    @property
    def left(self) -> int:
        return len(self._body) - self._at

    def take(self, size: int) -> bytes:
        if size > self.left:
            raise FrameError("the configuration ends before the channels that it counts")
        self._at += size
        return self._body[self._at - size : self._at]

    def numbers(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def names(self, count: int) -> list[str]:
        return [read_text(self.take(self.take(1)[0] if self.extended else 16)) for _ in range(count)]


def _parse(fields: _Fields, idcode: int) -> Config:
    time_base, count = fields.numbers(">IH")
    stations = [_parse_station(fields) for _ in range(count)]
    (data_rate,) = fields.numbers(">h")
    if fields.left:
        raise FrameError(f"the configuration has {fields.left} bytes more than its channels account for")
    return Config(idcode, time_base & 0xFFFFFF, data_rate, stations)


def _parse_station(fields: _Fields) -> Station:
    (name,) = fields.names(1)
    (idcode,) = fields.numbers(">H")
    extras: dict[str, Any] = {"global_id": fields.take(16)} if fields.extended else {}
    form, phasor_count, analog_count, digital_count = fields.numbers(">4H")
    phasor_names, analog_names = fields.names(phasor_count), fields.names(analog_count)
    digital_names = [tuple(fields.names(16)) for _ in range(digital_count)]
    phasors = [_parse_phasor(fields, channel) for channel in phasor_names]
    analogs = [_parse_analog(fields, channel) for channel in analog_names]
    digitals = [Digital(names, *fields.numbers(">HH")) for names in digital_names]
    if fields.extended:
        for key in ("latitude_deg", "longitude_deg", "elevation_m"):
            (value,) = fields.numbers(">f")
            extras[key] = value if math.isfinite(value) else None
        extras["service_class"] = read_text(fields.take(1))
        extras["window_us"], extras["group_delay_us"] = fields.numbers(">ii")
    nominal, config_count = fields.numbers(">HH")
    return Station(
        name,
        idcode,
        phasors,
        analogs,
        digitals,
        nominal_hz=50 if nominal & 1 else 60,
        polar=bool(form & 1),
        float_phasors=bool(form & 2),
        float_analogs=bool(form & 4),
        float_frequency=bool(form & 8),
        config_count=config_count,
        **extras,
    )


def _parse_phasor(fields: _Fields, name: str) -> Phasor:
    if not fields.extended:
        (unit,) = fields.numbers(">I")
        return Phasor(name, bool(unit >> 24 & 1), (unit & 0xFFFFFF) / PHUNIT_STEPS)
    modifications, kind, scale, angle_rad = fields.numbers(">HBxff")
    _require_finite(name, scale, angle_rad)
    return Phasor(name, bool(kind & 8), scale, angle_rad, COMPONENTS.get(kind & 7), modifications)


def _parse_analog(fields: _Fields, name: str) -> Analog:
    if not fields.extended:
        return Analog(name, kind=fields.take(1)[0], user_scale=int.from_bytes(fields.take(3), "big", signed=True))
    scale, offset = fields.numbers(">ff")
    _require_finite(name, scale, offset)
    return Analog(name, scale, offset)


def _require_finite(name: str, scale: float, offset: float) -> None:
    if not math.isfinite(scale + offset):
        raise FrameError(f"channel {name!r} has a scale of {scale} and an offset of {offset}")


def encode_config(
    config: Config, kind: FrameType = FrameType.CFG2, time_s: float = 0.0, *, piece_bytes: int = MAX_BODY_BYTES - 2
) -> list[bytes]:
    """The frames that carry `config`: one, or several for a CFG-3 longer than `piece_bytes`.

    Raises FrameError if that kind of frame cannot say it, as CFG-2 cannot a name of 17 bytes.
    """
    if kind not in CONFIG_TYPES:
        raise FrameError(f"a {kind.name} frame is not a configuration")
    extended = kind is FrameType.CFG3
    blocks = []
    for station in config.stations:
        try:
            blocks.append(_encode_station(station, extended))
        except (struct.error, OverflowError, FrameError) as error:
            raise FrameError(f"station {station.name!r} does not fit a {kind.name} frame: {error}") from None
    body = struct.pack(">IH", config.time_base, len(blocks)) + b"".join(blocks) + struct.pack(">h", config.data_rate)
    bodies = [body]
    if extended:
        pieces = [body[at : at + piece_bytes] for at in range(0, len(body), piece_bytes)]
        indices = [*range(FIRST_PIECE, len(pieces)), LAST_PIECE] if len(pieces) > 1 else [WHOLE]
        bodies = [index.to_bytes(2, "big") + piece for index, piece in zip(indices, pieces, strict=True)]
    return [encode_frame(kind, config.idcode, each, time_s, config.time_base) for each in bodies]


def _encode_station(station: Station, extended: bool) -> bytes:
    form = station.polar | station.float_phasors << 1 | station.float_analogs << 2 | station.float_frequency << 3
    names = [channel.name for channel in station.phasors] + [channel.name for channel in station.analogs]
    names += [name for word in station.digitals for name in word.names]
    parts = [_encode_name(station.name, extended), struct.pack(">H", station.idcode)]
    if extended:
        parts.append(struct.pack("16s", station.global_id))
    parts.append(struct.pack(">4H", form, len(station.phasors), len(station.analogs), len(station.digitals)))
    parts += [_encode_name(name, extended) for name in names]
    parts += [_encode_phasor(phasor, extended) for phasor in station.phasors]
    parts += [_encode_analog(analog, extended) for analog in station.analogs]
    parts += [struct.pack(">HH", word.normal_mask, word.valid_mask) for word in station.digitals]
    if extended:
        place = (station.latitude_deg, station.longitude_deg, station.elevation_m)
        parts += [struct.pack(">f", math.inf if value is None else value) for value in place]
        service_class = station.service_class.encode("latin-1", "replace")
        parts.append(struct.pack(">1sii", service_class, station.window_us, station.group_delay_us))
    parts.append(struct.pack(">HH", station.nominal_hz == 50, station.config_count))
    return b"".join(parts)


def _encode_name(name: str, extended: bool) -> bytes:
    raw, limit = name.encode(), 255 if extended else 16
    if len(raw) > limit:
        raise FrameError(f"the name {name!r} is longer than {limit} bytes")
    return bytes([len(raw)]) + raw if extended else raw.ljust(16)


def _encode_phasor(phasor: Phasor, extended: bool) -> bytes:
    if extended:
        kind = phasor.is_current << 3 | COMPONENT_CODES.get(phasor.component or "", UNKNOWN_COMPONENT)
        return struct.pack(">HBxff", phasor.modifications, kind, phasor.scale, phasor.angle_offset_rad)
    steps = round(phasor.scale * PHUNIT_STEPS)
    if phasor.angle_offset_rad or not 0 <= steps <= 0xFFFFFF or abs(steps - phasor.scale * PHUNIT_STEPS) > 1e-4 * steps:
        raise FrameError(f"PHUNIT cannot hold the scale and angle offset of {phasor.name!r}")
    return struct.pack(">I", phasor.is_current << 24 | steps)


def _encode_analog(analog: Analog, extended: bool) -> bytes:
    if extended:
        return struct.pack(">ff", analog.scale, analog.offset)
    if (analog.scale, analog.offset) != (1, 0):
        raise FrameError(f"ANUNIT cannot hold the scale and offset of {analog.name!r}")
    return struct.pack("B", analog.kind) + analog.user_scale.to_bytes(3, "big", signed=True)


def load_config(path: str | PathLike[str]) -> Config:
    """The last CFG-2 or CFG-3 in a file of raw frames. Raises FrameError, naming the file, or OSError."""
    with open(path, "rb") as file:
        content = file.read(2 * MAX_CONFIG_BYTES + 1)
    if len(content) > 2 * MAX_CONFIG_BYTES:
        raise FrameError(f"{path}: a stored configuration has at most {2 * MAX_CONFIG_BYTES >> 20} MiB")
    framer, reader, config = Framer(), ConfigReader(), None
    try:
        for frame in framer.feed(content) + framer.flush():
            if read_prefix(frame).type in (FrameType.CFG2, FrameType.CFG3):
                config = reader.read(frame)
    except FrameError as error:
        raise FrameError(f"{path}: {error}") from None
    if config is None:
        raise FrameError(f"{path}: no whole CFG-2 or CFG-3 frame in it; `wadc probe --save-config` writes one")
    return config
