"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

LOG_PERIOD_S = 10.0


@contextmanager
def progress(doing: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Gives `advance(count=1, doing=None)`. The bar is gone when the block ends."""
    console = Console(stderr=True, markup=False, highlight=False)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal)
    task, said_s = bar.add_task(doing, total=total), time.monotonic()

    def advance(count: float = 1, doing: str | None = None) -> None:
        nonlocal said_s
        bar.update(task, advance=count, description=doing)
        if bar.disable and time.monotonic() - said_s > LOG_PERIOD_S:
            said_s, state = time.monotonic(), bar.tasks[0]
            console.print(f"wadc: {state.description}" + (f" {state.percentage:.0f} %" if total else ""))

    with bar:
        yield advance
