"""A command's output must not take the place of its input, or of another output."""

from collections.abc import Iterable
from pathlib import Path

from wadc.support.errors import BadInput


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if not path.name or path.resolve() in taken:
            raise BadInput(f"{path}: each output needs a file of its own, apart from the files that are read")
        taken.add(path.resolve())
