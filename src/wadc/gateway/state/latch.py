"""The latched trip. Whatever goes wrong with this file, it reads as tripped.

It is one block, made at the first start and overwritten in place, so that a trip needs no free space.
"""

import json
import os
import stat
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path

from wadc.support.disk import BLOCK_BYTES, replacing, sync_folder
from wadc.support.errors import BadInput
from wadc.support.stored import Format, reading

FORMAT = Format("wadc-latch")
MAX_TEXT = 300  # characters; as JSON escapes they still fit the block


@dataclass(frozen=True)
class Trip:
    time_s: float
    cause: str
    reason: str


def read_latch(path: Path, now_s: float) -> Trip | None:
    """The trip that stands, if any. A file that cannot be read gives one with the cause "latch"."""
    try:
        with reading(path):
            try:
                with open(path, "rb") as file:
                    line, checksum = file.read(BLOCK_BYTES).split(b"\n")[:2]
            except FileNotFoundError:
                return None
            if int(checksum, 16) != zlib.crc32(line):
                raise ValueError("wrong checksum")
            trip = FORMAT.from_json(line)["trip"]
            return None if trip is None else Trip(float(trip["time_s"]), str(trip["cause"]), str(trip["reason"]))
    except BadInput as error:
        return Trip(now_s, "latch", f"{error}, so an earlier trip cannot be ruled out")


def latch_fault(path: Path, as_this_user: bool = True) -> str:
    """Why a trip could not be kept, or empty. A file that opens will do, since even an empty one reads as tripped."""
    try:
        if not path.stat().st_mode & stat.S_IWUSR:
            return f"{path} is read-only"
        if as_this_user:
            os.close(os.open(path, os.O_RDWR))
    except FileNotFoundError:
        if as_this_user and path.parent.exists() and not os.access(path.parent, os.W_OK):
            return f"{path} is missing, and its folder is read-only"
    except OSError as error:
        return f"{path}: {error.strerror}"
    return ""


def write_latch(path: Path, trip: Trip | None) -> None:
    fields = trip and asdict(trip) | {"cause": trip.cause[:20], "reason": trip.reason[:MAX_TEXT]}
    line = json.dumps(FORMAT.stamp({"trip": fields})).encode()
    block = (b"%s\n%08x\n" % (line, zlib.crc32(line))).ljust(BLOCK_BYTES)
    try:
        if path.exists() and path.stat().st_size == BLOCK_BYTES:
            with open(path, "r+b") as file:
                file.write(block)
                file.flush()
                os.fsync(file.fileno())
        else:
            with replacing(path) as draft:
                draft.write(block)
    except OSError:
        if trip:  # an empty file needs no block, and reads as tripped
            try:
                path.write_bytes(b"")
            except PermissionError:  # it has become read-only since arming; its folder may not have
                with replacing(path):
                    pass
            sync_folder(path.parent)
        raise
