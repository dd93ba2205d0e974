"""Files that appear whole or not at all, and folders of bounded size."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".unfinished"
BLOCK_BYTES = 4096


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its place only once the bytes are on the disk."""
    draft = path.with_name(f".{path.name}.{os.getpid()}{UNFINISHED}")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with suppress(OSError):
            draft.unlink()
    sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def numbered(folder: Path, suffix: str) -> list[tuple[int, Path]]:
    """The files named NUMBER…suffix, oldest first. Numbers, not times, give the order: clocks jump."""
    heads = ((path.name.partition("-")[0].partition(".")[0], path) for path in folder.glob(f"*{suffix}"))
    return sorted((int(head), path) for head, path in heads if head.isascii() and head.isdigit())


def next_path(folder: Path, label: str, suffix: str) -> Path:
    number = max((number for number, _ in numbered(folder, suffix)), default=0) + 1
    return folder / f"{number:06d}{label and '-'}{label}{suffix}"


def prune(oldest_first: Iterable[Path], budget_bytes: int) -> None:
    """Delete the oldest until the rest fit. The newest always stays."""
    total = 0
    for age, path in enumerate(reversed(list(oldest_first))):
        with suppress(FileNotFoundError, PermissionError):  # a file that cannot go must not stop the writing
            total += -(-path.stat().st_size // BLOCK_BYTES) * BLOCK_BYTES
            if age and total > budget_bytes:
                path.unlink()
