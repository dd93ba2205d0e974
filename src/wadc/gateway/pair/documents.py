"""The stored documents that both gateways keep. They are copied as bytes, so no format concerns the pair.

Of two copies of a document, the one that was written later wins. Nothing is ever deleted, so a new host with an empty
folder cannot wipe the other's. All of this blocks.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from wadc.gateway.state.layout import StatePaths
from wadc.support.disk import replacing

Listing = dict[str, tuple[int, str]]  # by the path within the folder: when it was written, in ns, and its digest


class Documents:
    def __init__(self, layout: StatePaths) -> None:
        self._layout = layout
        self._known: dict[Path, tuple[tuple[int, int], str]] = {}  # digests, with the time and size that they are of

    def path_of(self, name: str) -> Path:
        """Raises KeyError for a name that is no such document's."""
        layout, path = self._layout, self._layout.root / name
        is_test = path.parent == layout.actuator_tests and path.suffix == ".json" and not path.name.startswith(".")
        if not (is_test or path in layout.shared):
            raise KeyError(name)
        return path

    def listing(self) -> Listing:
        listing = {}
        for path in (*self._layout.shared, *self._layout.actuator_tests.glob("[!.]*.json")):
            with suppress(OSError):
                stat = path.stat()
                if self._known.get(path, (None,))[0] != (mark := (stat.st_mtime_ns, stat.st_size)):
                    self._known[path] = mark, hashlib.sha256(path.read_bytes()).hexdigest()[:16]
                listing[str(path.relative_to(self._layout.root))] = stat.st_mtime_ns, self._known[path][1]
        return listing

    def outdated(self, own: Listing, other: Listing) -> list[str]:
        """Those of which the other has a later copy. A later release may list kinds that this one does not know."""
        names = []
        for name, copy in other.items():
            with suppress(KeyError):
                self.path_of(name)
                if name not in own or (copy[1] != own[name][1] and copy > own[name]):
                    names.append(name)
        return names

    def store(self, name: str, content: bytes, written_ns: int) -> None:
        """It keeps its time, so that it does not go back as the later one. Raises OSError."""
        with replacing(self.path_of(name)) as file:
            file.write(content)
            file.flush()
            os.utime(file.fileno(), ns=(written_ns, written_ns))


def read_with_time(path: Path) -> tuple[bytes, int]:
    with open(path, "rb") as file:
        return file.read(), os.fstat(file.fileno()).st_mtime_ns
