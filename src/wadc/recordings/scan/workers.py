"""Runs tasks here, on this machine's cores or on a Dask cluster, and keeps each result until the whole job is done."""

import hashlib
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from wadc.support.errors import BadInput, JobFailed
from wadc.support.progress import progress

KEPT_S = 30 * 86_400  # the results of a job that is never taken up again
AGAIN = "Run the same command again to go on from here"


@dataclass(frozen=True)
class Task:
    """`function(*arguments)`, whose result holds while `files` and wadc's own code stay as they are."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    files: Sequence[Path]

    def name(self) -> str:
        stated = (self.function.__name__, self.arguments, [_version(path) for path in self.files], _code_version())
        return hashlib.sha256(repr(stated).encode()).hexdigest()[:32]


class Workers:
    """The results are pickles in the user's own cache. They are no stored format: only the same code reads them."""

    def __init__(self, stack: ExitStack, jobs: int | None, cluster: str | None) -> None:
        self._stack, self._cluster = stack, cluster
        self._jobs = jobs or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
        self._executor: Executor | None = None
        self._results: list[Path] = []

    @cached_property
    def _folder(self) -> Path:
        return _cache_folder(self._stack)

    def run(self, doing: str, tasks: Sequence[Task], *, light: bool = False) -> list[Path]:
        """Where each result is, for `load`. `light` tasks are not worth starting a process for."""
        paths = [self._folder / task.name() for task in tasks]
        self._results += paths
        waiting = {path: task for path, task in zip(paths, tasks, strict=True) if not path.exists()}
        if len(waiting) < len(paths):
            print(f"wadc: {doing}: resuming, with {len(paths) - len(waiting)} of {len(paths)} done", file=sys.stderr)
        here = light or (not self._cluster and min(self._jobs, len(waiting)) < 2)
        with progress(doing, len(waiting)) as advance:
            for path, result in self._in_turn(waiting) if here else self._in_parallel(waiting):
                try:
                    path.with_suffix(f".{os.getpid()}").write_bytes(result)
                    path.with_suffix(f".{os.getpid()}").replace(path)
                except OSError as error:
                    raise JobFailed(f"{self._folder}: cannot keep a result: {error.strerror}. {AGAIN}") from None
                advance()
        return paths

    def forget(self) -> None:
        for path in self._results:
            path.unlink(missing_ok=True)

    def _in_turn(self, waiting: dict[Path, Task]) -> Iterator[tuple[Path, bytes]]:
        return ((path, _perform(task)) for path, task in waiting.items())

    def _in_parallel(self, waiting: dict[Path, Task]) -> Iterator[tuple[Path, bytes]]:
        if self._executor is None:
            opened = _dask(self._cluster) if self._cluster else _processes(self._jobs)
            self._executor = self._stack.enter_context(opened)
        futures = {self._executor.submit(_perform, task): path for path, task in waiting.items()}
        for future in as_completed(futures):
            try:
                yield futures.pop(future), future.result()
            except (BadInput, JobFailed):
                raise
            except Exception as error:
                hint = "Each needs the same wadc and paths" if self._cluster else "Fewer --jobs need less memory"
                raise JobFailed(f"a worker failed: {error!r:.200}. {hint}. {AGAIN}") from None


def load(path: Path) -> Any:
    try:
        return pickle.loads(path.read_bytes())
    except (OSError, EOFError, pickle.UnpicklingError):
        path.unlink(missing_ok=True)
        raise JobFailed(f"{path}: this result was lost or damaged. {AGAIN}") from None


def _perform(task: Task) -> bytes:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):  # the sums then come out the same on any machine's cores
        return pickle.dumps(task.function(*task.arguments))


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _end_with_parent) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise BadInput("--cluster needs Dask: pip install 'wadc[cluster]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JobFailed(f"--cluster {address}: no Dask scheduler answers there: {error}") from None
    with client:
        if not client.nthreads():
            print(f"wadc: {address} has no workers yet; waiting for one", file=sys.stderr)
        yield client.get_executor(pure=False)


def _cache_folder(stack: ExitStack) -> Path:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "wadc", "scans")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if folder.stat().st_uid != os.geteuid() or folder.stat().st_mode & 0o022 or not os.access(folder, os.W_OK):
            raise PermissionError
    except (OSError, RuntimeError):
        print("wadc: there is no cache folder of your own, so this cannot resume; set XDG_CACHE_HOME", file=sys.stderr)
        return Path(stack.enter_context(tempfile.TemporaryDirectory()))
    for path in folder.iterdir():
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > KEPT_S:
                path.unlink()
    return folder


def _version(path: Path) -> tuple[str, int, int] | None:
    with suppress(OSError):
        return str(path), path.stat().st_size, path.stat().st_mtime_ns
    return None


@cache
def _code_version() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
