"""Named arrays in one file: a NumPy .npz with no pickle in it, and a `header.json` that gives its version."""

import errno
import json
import os
import shutil
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from wadc.gateway.state.disk import check_version, replacing
from wadc.support.errors import BadInput

FORMAT, VERSION = "wadc-arrays", 1
HEADER = "header.json"
MAX_BYTES = 2_000_000_000  # unpacked
PIECE_BYTES = 256_000
SPARE_BYTES = 1_000_000  # of the disk, left for the journal
# RuntimeError: a flipped bit can mark a member as encrypted, or as packed in an unknown way.
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, KeyError, RuntimeError, MemoryError, TokenError)


def save_arrays(
    path: Path,
    arrays: Mapping[str, np.ndarray],
    *,
    header: dict[str, Any] | None = None,
    max_bytes: int = MAX_BYTES,
    compress: bool = False,
) -> None:
    """Blocks. Raises OSError, and then leaves the file that was there as it was."""
    size = sum(np.asarray(array).nbytes for array in arrays.values())
    if size > min(max_bytes, MAX_BYTES):
        limit_mb = min(max_bytes, MAX_BYTES) / 1e6
        raise OSError(
            errno.EFBIG, f"{size / 1e6:.1f} MB is over the {limit_mb:.1f} MB that [record] max_disk_mb allows"
        )
    if shutil.disk_usage(path.parent).free < size + SPARE_BYTES:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    packing = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with replacing(path) as file, zipfile.ZipFile(file, "w", packing, compresslevel=1) as archive:
        archive.writestr(HEADER, json.dumps({"format": FORMAT, "version": VERSION} | (header or {}), allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                _write_array(member, np.asarray(array, order="C"))


def _write_array(member: IO[bytes], array: np.ndarray) -> None:
    """NumPy's own writer copies 16 MB at a time while it holds the GIL, which the frame path would wait for."""
    if array.dtype.hasobject:
        raise ValueError("an array of objects would need a pickle")
    np.lib.format.write_array_header_1_0(member, np.lib.format.header_data_from_array_1_0(array))
    data = array.reshape(-1).view(np.uint8).data
    for start in range(0, len(data), PIECE_BYTES):
        member.write(data[start : start + PIECE_BYTES])


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """Raises BadInput for a file that is absent, damaged or from a later release."""
    return load_with_header(path, FORMAT, VERSION)[1]


def load_with_header(
    path: Path, name: str, newest: int, with_arrays: bool = True
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 1.01 * MAX_BYTES:
                raise BadInput(f"{path}: unpacks to more than {MAX_BYTES // 10**9} GB")
            header = check_version(json.loads(archive.read(HEADER)), name, newest, path)
            arrays = {}
            for member_name in archive.namelist() if with_arrays else ():
                if member_name.endswith(".npy"):
                    with archive.open(member_name) as member:
                        arrays[member_name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
                        if member.read(1):  # reading to the end also checks the CRC
                            raise ValueError("bytes after the array")
            return header, arrays
    except BadInput:
        raise
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror or error}") from None
    except DAMAGE:
        raise BadInput(f"{path}: truncated, damaged, or not a {name} file") from None
