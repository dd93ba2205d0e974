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

from wadc.support.disk import replacing
from wadc.support.errors import BadInput
from wadc.support.stored import MISFITS, Document, Format, reading

HEADER = "header.json"
MAX_BYTES = 2_000_000_000  # unpacked
PIECE_BYTES = 256_000
SPARE_BYTES = 1_000_000  # of the disk, left for the journal
# RuntimeError: a flipped bit can mark a member as encrypted, or as packed in an unknown way.
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, MemoryError, SyntaxError, TokenError, *MISFITS)


def save_arrays(
    path: Path,
    arrays: Mapping[str, np.ndarray],
    form: Format,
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
        archive.writestr(HEADER, json.dumps(form.stamp(header or {}), allow_nan=False))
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


def load_arrays(path: Path, form: Format, with_arrays: bool = True) -> Document:
    """The header, with the arrays under its key "arrays", in the newest form. Raises BadInput."""
    with reading(path):
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > 1.01 * MAX_BYTES:
                    raise BadInput(f"unpacks to more than {MAX_BYTES // 10**9} GB")
                names = [name for name in archive.namelist() if with_arrays and name.endswith(".npy")]
                arrays = {name.removesuffix(".npy"): _read_array(archive, name) for name in names}
                return form.upgrade(json.loads(archive.read(HEADER)) | {"arrays": arrays})
        except BadInput:
            raise
        except DAMAGE:
            raise BadInput(f"truncated, damaged, or not a {form.name} file") from None


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reading to the end also checks the CRC
            raise ValueError("bytes after the array")
    return array
