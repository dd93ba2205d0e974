"""A command's output appears whole or not at all, and takes the place of nothing but an earlier one of its kind."""

import signal
import stat
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from wadc.support.disk import replacing
from wadc.support.errors import BadInput, JobFailed


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """No output may be an input, or another output."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if not path.name or path.resolve() in taken:
            raise BadInput(f"{path}: each output needs a file of its own, apart from the files that are read")
        taken.add(path.resolve())


@contextmanager
def writing(path: Path, opening: bytes) -> Iterator[BinaryIO]:
    """A command's output. A file that is there already must be empty or start with `opening`, as its like do."""
    with ExitStack() as stack:
        try:
            if path.exists() and not path.is_file():  # such as a pipe
                file: BinaryIO = stack.enter_context(path.open("wb"))
            else:
                mode = _mode_to_keep(path, opening)
                stack.enter_context(_ending_by_exception())
                file = stack.enter_context(replacing(path.resolve()))
                if mode is not None:
                    Path(file.name).chmod(mode)
        except OSError as error:
            raise BadInput(f"{path}: cannot write it: {error.strerror}") from None
        yield file
        try:
            stack.close()
        except OSError as error:
            raise JobFailed(f"{path}: cannot write it: {error.strerror}") from None


def _mode_to_keep(path: Path, opening: bytes) -> int | None:
    if not path.exists():
        return None
    with path.open("r+b") as earlier:  # raises for one that is write-protected
        if earlier.read(len(opening)) not in (b"", opening):
            raise BadInput(f"{path}: another kind of file has this name; choose another name, or delete that file")
    return stat.S_IMODE(path.stat().st_mode)


@contextmanager
def _ending_by_exception() -> Iterator[None]:
    """So that `timeout`, systemd or a closed terminal leaves no draft behind."""

    def end(number: int, _: object) -> None:
        raise SystemExit(128 + number)

    numbers = (signal.SIGTERM, signal.SIGHUP) if threading.current_thread() is threading.main_thread() else ()
    caught = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in caught:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)
