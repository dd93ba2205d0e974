"""The mode meter on a finished recording."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from wadc.estimator.meter import ModeMeter, as_numbers, check_rate
from wadc.estimator.results import DEFAULT_LEVELS, AlarmLevels, Analysis, Estimate
from wadc.estimator.signals.machines import Machine
from wadc.estimator.signals.terminals import Terminal, derive
from wadc.support.errors import BadInput


def estimate_modes(
    signals: ArrayLike,
    rate_hz: float,
    names: Sequence[str] | None = None,
    *,
    units: Sequence[str] | None = None,
    machines: Sequence[Machine] | None = None,
    nominal_hz: float | None = None,
    method: str = "subspace",
    start_s: float = 0.0,
) -> Estimate:
    """Natural and forced modes of [samples, channels], or of one signal. The arguments are `ModeMeter`'s.

    Without `names`, the channels are the `machines` in their order, or else are numbered from 0.
    """
    check_rate(rate_hz)
    block = as_numbers("signals", signals, float)
    block = block[:, None] if block.ndim == 1 else block
    if block.ndim != 2 or block.shape[1] > max(len(block), 10_000):
        raise BadInput(f"signals: its shape is {block.shape}, not (samples, channels)")
    if names is None:
        names = [machine.name for machine in machines or ()] or [str(k) for k in range(block.shape[1])]
    window_s = max(len(block), 1) / rate_hz
    meter = ModeMeter(names, rate_hz, window_s, method=method, machines=machines, units=units, nominal_hz=nominal_hz)
    meter.push(start_s, block)
    return meter.estimate()


def analyse(
    terminals: Sequence[Terminal],
    rate_hz: float,
    *,
    signals: Mapping[str, ArrayLike] | None = None,
    units: Mapping[str, str] | None = None,
    method: str = "subspace",
    nominal_hz: float | None = None,
    start_s: float = 0.0,
    levels: AlarmLevels = DEFAULT_LEVELS,
) -> Analysis:
    """Modes, sources, ringdowns and alarms of PMU data, and of any other `signals` with their `units`, by name."""
    check_rate(rate_hz)
    extra = {name: as_numbers(name, values, float) for name, values in (signals or {}).items()}
    terminals = [_with_arrays(terminal) for terminal in terminals]
    count = _common_length(terminals, extra)
    columns = _derived(terminals, rate_hz)
    columns += [(name, values, (units or {}).get(name, "")) for name, values in extra.items()]
    if not columns:
        raise BadInput("there is nothing to analyse: no voltage, frequency or other signal")
    names, arrays, kinds = zip(*columns, strict=True)
    metered = [t for t in terminals if t.voltage_v is not None and t.current_a is not None]
    meter = ModeMeter(
        names,
        rate_hz,
        max(count, 1) / rate_hz,
        method=method,
        machines=[replace(t.machine, name=t.name) for t in terminals if t.machine and t.name in names],
        units=kinds,
        nominal_hz=nominal_hz,
        levels=levels,
        terminals=[terminal.name for terminal in metered],
        line_ends={t.name: (t.bus or t.name, t.far_bus) for t in metered if t.far_bus and not t.machine},
    )
    meter.push(start_s, np.array(arrays).T)
    found = meter.finish()
    if metered and any(mode.kind == "forced" for mode in found.modes):  # only then is the energy flow worth its cost
        volts, amperes = np.array([t.voltage_v for t in metered]), np.array([t.current_a for t in metered])
        meter.push_phasors(start_s, volts.T, amperes.T)
        found = meter.finish()
    return found


def _derived(terminals: Sequence[Terminal], rate_hz: float) -> list[tuple[str, np.ndarray, str]]:
    """The terminals of one bus share its speed, which has the bus's name and comes from the one with the most data."""
    columns: list[tuple[str, np.ndarray, str]] = []
    buses: dict[str, tuple[str, np.ndarray, str]] = {}
    for terminal in terminals:
        for name, (values, unit) in derive(terminal, rate_hz).items():
            if name != terminal.name or not (bus := terminal.bus) or terminal.machine:
                columns.append((name, values, unit))
            elif bus not in buses or np.isfinite(values).sum() > np.isfinite(buses[bus][1]).sum():
                buses[bus] = bus, values, unit
    taken = {name for name, _, _ in columns}
    return [column for bus, column in buses.items() if bus not in taken] + columns


def _with_arrays(terminal: Terminal) -> Terminal:
    def checked(field: str, kind: type) -> np.ndarray | None:
        values = getattr(terminal, field)
        if values is None:
            return None
        numbers = as_numbers(f"{terminal.name}: {field}", values, kind)
        whole = np.isfinite(np.vdot(numbers, numbers))  # far quicker than asking each
        return numbers if whole else np.where(np.isfinite(numbers), numbers, np.nan)

    volts, amperes = checked("voltage_v", complex), checked("current_a", complex)
    return replace(terminal, voltage_v=volts, current_a=amperes, frequency_hz=checked("frequency_hz", float))


def _common_length(terminals: Sequence[Terminal], signals: Mapping[str, np.ndarray]) -> int:
    arrays = [(t.name, x) for t in terminals for x in (t.voltage_v, t.current_a, t.frequency_hz) if x is not None]
    arrays += signals.items()
    count = arrays[0][1].size if arrays else 0
    for name, values in arrays:
        if values.shape != (count,):
            raise BadInput(f"{name}: its shape is {values.shape}, not ({count},): one value for each frame")
    return count
