"""The frames in a capture, each with the flow that carried it. Memory does not grow with the file."""

import gzip
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from io import BufferedReader
from typing import cast

from ..framer import SET_TO_2011, Framer
from ..frames import FrameError
from . import containers
from .network import Flow, IpSegment, NetworkLayer, knows
from .reassembly import Reassembler

CHUNK_BYTES = 1 << 18
MAX_FLOWS = 4096  # at one time; the longest idle is closed
MAX_WAITING_BYTES = 64 << 20  # of TCP segments that came early
MAX_RATIO, ANY_RATIO_BYTES = 200, 64 << 20  # captures pack far less; a few megabytes of zeros would take minutes
FRAMES_OF_2024 = f"frames that were passed over, since {SET_TO_2011}"

Found = tuple[Flow | None, bytes]


def read_frames(file: BufferedReader, notes: Counter[str]) -> Iterator[Found]:
    """Counts what it passes over in `notes`. A damaged file raises FrameError, after the frames before the damage."""
    source = _Unzipped(file) if file.peek(3)[:3] == b"\x1f\x8b\x08" else file
    magic = source.read(4)
    packets = containers.packets(magic, source)
    flows = _Flows(notes)
    try:
        if packets is None:
            yield from flows.of(None).cut([magic])
            yield from flows.of(None).cut(iter(lambda: source.read(CHUNK_BYTES), b""))
        else:
            yield from _read_packets(packets, flows, notes)
    except FrameError:
        yield from flows.finish()
        raise
    yield from flows.finish()


def _read_packets(packets: Iterator[containers.Packet], flows: "_Flows", notes: Counter[str]) -> Iterator[Found]:
    network = NetworkLayer()
    for link_type, packet, on_wire in packets:
        if not knows(link_type):
            notes[f"packets of link type {link_type}, which is not supported"] += 1
        elif segment := network.segment(link_type, packet):
            if len(packet) < on_wire:
                notes["packets cut by the capture's snap length"] += 1
            yield from flows.add(segment)


class _Counted:
    """Standard input cannot tell how much has been read."""

    def __init__(self, file: BufferedReader) -> None:
        self._file, self.size = file, 0

    def read(self, size: int, /) -> bytes:
        self.size += len(data := self._file.read(size))
        return data


class _Unzipped:
    def __init__(self, file: BufferedReader) -> None:
        self._packed, self._size = _Counted(file), 0
        self._file = gzip.GzipFile(fileobj=cast(BufferedReader, self._packed), mode="rb")
        self._error: FrameError | None = None

    def read(self, size: int, /) -> bytes:
        """Gives what it can before it raises: a capture that was cut off is still worth reading."""
        if self._size > ANY_RATIO_BYTES and self._size > MAX_RATIO * self._packed.size:
            raise FrameError(f"it unpacks to over {MAX_RATIO} times its size; if it is a capture, unpack it first")
        data = bytearray()
        try:
            while not self._error and len(data) < size and (piece := self._file.read1(size - len(data))):
                data += piece
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            self._error = FrameError(f"its gzip compression is damaged or cut short ({error})")
        if self._error and not data:
            raise self._error
        self._size += len(data)
        return bytes(data)


class _FlowBytes:
    """The bytes of one flow, or of a raw file."""

    def __init__(self, flow: Flow | None, notes: Counter[str]) -> None:
        self.order: Reassembler | None = None
        self._flow, self._notes = flow, notes
        self._framer = Framer(on_damage=self._on_damage)
        self._has_frames = False
        self._bad_checksums = self._holes = 0

    def _on_damage(self, reason: str) -> None:
        self._bad_checksums += reason == "bad_checksum"
        if reason == "edition_2024":
            self._notes[FRAMES_OF_2024] += 1

    def cut(self, pieces: Iterable[bytes | None]) -> Iterator[Found]:
        for piece in pieces:
            self._holes += piece is None
            yield from self._found(self._framer.flush() if piece is None else self._framer.feed(piece))

    def _found(self, frames: list[bytes]) -> list[Found]:
        self._has_frames = self._has_frames or bool(frames)
        return [(self._flow, frame) for frame in frames]

    def finish(self) -> Iterator[Found]:
        if self.order:
            yield from self.cut(self.order.finish())
        yield from self._found(self._framer.flush())
        if self._has_frames:  # else it is some other protocol
            self._notes += Counter(
                {
                    "frames with a bad checksum": self._bad_checksums,
                    "bytes outside any good frame": self._framer.skipped_bytes,
                    "stretches of TCP missing from the capture": self._holes,
                }
            )


class _Flows:
    def __init__(self, notes: Counter[str]) -> None:
        self._notes = notes
        self._streams: dict[Flow | None, _FlowBytes] = {}  # the longest idle first
        self._waiting_bytes = 0

    def of(self, flow: Flow | None) -> _FlowBytes:
        stream = self._streams.pop(flow) if flow in self._streams else _FlowBytes(flow, self._notes)
        self._streams[flow] = stream
        return stream

    def add(self, segment: IpSegment) -> Iterator[Found]:
        stream = self.of(segment.flow)
        if segment.sequence is None:
            yield from stream.cut([segment.payload])
        elif segment.opens or segment.payload:
            if segment.opens and stream.order and stream.order.first_sequence != segment.sequence:
                yield from self._close(segment.flow)  # a new connection between the same ports
                stream = self.of(segment.flow)
            order = stream.order = stream.order or Reassembler(segment.sequence)
            self._waiting_bytes -= order.waiting_bytes
            yield from stream.cut(order.add(segment.sequence, segment.payload))
            if self._waiting_bytes + order.waiting_bytes > MAX_WAITING_BYTES:
                yield from stream.cut(order.finish())
            self._waiting_bytes += order.waiting_bytes
        if len(self._streams) > MAX_FLOWS:
            yield from self._close(next(iter(self._streams)))

    def _close(self, flow: Flow | None) -> Iterator[Found]:
        stream = self._streams.pop(flow)
        self._waiting_bytes -= stream.order.waiting_bytes if stream.order else 0
        return stream.finish()

    def finish(self) -> Iterator[Found]:
        for flow in list(self._streams):
            yield from self._close(flow)
