"""The packets of a pcap or pcapng file.

It is our own because dpkt's readers trust a record's length, and give every packet the first interface's link type.
"""

import struct
from collections.abc import Iterator
from typing import Protocol

from ..frames import FrameError

MAX_RECORD_BYTES = 16 << 20
MAX_INTERFACES = 4096
# Magic number -> byte order. The second pair has timestamps in nanoseconds.
PCAP_ORDERS = {b"\xd4\xc3\xb2\xa1": "<", b"\xa1\xb2\xc3\xd4": ">", b"\x4d\x3c\xb2\xa1": "<", b"\xa1\xb2\x3c\x4d": ">"}
PCAPNG_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
SECTION = b"\x0a\x0d\x0d\x0a"
INTERFACE, OLD_PACKET, SIMPLE_PACKET, PACKET = 1, 2, 3, 6

Packet = tuple[int, bytes, int]  # link type, the bytes captured, the length on the wire


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


def packets(magic: bytes, file: Readable) -> Iterator[Packet] | None:
    """`magic` is the file's first four bytes, already read. None if they are those of neither format."""
    if magic in PCAP_ORDERS:
        return _pcap(file, PCAP_ORDERS[magic])
    return _pcapng(file) if magic == SECTION else None


def _take(file: Readable, size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD_BYTES:
        raise FrameError(f"the capture is damaged: a record claims {size} bytes")
    data = file.read(size)
    if len(data) < size:
        raise FrameError("the capture is cut short in the middle of a record")
    return data


def _pcap(file: Readable, order: str) -> Iterator[Packet]:
    (link_type,) = struct.unpack(order + "16xI", _take(file, 20))
    while first := file.read(1):
        captured, on_wire = struct.unpack(order + "8xII", first + _take(file, 15))
        yield link_type & 0xFFFF, _take(file, captured), on_wire


def _blocks(file: Readable) -> Iterator[tuple[str, int | None, bytes]]:
    """Byte order, type (None for a section's header) and body."""
    order, kind = "<", SECTION
    while kind:
        head = kind + _take(file, 12 - len(kind))
        if head.startswith(SECTION):
            if head[8:] not in PCAPNG_ORDERS:
                raise FrameError("the capture is damaged: a pcapng section has no byte-order mark")
            order = PCAPNG_ORDERS[head[8:]]
        number, size = struct.unpack_from(order + "II", head)
        block = head + _take(file, size - 12)
        if block[-4:] != head[4:8]:
            raise FrameError("the capture is damaged: the two lengths of a pcapng block differ")
        yield order, None if head.startswith(SECTION) else number, block[8:-4]
        kind = file.read(4)


def _pcapng(file: Readable) -> Iterator[Packet]:
    link_types: list[int] = []
    for order, kind, body in _blocks(file):
        try:
            if kind is None:
                link_types = []
            elif kind == INTERFACE and len(link_types) < MAX_INTERFACES:
                link_types += struct.unpack_from(order + "H", body)
            elif kind in (PACKET, OLD_PACKET):
                fields = order + ("I8xII" if kind == PACKET else "H10xII")
                interface, captured, on_wire = struct.unpack_from(fields, body)
                yield link_types[interface], body[20 : 20 + captured], on_wire
            elif kind == SIMPLE_PACKET:
                (on_wire,) = struct.unpack_from(order + "I", body)
                yield link_types[0], body[4 : 4 + on_wire], on_wire
        except (struct.error, IndexError):
            raise FrameError("the capture is damaged: a pcapng block is too short, or names no interface") from None
