"""Three-phase power."""

from typing import Any


def power_mva(voltage_v: Any, current_a: Any) -> Any:
    """P + jQ = 3·V·I*, of positive-sequence phasors with the voltage taken phase to ground. Numbers or arrays."""
    return 3e-6 * voltage_v * current_a.conjugate()
