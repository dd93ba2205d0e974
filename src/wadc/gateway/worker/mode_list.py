"""One list of modes from the meter and the model: each as it is without control, and as measured with it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from wadc.estimator import AlarmLevels, Mode
from wadc.gateway.worker.mode_names import ModeNames, parent, trimmed, twin
from wadc.gateway.worker.present_damping import is_surely_low, weakest


class ModeList:
    """While the meter cannot see the grid without control, the model and the meter's last sight of it stand in."""

    def __init__(self, names: ModeNames) -> None:
        self._names = names
        self._metered: tuple[Mode, ...] = ()  # the natural modes when the loop was last open
        self._modelled: Sequence[Mode] = ()

    def measured(self, modes: Sequence[Mode]) -> tuple[Mode, ...]:
        """Takes the meter's modes with the loop open, and gives them their ids."""
        named = self._names.identify(_by_frequency(modes))
        self._metered, self._modelled = tuple(mode for mode in named if mode.kind == "natural"), ()
        return named

    def inferred(
        self, modelled: Sequence[Mode], forced: Sequence[Mode], now_s: float, window_s: float
    ) -> tuple[Mode, ...]:
        """The modes without control. Those that the model lacks are remembered for the length of a window."""
        self._modelled = modelled or [mode for mode in self._modelled if abs(now_s - mode.time_s) < window_s]
        named = self._names.identify(_by_frequency([*self._modelled, *forced]))
        ids = {mode.id for mode in named}
        self._metered = tuple(
            mode
            for mode in self._metered
            if abs(now_s - mode.time_s) < window_s and mode.id not in ids and not twin(mode, named)
        )
        return tuple(replace(mode, time_s=now_s) for mode in _by_frequency([*named, *self._metered]))

    def with_control(
        self, modes: Sequence[Mode], poles: Sequence[Mode], levels: AlarmLevels
    ) -> tuple[tuple[Mode, ...], dict[str, Mode]]:
        """The list, and by id the weakest of each mode's closed-loop `poles`.

        A pole that belongs to no mode is listed only if it is weak, and with no figure for the grid without control.
        """
        natural, families, orphans = [mode for mode in modes if mode.kind == "natural"], defaultdict(list), []
        for pole in poles:
            if mode := parent(pole, natural):
                families[mode.id].append(trimmed(pole))
            elif is_surely_low(pole, levels):
                named = self._names.name_pole(pole)
                families[named.id].append(named)
                orphans.append(replace(named, damping_pct=math.nan, damping_interval_pct=(math.nan, math.nan)))
        for mode in natural:  # two close modes may show as one pole, which then tells of both
            if mode.id in families and not twin(mode, families[mode.id]) and (shared := twin(mode, poles)):
                families[mode.id].append(trimmed(shared))
        listed = {mode.id: mode for mode in (*orphans, *modes)}
        return tuple(_by_frequency(list(listed.values()))), {
            key: weakest(family) or family[0] for key, family in families.items()
        }


def _by_frequency(modes: Sequence[Mode]) -> list[Mode]:
    return sorted(modes, key=lambda mode: mode.frequency_hz)
