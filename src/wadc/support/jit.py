"""numba, with a cache that also works where the package and the home folder are read-only."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def jit(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # no writable cache: compile at each start instead
        return cast(Function, numba.njit(error_model="numpy")(function))
