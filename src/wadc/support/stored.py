"""The one way to store a document, so that what a release stored opens in every later one.

A document is a dictionary, of JSON values or of named arrays, that carries the version of its `Format`. To change
a format, add a migration: the version goes up by one, and the code that reads it sees only the newest form.

    NOTES = Format("wadc-notes", migrations=(_add_authors,))  # version 2
    NOTES.save(path, {"notes": notes})
    notes = NOTES.load(path, lambda document: list(document["notes"]))

Only the standard library is imported here, since the operator's commands must start quickly.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from wadc.support.disk import replacing
from wadc.support.errors import BadInput

Document = dict[str, Any]
Migration = Callable[[Document], Document]
T = TypeVar("T")

MAX_BYTES = 50_000_000  # of a JSON file; the largest, a model of many signals, has a few megabytes
# What code raises when a document lacks a key, or holds a value of the wrong kind.
MISFITS = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True)
class Format:
    """A kind of stored document, and the way from each of its released versions to the newest."""

    name: str
    migrations: tuple[Migration, ...] = ()  # the first takes a document from version 1 to 2, and so on
    # A document holds `"format": name, "version": n`. One that is a part of another may hold only `version_key: n`.
    version_key: str | None = None

    @property
    def version(self) -> int:
        """The version that this release writes, and the latest that it reads."""
        return 1 + len(self.migrations)

    def stamp(self, content: Mapping[str, Any]) -> Document:
        """The content as a document of the newest version."""
        mark = {self.version_key: self.version} if self.version_key else {"format": self.name, "version": self.version}
        return {**mark, **content, **mark}

    def upgrade(self, document: object) -> Document:
        """The document in its newest form. Raises BadInput if it is of another kind, or from a later release."""
        found = dict(document) if isinstance(document, Mapping) else {}
        version = _as_python(found.get(self.version_key or "version"))
        is_named = self.version_key is not None or _as_python(found.get("format")) == self.name
        if not is_named or type(version) is not int or version < 1:
            raise BadInput(f"not a {self.name}" if self.version_key else f"not a {self.name} file")
        if version > self.version:
            raise BadInput(f"{self.name} version {version} is from a later wadc; this one reads up to {self.version}")
        for migrate in self.migrations[version - 1 :]:
            found = migrate(found)
        return self.stamp(found)

    def from_json(self, text: str | bytes) -> Document:
        """The document that this text holds, in its newest form. Raises BadInput."""
        try:
            return self.upgrade(json.loads(text))
        except BadInput:
            raise
        except MISFITS as error:
            raise BadInput(f"not a {self.name}, or a damaged one: {error}") from None

    def save(self, path: Path, content: Mapping[str, Any]) -> None:
        """Writes a JSON file, whole or not at all. Blocks, and raises OSError."""
        text = json.dumps(self.stamp(content), indent=2, allow_nan=False)
        with replacing(path) as file:
            file.write(text.encode() + b"\n")

    def load(self, path: Path, parse: Callable[[Document], T]) -> T | None:
        """What `parse` makes of a JSON file, or None if there is no file. Raises BadInput, which names the file."""
        with reading(path):
            try:
                with open(path, "rb") as file:
                    text = file.read(MAX_BYTES + 1)
            except FileNotFoundError:
                return None
            if len(text) > MAX_BYTES:
                raise BadInput(f"larger than {MAX_BYTES // 10**6} MB")
            return parse(self.upgrade(json.loads(text)))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever goes wrong while a stored file is read and taken apart into BadInput that names the file."""
    try:
        yield
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror or error}") from None
    except MISFITS:
        raise BadInput(f"{path} is damaged") from None


def _as_python(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value
