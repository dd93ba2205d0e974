"""Compiles numerical loops with numba, and keeps the machine code for the next start.

In a compiled function, copy arrays with a loop: `a[k] = b` alone adds three seconds to a first start.
On the frame path, sum and compare with a loop too: `a.sum()` or `a.max()` makes the process load SciPy.
Import by name the compiled functions that it calls in other modules, so that the cache sees them change.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., object])
# A division by zero gives infinity, as in NumPy. Nothing is called from C, so no time is spent on that entry.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
COMPILING = "compiling, which only a first start needs"


def jit(function: Function) -> Function:
    """Compiles `function` at its first call with each set of argument types, unless the cache has that."""
    compiled = numba.njit(**OPTIONS)(function)
    with suppress(RuntimeError):  # no folder for the cache is writable: compile at each start instead
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """Needs only numba's runtime. numba's own version loads the whole compiler first, and SciPy with it."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def _index_key(self, signature: Any, codegen: Any) -> tuple[object, ...]:
        """numba looks only at the function's own file, and would keep the old code of what it calls in others."""
        digests = (hashlib.sha256(Path(file).read_bytes()).digest() for file in _source_files(self._py_func))
        return *super()._index_key(signature, codegen), *sorted(digests)


def _source_files(function: Any) -> set[str]:
    """The files of a function and of all the compiled ones that it calls."""
    named = (function.__globals__.get(name) for name in function.__code__.co_names)
    return {function.__code__.co_filename}.union(*(_source_files(each.py_func) for each in named if is_jitted(each)))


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
