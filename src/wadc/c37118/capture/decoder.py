"""Gives each frame of a capture its meaning, by the configuration that its sender last gave."""

from collections import Counter
from typing import Any

from .. import records
from ..config import Config
from ..config_frames import CONFIG_TYPES, ConfigReader, MissingPiece
from ..data import DataFrame, Layout, has_fallen
from ..frames import FrameError, FrameType, Prefix, read_prefix
from .network import Flow

MAX_STREAMS = 10_000
MAX_NOTES = 100
NO_CONFIG = "data frames that came before any CFG-2 or CFG-3 of their stream"


class _Described:
    def __init__(self, layout: Layout | None = None) -> None:
        self.reader = ConfigReader()
        self.layout = layout
        self.announcing = b""
        self.described = self.change_unseen = False


class Decoder:
    """`stored` serves for a stream of its IDCODE until the capture brings a configuration."""

    def __init__(self, notes: Counter[str], stored: Config | None = None) -> None:
        self._notes = notes
        self._stored = {stored.idcode: _Described(Layout(stored))} if stored else {}
        self._streams: dict[tuple[Flow | None, int], _Described] = {}
        self._by_host: dict[tuple[object, int], _Described] = {}  # for a configuration by TCP and data by UDP

    def decode(self, flow: Flow | None, frame: bytes) -> dict[str, Any] | None:
        """The frame's record, or None if it is a piece of a CFG-3 or cannot be read, which `notes` then say."""
        prefix = read_prefix(frame)
        if prefix.type in CONFIG_TYPES:
            config = self._read_config(flow, prefix, frame)
            return records.config_record(prefix, config) if config else None
        stream = self._stream_of(flow, prefix.idcode)
        if prefix.type is FrameType.DATA:
            if not (found := self._read_data(stream, prefix, frame)):
                return None
            return records.data_record(*found) | ({"doubtful": True} if stream.change_unseen else {})
        try:
            return records.message_record(frame, stream.layout.config.time_base if stream.layout else None)
        except FrameError as error:
            self._note_unread(prefix, error)
            return None

    def data(self, flow: Flow | None, frame: bytes) -> tuple[Layout, DataFrame] | None:
        """Takes every frame, as `decode` does, and gives the values of the data frames that are beyond doubt."""
        prefix = read_prefix(frame)
        if prefix.type in CONFIG_TYPES:
            self._read_config(flow, prefix, frame)
        elif prefix.type is FrameType.DATA:
            stream = self._stream_of(flow, prefix.idcode)
            found = self._read_data(stream, prefix, frame)
            return None if stream.change_unseen else found
        return None

    def _stream_of(self, flow: Flow | None, idcode: int) -> _Described:
        stream = self._streams.get((flow, idcode))
        if stream and stream.described:
            return stream
        return self._by_host.get((_sender(flow), idcode)) or self._stored.get(idcode) or _Described()

    def _read_config(self, flow: Flow | None, prefix: Prefix, frame: bytes) -> Config | None:
        stream = self._streams.get((flow, prefix.idcode)) or _Described()
        _remember(self._streams, (flow, prefix.idcode), stream)
        describes_data = prefix.type is not FrameType.CFG1
        try:
            config = stream.reader.read(frame)
        except FrameError as error:
            self._note_unread(prefix, error)
            if describes_data and not isinstance(error, MissingPiece):
                stream.layout = None
            return None
        if config and describes_data:
            stream.described, stream.change_unseen = True, False
            for sender in {_sender(flow), flow.source if flow else None}:
                _remember(self._by_host, (sender, prefix.idcode), stream)
            if stream.layout is None or stream.layout.config != config:
                stream.layout, stream.announcing = Layout(config), b""
                for warning in config.warnings():
                    self._note(f"configurations in which {warning}")
        return config

    def _read_data(self, stream: _Described, prefix: Prefix, frame: bytes) -> tuple[Layout, DataFrame] | None:
        if stream.layout is None:
            self._notes[NO_CONFIG] += 1
            return None
        try:
            decoded = stream.layout.decode(frame)
        except FrameError as error:
            self._note_unread(prefix, error)
            return None
        announcing = stream.layout.change_bits(frame)
        stream.change_unseen |= announcing != stream.announcing and has_fallen(stream.announcing, announcing)
        stream.announcing = announcing
        if stream.change_unseen:
            self._notes["data frames whose configuration, by STAT bit 10, has changed unseen"] += 1
        return stream.layout, decoded

    def _note_unread(self, prefix: Prefix, error: FrameError) -> None:
        self._note(f"{prefix.type.name} frames of IDCODE {prefix.idcode} not read: {error}")

    def _note(self, text: str) -> None:
        self._notes[text if text in self._notes or len(self._notes) < MAX_NOTES else "other faults"] += 1


def _sender(flow: Flow | None) -> object:
    """Another TCP port of a host is another stream, whatever its IDCODE. Datagrams come from any port."""
    return flow and ((flow.source, flow.source_port) if flow.protocol == "tcp" else flow.source)


def _remember(table: dict[Any, _Described], key: Any, stream: _Described) -> None:
    table[key] = stream
    if len(table) > MAX_STREAMS:
        del table[next(iter(table))]
