"""numba, with a cache that also works where the package and the home folder are read-only.

In a compiled function, copy arrays with a loop: `a[k] = b` alone adds three seconds to a first start.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])
COMPILING = "compiling, which only a first start needs"


def jit(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # no writable cache: compile at each start instead
        return cast(Function, numba.njit(error_model="numpy")(function))


class _FirstCompilation(event.Listener):
    def __init__(self, tell: Callable[[], object]) -> None:
        self._untold = [tell]

    def on_start(self, started: event.Event) -> None:
        while self._untold:
            self._untold.pop()()

    def on_end(self, ended: event.Event) -> None: ...


def when_compiling(tell: Callable[[], object]) -> None:
    """Calls `tell` once, if this process comes to a function that is not in the cache."""
    event.register("numba:compile", _FirstCompilation(tell))
