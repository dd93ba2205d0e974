"""The latched trip. Whatever goes wrong with this file, it reads as tripped.

It is one block, made at the first start and overwritten in place, so that a trip needs no free space.
"""

import json
import os
import stat
import zlib
from dataclasses import asdict, dataclass
from pathlib import Path

from wadc.gateway.state.disk import BLOCK_BYTES, check_version, replacing, sync_folder
from wadc.support.errors import BadInput

FORMAT, VERSION = "wadc-latch", 1
MAX_TEXT = 300  # characters; as JSON escapes they still fit the block


@dataclass(frozen=True)
class Trip:
    time_s: float
    cause: str
    reason: str


def read_latch(path: Path, now_s: float) -> Trip | None:
    try:
        with open(path, "rb") as file:
            line, checksum = file.read(BLOCK_BYTES).split(b"\n")[:2]
        if int(checksum, 16) != zlib.crc32(line):
            raise ValueError("wrong checksum")
        trip = check_version(json.loads(line), FORMAT, VERSION, path)["trip"]
        return None if trip is None else Trip(float(trip["time_s"]), str(trip["cause"]), str(trip["reason"]))
    except FileNotFoundError:
        return None
    except BadInput as error:
        problem = str(error)
    except OSError as error:
        problem = f"{path}: {error.strerror}"
    except (ValueError, KeyError, TypeError):
        problem = f"{path} is damaged"
    return Trip(now_s, "latch", f"{problem}, so an earlier trip cannot be ruled out")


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
    line = json.dumps({"format": FORMAT, "version": VERSION, "trip": fields}).encode()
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
