"""What every frame shares: SYNC, FRAMESIZE, IDCODE, SOC and FRACSEC before the body, and CHK after it."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

PREFIX = struct.Struct(">BBHHII")
MIN_FRAME_BYTES = PREFIX.size + 2
MAX_FRAME_BYTES = 0xFFFF
MAX_BODY_BYTES = MAX_FRAME_BYTES - MIN_FRAME_BYTES
CRC_START = 0xFFFF
MAX_CONFIG_BYTES = 8 << 20
WHOLE, FIRST_PIECE, LAST_PIECE = 0, 1, 0xFFFF  # a CFG-3's CONT_IDX

# FRACSEC's top byte.
LEAP_DELETES, LEAP_OCCURRED, LEAP_PENDING, TIME_QUALITY = 0x40, 0x20, 0x10, 0x0F

# STAT.
STAT_ERROR, STAT_UNSYNCHRONISED, STAT_SORTED_BY_ARRIVAL = 0xC000, 0x2000, 0x1000
STAT_TRIGGER, STAT_CONFIG_CHANGE, STAT_MODIFIED = 0x0800, 0x0400, 0x0200


class FrameError(ValueError):
    """Bytes that are not the frame that they should be, or values that no frame can carry."""


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6
    EXTENDED = 8


class Prefix(NamedTuple):
    """A frame's first 14 bytes. `fraction` counts in the TIME_BASE of the stream's configuration."""

    type: FrameType
    version: int
    size: int
    idcode: int
    second: int
    fraction: int
    flags: int


_TYPES = tuple(FrameType)  # by number; calling the enum takes as long as the rest of `read_prefix`


def read_prefix(frame: bytes) -> Prefix:
    if len(frame) < MIN_FRAME_BYTES:
        raise FrameError(f"a frame has at least {MIN_FRAME_BYTES} bytes, not {len(frame)}")
    sync, kind, size, idcode, second, fracsec = PREFIX.unpack_from(frame)
    if sync != 0xAA or kind >> 4 > FrameType.CFG3:
        raise FrameError(f"0x{frame[:2].hex()} is not a SYNC word")
    return Prefix(_TYPES[kind >> 4], kind & 0x0F, size, idcode, second, fracsec & 0xFFFFFF, fracsec >> 24)


def body_of(frame: bytes) -> bytes:
    return frame[PREFIX.size : -2]


def encode_frame(
    kind: FrameType, idcode: int, body: bytes, time_s: float = 0.0, time_base: int = 1_000_000, flags: int = 0
) -> bytes:
    if len(body) > MAX_BODY_BYTES:
        raise FrameError(f"a {kind.name} frame of {len(body) + MIN_FRAME_BYTES} bytes exceeds {MAX_FRAME_BYTES}")
    version = 2 if kind is FrameType.CFG3 else 1  # devices of 2005 ignore frames marked 2
    try:
        second = int(time_s // 1)
        carry, fraction = divmod(round((time_s - second) * time_base), time_base)
        size = len(body) + MIN_FRAME_BYTES
        head = PREFIX.pack(0xAA, kind << 4 | version, size, idcode, second + carry, flags << 24 | fraction) + body
    except (struct.error, ValueError, OverflowError):
        raise FrameError(f"IDCODE {idcode}, time {time_s} s or flags {flags} do not fit a frame") from None
    return head + crc_hqx(head, CRC_START).to_bytes(2, "big")


def encode_command(idcode: int, command: Command, time_s: float = 0.0) -> bytes:
    # Whole seconds only: the device's TIME_BASE is not known before its configuration is.
    return encode_frame(FrameType.COMMAND, idcode, command.to_bytes(2, "big"), time_s // 1)


def read_command(frame: bytes) -> int:
    """CMD as a number, since makers add their own to those of `Command`."""
    body = body_of(frame)
    if len(body) < 2:
        raise FrameError("the command frame has no CMD word")
    return int.from_bytes(body[:2], "big")


def read_text(raw: bytes) -> str:
    """A name or a header. Devices pad with spaces or NULs, leave rubbish after a NUL, and predate UTF-8."""
    raw = raw.partition(b"\0")[0]
    try:
        return raw.decode().strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()


def in_leap_second(prefix: Prefix) -> bool:
    """Whether this is 23:59:60, which shares its SOC with the 00:00:00 that follows it."""
    leap = prefix.flags & (LEAP_DELETES | LEAP_OCCURRED | LEAP_PENDING)
    return leap == LEAP_PENDING and prefix.second % 86_400 == 0
