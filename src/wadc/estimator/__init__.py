"""The mode meter: arrays in, modes out. No I/O, and NaN means "no data" everywhere."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wadc.estimator.modes import Limits, Mode
from wadc.estimator.results import Alarm, AlarmLevels, Analysis, EnergyFlow, Estimate, Ringdown
from wadc.estimator.signals.machines import Machine

if TYPE_CHECKING:
    from wadc.estimator.analysis import analyse, estimate_modes
    from wadc.estimator.meter import ModeMeter
    from wadc.estimator.signals.terminals import Terminal

__all__ = [
    "Alarm",
    "AlarmLevels",
    "Analysis",
    "EnergyFlow",
    "Estimate",
    "Limits",
    "Machine",
    "Mode",
    "ModeMeter",
    "Ringdown",
    "Terminal",
    "analyse",
    "estimate_modes",
]

# These bring in scipy and numba, which a process that only carries modes about should not pay for.
_LAZY = {"analyse": "analysis", "estimate_modes": "analysis", "ModeMeter": "meter", "Terminal": "signals.terminals"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
