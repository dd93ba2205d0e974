"""wadc: PMU gateway, mode meter and wide-area damping controller.

In a notebook, `wadc.read` gives a recording, `wadc.analyse` its modes, and `wadc.design` a law for a planner's models.
"""

TYPE_CHECKING = False  # even `typing` takes longer to import than `wadc status` may
if TYPE_CHECKING:
    from wadc.api.planning import design
    from wadc.api.recordings import analyse, read

__all__ = ["analyse", "design", "read"]


def __getattr__(name: str) -> object:
    """The functions load their libraries when they are first used, so that every command starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'wadc' has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module("wadc.api.planning" if name == "design" else "wadc.api.recordings"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
